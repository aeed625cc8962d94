"""The scenario blocks as the loop sees them: a pool that answers with sums."""

from collections.abc import Callable
from typing import Any, TypeVar

from scenarist.master.progress import Progress
from scenarist.problems.arrays import Floats
from scenarist.workers.nonlinear.blocks import measure
from scenarist.workers.nonlinear.replies import Errors, Terms, merged
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.recentring import recentre_and_measure
from scenarist.workers.smpcc.shard import BlockShard, Chunk, Order

Reply = TypeVar("Reply")
FIRST_SHARE, GROWTH, LEAST_SAMPLE = 1 / 16, 1.5, 64
SAMPLED_MU = 1e-2  # below this, every scenario moves


class ScenarioLeaves:
    """Under KKT sampling (Shanbhag, 2005, section 4.3) a sample moves, which grows as μ falls."""

    def __init__(
        self, pool: ElasticPool, shard: BlockShard, progress: Progress, rule: str, own_steps: bool
    ) -> None:
        self._pool, self._progress, self._rule, self.own_steps = pool, progress, rule, own_steps
        self.count, self._waiting = shard.total, list[Order]()
        self._share = 1.0 if rule == "all" else min(max(FIRST_SHARE, LEAST_SAMPLE / shard.total), 1.0)
        self._draws, self.moving = 0, shard.total
        pool.load(shard)

    @property
    def sampling(self) -> bool:
        return self._share < 1

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        return merged(self.replies(operation, arguments, False))

    def defer(self, operation: Callable[..., object], *arguments: Any) -> None:
        self._waiting.append((operation, arguments))

    def replies(
        self, operation: Callable[..., Reply], arguments: tuple[Any, ...], on_chunks: bool = True
    ) -> list[Reply]:
        """In chunk order."""
        waiting, self._waiting = self._waiting, []
        return [
            reply
            for own in self._pool.call("run", waiting, (operation, arguments), on_chunks)
            for reply in own
        ]

    def recentred(self, terms: Terms) -> Errors:
        return self.apply(recentre_and_measure, terms) if self.own_steps else self.apply(measure, terms)

    def draw(self, terms: Terms, x: Floats) -> None:
        """Chooses the scenarios that move, and brings each to its own equilibrium at x."""
        seed, self._draws = (self._progress.options.seed, self._draws), self._draws + 1
        self.moving = sum(self.replies(Chunk.sample, (terms, x, self._rule, self._share, seed)))

    def enlarge(self, terms: Terms, x: Floats) -> None:
        self._share = 1.0 if terms.mu < SAMPLED_MU else min(self._share * GROWTH, 1.0)
        self.draw(terms, x)
