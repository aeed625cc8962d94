"""How much scenario data a process keeps between rounds. The rest is made again each time."""

from weakref import WeakKeyDictionary

CACHED_NUMBERS = 2**25
_held: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def reserve_cache(shard: object, numbers: int) -> bool:
    """Return whether a shard may cache this many more numbers, and count them if so.

    All the shards of a process share one budget, so taking over a lost worker's shards does not raise it.
    """
    if sum(_held.values()) >= CACHED_NUMBERS:
        return False
    _held[shard] = _held.get(shard, 0) + numbers
    return True
