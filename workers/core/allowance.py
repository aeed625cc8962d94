"""How much scenario data a process keeps between rounds. The rest is made again each time."""

from weakref import WeakKeyDictionary

CACHED_NUMBERS = 2**25
_held: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def may_keep(shard: object, numbers: int) -> bool:
    """All the shards of a process draw on one allowance, so taking over others' work does not raise it."""
    if sum(_held.values()) >= CACHED_NUMBERS:
        return False
    _held[shard] = _held.get(shard, 0) + numbers
    return True
