"""The scenario blocks as the interior-point method sees them: a pool of workers that answers with sums."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from scenarist.master.checkpoints.state import Checkpointable, Deferred, State, storable
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals, merged
from scenarist.workers.nonlinear.residuals import residuals_of
from scenarist.workers.nonlinear.violations import Violation
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.recentring import recentre_and_measure
from scenarist.workers.smpcc.shard import BlockCall, BlockShard, Chunk, ChunkState

Reply = TypeVar("Reply")

# KKT sampling.
FIRST_SHARE = 1 / 16  # of the scenarios, in the first sample
MIN_SAMPLE_SIZE = 64
SAMPLE_GROWTH = 1.5
MIN_SAMPLED_MU = 1e-2  # below this, the next sample takes in every scenario

storable("ChunkMemory", "whole moving chosen weights")(ChunkState)


class ScenarioBlocks(Checkpointable):
    """The `SecondStage` of a system, with its blocks on a pool.

    `rule` is a value of the option `subset`. Unless it is "all", only a sample of the scenarios takes steps
    at first, and it grows as μ falls. That is KKT sampling (Shanbhag, 2005, section 4.3).
    """

    STORED = {"own_steps": "separate_steps", "moving": "sample_size", "share": "_share", "draws": "_draws"}

    def __init__(
        self, pool: ElasticPool, shard: BlockShard, progress: Progress, rule: str, separate_steps: bool
    ) -> None:
        self._pool = pool
        self._shard = shard  # with all the scenarios
        self._seed = progress.options.seed
        self._rule = rule
        self.separate_steps = separate_steps
        self.count = shard.total
        self.sample_size = shard.total
        self.units = shard.form.evaluator.units
        self._share = 1.0 if rule == "all" else min(max(FIRST_SHARE, MIN_SAMPLE_SIZE / shard.total), 1.0)
        self._draws = 0  # of samples so far
        self._snapshots = 0  # taken so far
        self._deferred: list[BlockCall] = []
        self._between_iterations = True
        pool.load(shard)

    @property
    def sampling(self) -> bool:
        """Whether only a sample of the scenarios takes steps."""
        return self._share < 1

    def end_iteration(self) -> None:
        """Note that the pool may save or move the shards before the next call."""
        self._between_iterations = True

    def state(self) -> State:
        """Have the workers take a snapshot, which is fetched only if a checkpoint comes to be written."""
        self._snapshots += 1
        number = self._snapshots
        self._call("take_snapshot", number)
        chunks = Deferred(
            lambda: _concatenated(self._pool.call("snapshot_states", number, between_iterations=False))
        )
        return super().state() | {"edges": self._shard.edges, "chunks": chunks}

    def restore(self, state: State) -> None:
        """Load the pool with the saved chunks."""
        super().restore(state)
        self._pool.load(replace(self._shard, edges=state["edges"], initial_states=state["chunks"]))

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to the sampled blocks of every chunk, and return the merged replies."""
        return merged(self.replies(operation, arguments, on_chunks=False))

    def defer(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Send an operation that has no reply along with the next one, which saves a round trip."""
        self._deferred.append((operation, arguments))

    def replies(
        self, operation: Callable[..., Reply], arguments: tuple[Any, ...], on_chunks: bool = True
    ) -> list[Reply]:
        """Call a method of `Chunk`, or else an operation on blocks, and return the replies in chunk order."""
        return _concatenated(self._call("run", (operation, arguments), on_chunks))

    def _call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every `BlockShard`, with the deferred operations as its first argument."""
        deferred = self._deferred
        between_iterations = self._between_iterations
        self._deferred = []
        self._between_iterations = False
        return self._pool.call(method, deferred, *arguments, between_iterations=between_iterations)

    def start_at(
        self, parameters: BarrierParameters, start: Floats, bound_push: float, starts_in_xi: int = 0
    ) -> int | None:
        """Call `Chunk.start_at` on every chunk, and return the first scenario that is undefined, if any."""
        undefined = _concatenated(self.replies(Chunk.start_at, (parameters, start, bound_push, starts_in_xi)))
        return undefined[0] if undefined else None

    def recentre_and_measure(self, parameters: BarrierParameters) -> Residuals:
        """Return the residuals, after the scenarios that lag have taken a few steps alone, if they may."""
        if self.separate_steps:
            return self.apply(recentre_and_measure, parameters)
        return self.apply(residuals_of, parameters)

    def draw_sample(self, parameters: BarrierParameters, x: Floats) -> None:
        """Choose the scenarios that take steps, and solve the barrier problem of each at the decision x."""
        seed = (self._seed, self._draws)
        self._draws += 1
        self.sample_size = sum(
            self.replies(Chunk.draw_sample, (parameters, x, self._rule, self._share, seed))
        )

    def enlarge_sample(self, parameters: BarrierParameters, x: Floats) -> None:
        """Draw a larger sample, which is all the scenarios once μ is small."""
        self._share = 1.0 if parameters.mu < MIN_SAMPLED_MU else min(self._share * SAMPLE_GROWTH, 1.0)
        self.draw_sample(parameters, x)

    def violations(self) -> list[Violation]:
        """Return the constraints that each chunk violated most at the last check."""
        return _concatenated(self.replies(Chunk.violations, ()))


def _concatenated(lists: list[list[Reply]]) -> list[Reply]:
    return [item for items in lists for item in items]
