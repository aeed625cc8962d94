"""A shard of scenario blocks, in chunks that do not depend on the pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints, even_edges
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.core import subsets
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.breaches import Breach, breaches_of
from scenarist.workers.nonlinear.form import Form
from scenarist.workers.nonlinear.memory import BlockMemory, memory_of, remember
from scenarist.workers.nonlinear.replies import Terms
from scenarist.workers.nonlinear.starts import move_link, start_at
from scenarist.workers.smpcc.recentring import block_errors, catch_up, equilibrate

CHUNK_ENTRIES, MIN_CHUNK_ENTRIES, MAX_CHUNKS, PARALLEL_CHUNKS = 2**18, 2**16, 256, 8
MIN_WEIGHT = 1e-9  # relative to an equal share; a scenario that costs nothing must still be feasible
Order = tuple[Callable[..., Any], tuple[Any, ...]]


def chunk_edges(form: Form, scenarios: int) -> Ints:
    """Large enough to hide Python's overhead, and small enough to stay in the cache."""
    entries = scenarios * len(form.kkt.rows)
    count = max(-(-entries // CHUNK_ENTRIES), min(entries // MIN_CHUNK_ENTRIES, PARALLEL_CHUNKS))
    return even_edges(scenarios, min(count + count % 2 * (count > 1), MAX_CHUNKS))


class ChunkMemory(NamedTuple):
    whole: BlockMemory
    moving: BlockMemory | None  # under KKT sampling, with ...
    chosen: Ints | None
    weights: Floats | None


class Chunk:
    """`moving` is the whole chunk, or under KKT sampling a part with weights that stand for the whole."""

    def __init__(self, form: Form, scenarios: Scenarios, start: int, stop: int, total: int) -> None:
        xi, self.probabilities = scenarios.block(start, stop)
        self.start, self._chosen = start, np.arange(stop - start)
        weights = np.maximum(self.probabilities, MIN_WEIGHT / total)
        self.moving = self.whole = Blocks(form, np.ascontiguousarray(xi.T), weights)

    def sample(self, terms: Terms, x: Floats, rule: str, share: float, seed: Sequence[int]) -> int:
        """Those that have stood still catch up with x. Returns how many move from now on."""
        whole = self.whole
        if self.moving is not whole:
            whole.iterate = whole.iterate.replaced([(self._chosen, self.moving.iterate)])
            move_link(whole, terms, x, np.delete(np.arange(len(whole.weights)), self._chosen))
        self.moving = whole
        if share < 1:
            residuals = np.minimum(block_errors(whole, terms), 1e100)
            chances = subsets.inclusion_probabilities(rule, share, whole.weights, residuals)
            self._chosen = np.flatnonzero(
                subsets.systematic_sample(chances, np.random.default_rng([*seed, self.start]))
            )
            self.moving = whole.part(self._chosen)
            weights = self.moving.weights / chances[self._chosen]
            self.moving.weights = weights * (whole.weights.sum() / weights.sum())
        self.moving.catch_up = catch_up
        equilibrate(self.moving, terms)
        return len(self.moving.weights)

    def memory(self) -> ChunkMemory:
        if self.moving is self.whole:
            return ChunkMemory(memory_of(self.whole), None, None, None)
        return ChunkMemory(memory_of(self.whole), memory_of(self.moving), self._chosen, self.moving.weights)

    def remember(self, memory: ChunkMemory) -> None:
        remember(self.whole, memory.whole)
        if memory.moving and memory.chosen is not None and memory.weights is not None:
            self._chosen = memory.chosen
            self.moving = Blocks(self.whole.form, self.whole.xi[memory.chosen], memory.weights)
            remember(self.moving, memory.moving)
        self.moving.catch_up = catch_up

    def begin(self, terms: Terms, start: Floats, push: float, own: int = 0) -> list[int]:
        """The last `own` entries of ξ start the first of y. Returns any scenario that is undefined there."""
        whole = self.whole
        if own:
            start = np.tile(start, (len(whole.xi), 1))
            start[:, whole.form.linked :][:, :own] = (
                whole.xi[:, -own:] / whole.form.evaluator.units[whole.form.linked :][:own]
            )
        return (self.start + start_at(whole, terms, start, push)[:1]).tolist()

    def solutions(self) -> Floats:
        """Each scenario's objective and y. Only for a user who asks to see them."""
        point, form = self.whole.iterate.point, self.whole.form
        variables = point.v[:, : form.model.n] * form.evaluator.units
        return np.column_stack([point.f / form.scales.objective, variables[:, form.linked :]])

    def breaches(self) -> list[Breach]:
        """After a check. Return the constraints that these scenarios miss by most."""
        return breaches_of(self.whole, self.start)

    def costs(self, edges: Ints) -> Floats:
        """The sums of probability × objective between these scenario numbers."""
        whole = self.whole
        batch = np.searchsorted(edges, self.start + np.arange(len(whole.weights)), side="right") - 1
        return (
            np.bincount(batch, self.probabilities * whole.iterate.point.f, len(edges) - 1)
            / whole.form.scales.objective
        )


@dataclass
class BlockShard:
    form: Form
    scenarios: Scenarios
    edges: Ints
    total: int  # of scenarios, on all shards
    memories: list[ChunkMemory] = field(default_factory=list)  # with which the chunks begin
    marks: dict[int, list[ChunkMemory]] = field(default_factory=dict)
    chunks: list[Chunk] = field(default_factory=list)
    disposable: ClassVar[bool] = False

    def split(self, parts: int) -> Sequence["BlockShard"]:
        """Between iterations only, since the parts have no factorisations or trial points."""
        shards, memories = [], [chunk.memory() for chunk in self.chunks] or self.memories
        for first, last in pairwise(even_edges(len(self.edges) - 1, parts)):
            edges, marks = self.edges[first : last + 1], {k: own[first:last] for k, own in self.marks.items()}
            scenarios = self.scenarios.restricted(int(edges[0]), int(edges[-1]))
            shards.append(BlockShard(self.form, scenarios, edges, self.total, memories[first:last], marks))
        return shards

    def mark(self, waiting: list[Order], number: int) -> None:
        """Holds on to the chunks' memories. The mark before stays too, in case this one is interrupted."""
        before = {own: memories for own, memories in self.marks.items() if own == number - 1}
        self.marks = before | {number: self.run(waiting, (Chunk.memory, ()), True)}

    def marked(self, number: int) -> list[ChunkMemory]:
        return self.marks[number]

    def run(self, waiting: list[Order], order: Order, on_chunks: bool) -> list[Any]:
        """Each chunk's reply to `order`, after the orders that need none. An order is a function of the
        moving blocks, but the last is one of the chunk itself if `on_chunks`."""
        if not self.chunks:
            spans = pairwise(self.edges.tolist())
            chunks = [Chunk(self.form, self.scenarios, *span, self.total) for span in spans]
            for chunk, memory in zip(chunks, self.memories, strict=False):
                chunk.remember(memory)
            self.chunks, self.memories = chunks, []
        replies = []
        with np.errstate(all="ignore"):
            for chunk in self.chunks:
                for operation, arguments in waiting:
                    operation(chunk.moving, *arguments)
                replies.append(order[0](chunk if on_chunks else chunk.moving, *order[1]))
        return replies
