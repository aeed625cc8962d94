"""The pieces into which a pool cuts its work, and which host should have each."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

GRAIN = 8  # no piece is cut much smaller than a host's fair share divided by this
UNEVEN_PACES, SECONDS_FOR_PACES = 1.5, 1.0
MIN_GAIN = 0.03  # of a host's fair share, for a move to be made
_numbers = count()


@dataclass(eq=False)
class Piece:
    shard: Any  # the master's copy, which `missed` would bring up to date
    weight: float  # its share of the scenarios
    missed: list[bytes] = field(default_factory=list)
    host: int | None = None
    placed: bool = False  # whether that host has it yet
    losses: int = 0  # of its host, since it last answered
    seconds: float = 0.0  # of work, since the balance was last reviewed
    number: int = field(default_factory=_numbers.__next__)

    def split(self, parts: int) -> list["Piece"]:
        shards = self.shard.split(max(parts, 1))
        weight = self.weight / len(shards)
        return [
            replace(
                self, shard=own, weight=weight, missed=[*self.missed], placed=False, number=next(_numbers)
            )
            for own in shards
        ]


def totals(pieces: Iterable[Piece], hosts: Iterable[int], measure: str) -> dict[int, float]:
    sums = dict.fromkeys(hosts, 0.0)
    for piece in pieces:
        if piece.host in sums:
            sums[piece.host] += getattr(piece, measure)
    return sums


def dealt(orphan: Piece, weights: dict[int, float], paces: dict[int, float]) -> list[Piece]:
    """Its parts, each given to the host that would finish first. Updates the hosts' `weights`."""
    if orphan.weight == 1:
        parts = orphan.split(len(weights) * (GRAIN if paces else 1))
    else:
        parts = orphan.split(min(len(weights), math.ceil(GRAIN * len(weights) * orphan.weight)))
    idle = (host for host, weight in weights.items() if not (weight or paces))
    for part in parts:
        if (host := next(idle, None)) is None:
            host = min(weights, key=lambda own: (weights[own] + part.weight) * paces.get(own, 1.0))
        part.host = host
        weights[host] += part.weight
    return parts


def moves(pieces: list[Piece], seconds: dict[int, float]) -> dict[Piece, list[int]]:
    """For each piece that should move, the hosts of its equal parts. `seconds` are the hosts' own.

    No host both gives and takes: a donor may be slow, and a part would then cost it far more than measured.
    """
    fair, plan, seconds = sum(seconds.values()) / len(seconds), dict[Piece, list[int]](), dict(seconds)
    takers = dict.fromkeys(host for host, own in seconds.items() if own <= (1 + MIN_GAIN) * fair)
    for piece in sorted(pieces, key=lambda own: -own.seconds):
        donor = piece.host
        if donor is None or donor in takers or seconds[donor] <= (1 + MIN_GAIN) * fair:
            continue
        hosts = [donor] * len(piece.split(round(GRAIN * piece.seconds / fair)))
        cost = piece.seconds / len(hosts)
        for part in reversed(range(len(hosts))):
            taker = min(takers, key=seconds.__getitem__)
            if min(cost, seconds[donor] - seconds[taker] - cost) < MIN_GAIN * fair:
                break
            hosts[part], plan[piece] = taker, hosts
            seconds[donor], seconds[taker] = seconds[donor] - cost, seconds[taker] + cost
    return plan


class Paces:
    """How slow each host has been. A sample is often used once, so it must be dealt well from the start."""

    def __init__(self) -> None:
        self.uneven: dict[int, float] = {}  # the time taken over the time expected; empty if all are alike
        self._taken: Counter[int] = Counter()
        self._expected: Counter[int] = Counter()

    def observe(self, pieces: list[Piece], hosts: list[int]) -> None:
        seconds, weights = totals(pieces, hosts, "seconds"), totals(pieces, hosts, "weight")
        whole = sum(seconds.values())
        self._taken.update(seconds)
        self._expected.update({host: weight * whole for host, weight in weights.items()})
        if max(self._taken.values(), default=0) >= SECONDS_FOR_PACES:
            paces = {host: taken / self._expected[host] for host, taken in self._taken.items() if taken}
            self.uneven = paces if max(paces.values()) > UNEVEN_PACES * min(paces.values()) else {}
            self._taken, self._expected = Counter(), Counter()
