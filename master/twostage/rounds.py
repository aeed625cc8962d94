"""One round: send x to every shard, and add up what comes back."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from scenarist.master.twostage.progress import Stop
from scenarist.problems.arrays import Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.pool.base import Pool
from scenarist.workers.twostage.partition import Partition, even_edges
from scenarist.workers.twostage.shard import ChunkReply, FeasibilityCut, RecourseShard


@dataclass(frozen=True)
class Round:
    """Group g's share of the expected recourse is at least lower[g] + slopes[g]'(x′ − x) at every x′."""

    x: Floats
    lower: Floats
    slopes: Floats
    upper: float  # on the expected recourse at x
    feasibility_cuts: list[FeasibilityCut]
    unbounded: int | None
    failed: int | None
    work: int
    fallbacks: int

    @property
    def error(self) -> float:
        return max(self.upper - float(self.lower.sum()), 0.0)


class Rounds:
    def __init__(self, model: Model, partition: Partition, pool: Pool) -> None:
        self._pool, self.groups = pool, len(partition.groups) - 1
        shares = even_edges(len(partition.chunks) - 1, pool.size).tolist()
        pool.load([RecourseShard(model, partition, range(*share)) for share in pairwise(shares)])

    def evaluate(self, x: Floats, epsilon: float, seconds: float) -> Round:
        replies: list[ChunkReply] = self._gather("evaluate", x, epsilon, seconds)
        lower, slopes = np.zeros(self.groups), np.zeros((self.groups, len(x)))
        for reply in replies:  # in chunk order, so that the sums do not depend on the pool
            touched = slice(reply.first_group, reply.first_group + len(reply.lower))
            lower[touched] += reply.lower
            slopes[touched] += reply.slopes
        return Round(
            x,
            lower,
            slopes,
            math.fsum(reply.upper for reply in replies),
            [cut for reply in replies for cut in reply.feasibility_cuts],
            next((reply.unbounded for reply in replies if reply.unbounded is not None), None),
            next((reply.failed for reply in replies if reply.failed is not None), None),
            sum(reply.work for reply in replies),
            sum(reply.fallbacks for reply in replies),
        )

    def growth(self, direction: Floats, seconds: float) -> float:
        """An upper bound on the rate at which the expected recourse grows far along `direction`."""
        return math.fsum(self._gather("growth", direction, seconds))

    def _gather(self, method: str, *arguments: Any) -> list[Any]:
        replies = self._pool.call(method, *arguments)
        if any(reply is None for reply in replies):
            raise Stop("time_limit")
        return [item for reply in replies for item in reply]
