"""One round: send x to the shards, and add up what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.pooling import gather
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.twostage.feasibility import FeasibilityCut
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.shard import ChunkReply, RecourseShard

PROBE = 4  # one chunk in this many is solved first when a round may stop early


@storable(
    "Round", "x lower slopes upper curvature feasibility_cuts unbounded failed solves work fallbacks estimate"
)
@dataclass(frozen=True)
class OracleResult:
    """Group g's share of the expected recourse is at least lower[g] + slopes[g]'(x′ − x) at every x′."""

    x: Floats
    lower: Floats
    slopes: Floats
    upper: float  # on the expected recourse at x
    hessian_estimate: Floats | None  # of the expected recourse
    feasibility_cuts: list[FeasibilityCut]
    unbounded: int | None
    failed: int | None
    solves: int
    work: int
    fallbacks: int
    estimate: float | None = None  # of the expected recourse, if the round stopped early

    @property
    def complete(self) -> bool:
        return self.estimate is None

    @property
    def error(self) -> float:
        return max(self.upper - float(self.lower.sum()), 0.0)


class RecourseOracle:
    def __init__(self, model: Model, partition: Partition, pool: ElasticPool, progress: Progress) -> None:
        self._pool, self._progress = pool, progress
        self.groups, self._chunks = len(partition.groups) - 1, len(partition.chunks) - 1
        self._stored: dict[int, tuple[Floats, ChunkReply]] = {}
        pool.load(RecourseShard(model, partition, range(self._chunks), model.scenarios.mean()))

    def evaluate(
        self, x: Floats, epsilon: float, poor: Callable[[OracleResult], float | None] | None = None
    ) -> OracleResult:
        """If `poor` gives an estimate from the first chunks, the rest are answered from stored cuts."""
        probing = poor and len(self._stored) == self._chunks >= 2 * PROBE
        first = range(0, self._chunks, PROBE if probing else 1)
        replies = self._solve(x, epsilon, first.step, True)
        if poor and first.step > 1:
            stored = [self._from_store(chunk, x) for chunk in range(self._chunks) if chunk not in first]
            partial = self._sum(x, replies + stored)
            if (estimate := poor(partial)) is not None:
                return replace(partial, estimate=estimate)
            replies += self._solve(x, epsilon, first.step, False)
        return self._sum(x, replies)

    def recession(self, direction: Floats) -> float:
        """An upper bound on the rate at which the expected recourse grows far along `direction`."""
        return math.fsum(gather(self._pool, self._progress, "growth", direction))

    def _solve(self, x: Floats, epsilon: float, step: int, multiples: bool) -> list[ChunkReply]:
        replies: list[ChunkReply] = gather(
            self._pool, self._progress, "evaluate", x, epsilon, step, multiples
        )
        self._stored |= {reply.chunk: (x, reply) for reply in replies if math.isfinite(reply.upper)}
        return replies

    def _from_store(self, chunk: int, x: Floats) -> ChunkReply:
        at, reply = self._stored[chunk]
        return ChunkReply(
            chunk, reply.first_group, reply.lower + reply.slopes @ (x - at), reply.slopes, math.inf
        )

    def _sum(self, x: Floats, replies: list[ChunkReply]) -> OracleResult:
        replies = sorted(replies, key=lambda reply: reply.chunk)  # so that the sums do not depend on the pool
        lower, slopes = np.zeros(self.groups), np.zeros((self.groups, len(x)))
        for reply in replies:
            touched = slice(reply.first_group, reply.first_group + len(reply.lower))
            lower[touched] += reply.lower
            slopes[touched] += reply.slopes
        curvatures = [reply.curvature for reply in replies if reply.curvature is not None]
        weight = sum(reply.curvature_weight for reply in replies)
        return OracleResult(
            x,
            lower,
            slopes,
            math.fsum(reply.upper for reply in replies),
            np.sum(curvatures, axis=0) / weight if weight else None,
            [cut for reply in replies for cut in reply.feasibility_cuts],
            next((reply.unbounded for reply in replies if reply.unbounded is not None), None),
            next((reply.failed for reply in replies if reply.failed is not None), None),
            sum(reply.solves for reply in replies),
            sum(reply.work for reply in replies),
            sum(reply.fallbacks for reply in replies),
        )
