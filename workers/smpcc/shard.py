"""A worker's share of the scenario blocks, in chunks whose sizes do not depend on the pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints, even_edges
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.core import subsets
from scenarist.workers.core.chunk_shard import MIN_WEIGHT, ChunkShard
from scenarist.workers.nonlinear.block_state import BlockState, restore_state, state_of
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.initial_point import restart_scenarios, start_at
from scenarist.workers.nonlinear.messages import BarrierParameters
from scenarist.workers.nonlinear.standard_form import StandardForm
from scenarist.workers.nonlinear.violations import Violation, violations_of
from scenarist.workers.smpcc.recentring import catch_up, optimality_errors, solve_barrier_problems

# The size of a chunk is the number of entries in its KKT matrices.
MAX_CHUNK_ENTRIES = 2**18  # small enough to stay in the cache
MIN_CHUNK_ENTRIES = 2**16  # large enough to hide Python's overhead
PARALLEL_CHUNKS = 8  # chunks are made smaller than the largest size until there are so many
MAX_CHUNKS = 256
MAX_ERROR = 1e100  # stands for an infinite optimality error when scenarios are sampled by their errors


def chunk_edges(form: StandardForm, scenarios: int) -> Ints:
    """Return the scenario numbers at which the chunks begin, and that at which the last one ends."""
    entries = scenarios * len(form.kkt.rows)
    for_cache = (entries + MAX_CHUNK_ENTRIES - 1) // MAX_CHUNK_ENTRIES
    for_workers = min(entries // MIN_CHUNK_ENTRIES, PARALLEL_CHUNKS)
    count = max(for_cache, for_workers)
    if count > 1:
        count += count % 2  # make it even
    return even_edges(scenarios, min(count, MAX_CHUNKS))


class ChunkState(NamedTuple):
    """What a chunk carries from one iteration to the next. The last three are None without KKT sampling."""

    all_blocks: BlockState
    sampled_blocks: BlockState | None = None
    sampled_indices: Ints | None = None
    sampled_weights: Floats | None = None


class Chunk:
    """The blocks of the scenarios from `start` up to `stop`, out of `total`.

    Only `sampled_blocks` take steps. They are all the blocks, or under KKT sampling a part of them whose
    weights stand for the whole.
    """

    def __init__(self, form: StandardForm, scenarios: Scenarios, start: int, stop: int, total: int) -> None:
        xi, self._probabilities = scenarios.block(start, stop)
        self._first_scenario = start
        weights = np.maximum(self._probabilities, MIN_WEIGHT / total)
        self.all_blocks = Blocks(form, np.ascontiguousarray(xi.T), weights)
        self.sampled_blocks = self.all_blocks
        self._sampled_indices = np.arange(stop - start)

    def start_at(
        self, parameters: BarrierParameters, start: Floats, bound_push: float, starts_in_xi: int = 0
    ) -> list[int]:
        """Put the blocks at their start, and return the first scenario that is undefined there, if any is.

        The last `starts_in_xi` entries of each scenario's ξ are the start of its first second-stage
        variables.
        """
        blocks = self.all_blocks
        if starts_in_xi:
            variables = slice(blocks.form.linked, blocks.form.linked + starts_in_xi)
            start = np.tile(start, (len(blocks.xi), 1))
            start[:, variables] = blocks.xi[:, -starts_in_xi:] / blocks.form.evaluator.units[variables]
        undefined = start_at(blocks, parameters, start, bound_push)
        return (self._first_scenario + undefined[:1]).tolist()

    def draw_sample(
        self, parameters: BarrierParameters, x: Floats, rule: str, share: float, seed: Sequence[int]
    ) -> int:
        """Choose the blocks that take steps from now on, centre them at x, and return how many."""
        blocks = self.all_blocks
        if self.sampled_blocks is not blocks:
            blocks.iterate = blocks.iterate.replaced([(self._sampled_indices, self.sampled_blocks.iterate)])
            left_out = np.delete(np.arange(len(blocks.weights)), self._sampled_indices)
            restart_scenarios(blocks, parameters, x, left_out)
        self.sampled_blocks = blocks
        if share < 1:
            errors = np.minimum(optimality_errors(blocks, parameters), MAX_ERROR)
            inclusion = subsets.inclusion_probabilities(rule, share, blocks.weights, errors)
            rng = np.random.default_rng([*seed, self._first_scenario])
            self._sampled_indices = np.flatnonzero(subsets.systematic_sample(inclusion, rng))
            self.sampled_blocks = blocks.part(self._sampled_indices)
            weights = self.sampled_blocks.weights / inclusion[self._sampled_indices]
            self.sampled_blocks.weights = weights * (blocks.weights.sum() / weights.sum())
        self.sampled_blocks.catch_up = catch_up
        solve_barrier_problems(self.sampled_blocks, parameters)
        return len(self.sampled_blocks.weights)

    def state(self) -> ChunkState:
        """Return the state from which the chunk could go on."""
        sampled = self.sampled_blocks
        if sampled is self.all_blocks:
            return ChunkState(state_of(self.all_blocks))
        return ChunkState(
            state_of(self.all_blocks), state_of(sampled), self._sampled_indices, sampled.weights
        )

    def restore(self, state: ChunkState) -> None:
        """Give a newly made chunk a saved state."""
        blocks = self.all_blocks
        restore_state(blocks, state.all_blocks)
        if state.sampled_blocks is not None:
            assert state.sampled_indices is not None
            assert state.sampled_weights is not None
            self._sampled_indices = state.sampled_indices
            self.sampled_blocks = Blocks(blocks.form, blocks.xi[state.sampled_indices], state.sampled_weights)
            restore_state(self.sampled_blocks, state.sampled_blocks)
        self.sampled_blocks.catch_up = catch_up

    def solutions(self) -> Floats:
        """Return a row for each scenario: its objective, and then its second-stage variables.

        Unlike other replies this grows with the scenarios, so it is fetched only when those are asked for.
        """
        form = self.all_blocks.form
        point = self.all_blocks.iterate.point
        variables = point.v[:, : form.model.n] * form.evaluator.units
        return np.column_stack([point.f / form.scales.objective, variables[:, form.linked :]])

    def violations(self) -> list[Violation]:
        """Return the constraints that these scenarios violated most at the last check."""
        return violations_of(self.all_blocks, self._first_scenario)

    def batch_costs(self, edges: Ints) -> Floats:
        """Return the sum of probability × objective in each batch of scenarios between two edges."""
        blocks = self.all_blocks
        scenarios = self._first_scenario + np.arange(len(blocks.weights))
        batches = np.searchsorted(edges, scenarios, side="right") - 1
        scaled_costs = np.bincount(batches, self._probabilities * blocks.iterate.point.f, len(edges) - 1)
        return scaled_costs / blocks.form.scales.objective


def on_sampled_blocks(chunk: Chunk, operation: Callable[..., Any], *arguments: Any) -> Any:
    """Apply an operation to those of a chunk's blocks that take steps."""
    return operation(chunk.sampled_blocks, *arguments)


@dataclass(kw_only=True)
class BlockShard(ChunkShard):
    """Consecutive chunks of a stochastic MPCC's scenarios."""

    form: StandardForm
    total: int  # of scenarios, on all shards

    def new_chunk(self, start: int, stop: int) -> Chunk:
        return Chunk(self.form, self.scenarios, start, stop, self.total)
