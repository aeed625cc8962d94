"""The scenario blocks as the loop sees them: a pool that answers with sums."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from scenarist.master.checkpoints.state import Checkpointable, Deferred, State, storable
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.blocks import measure
from scenarist.workers.nonlinear.breaches import Breach
from scenarist.workers.nonlinear.replies import Errors, Terms, merged
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.recentring import recentre_and_measure
from scenarist.workers.smpcc.shard import BlockShard, Chunk, ChunkMemory, Order

Reply = TypeVar("Reply")
FIRST_SHARE, GROWTH, MIN_SAMPLE = 1 / 16, 1.5, 64
SAMPLED_MU = 1e-2  # below this, every scenario moves


storable("ChunkMemory", "whole moving chosen weights")(ChunkMemory)


class ScenarioLeaves(Checkpointable):
    """Under KKT sampling (Shanbhag, 2005, section 4.3) a sample moves, which grows as μ falls."""

    STORED = {"own_steps": "own_steps", "moving": "moving", "share": "_share", "draws": "_draws"}

    def __init__(
        self, pool: ElasticPool, shard: BlockShard, progress: Progress, rule: str, own_steps: bool
    ) -> None:
        self._pool, self._progress, self._rule, self.own_steps = pool, progress, rule, own_steps
        self.count, self._waiting = shard.total, list[Order]()
        self._share = 1.0 if rule == "all" else min(max(FIRST_SHARE, MIN_SAMPLE / shard.total), 1.0)
        self.units = shard.form.evaluator.units
        self._draws, self.moving = 0, shard.total
        self._shard, self._rested, self._marks = shard, True, 0
        pool.load(shard)

    def rest(self) -> None:
        self._rested = True

    def state(self) -> State:
        number = self._marks = self._marks + 1
        self._call("mark", number)
        memories = Deferred(lambda: _joined(self._pool.call("marked", number, rested=False)))
        return super().state() | {"edges": self._shard.edges, "chunks": memories}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._pool.load(replace(self._shard, edges=state["edges"], memories=state["chunks"]))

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
        return _joined(self._call("run", (operation, arguments), on_chunks))

    def _call(self, method: str, *arguments: Any) -> list[Any]:
        waiting, rested, self._waiting, self._rested = self._waiting, self._rested, [], False
        return self._pool.call(method, waiting, *arguments, rested=rested)

    def recentred(self, terms: Terms) -> Errors:
        return self.apply(recentre_and_measure, terms) if self.own_steps else self.apply(measure, terms)

    def draw(self, terms: Terms, x: Floats) -> None:
        """Chooses the scenarios that move, and brings each to its own equilibrium at x."""
        seed, self._draws = (self._progress.options.seed, self._draws), self._draws + 1
        self.moving = sum(self.replies(Chunk.sample, (terms, x, self._rule, self._share, seed)))

    def enlarge(self, terms: Terms, x: Floats) -> None:
        self._share = 1.0 if terms.mu < SAMPLED_MU else min(self._share * GROWTH, 1.0)
        self.draw(terms, x)

    def breaches(self) -> list[Breach]:
        return _joined(self.replies(Chunk.breaches, ()))


def _joined(replies: list[list[Reply]]) -> list[Reply]:
    return [reply for own in replies for reply in own]
