"""The scenario blocks as the interior-point method sees them: a pool of workers that answers with sums."""

from collections.abc import Callable
from typing import Any, TypeVar

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.pooled_chunks import PooledChunks, concatenated
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.replies import merged
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals
from scenarist.workers.nonlinear.residuals import residuals_of
from scenarist.workers.nonlinear.violations import Violation
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.recentring import recentre_and_measure
from scenarist.workers.smpcc.shard import BlockShard, Chunk, ChunkState, on_sampled_blocks

Reply = TypeVar("Reply")

# KKT sampling.
FIRST_SHARE = 1 / 16  # of the scenarios, in the first sample
MIN_SAMPLE_SIZE = 64
SAMPLE_GROWTH = 1.5
MIN_SAMPLED_MU = 1e-2  # below this, the next sample takes in every scenario

storable("ChunkMemory", "whole moving chosen weights")(ChunkState)


class ScenarioBlocks(PooledChunks):
    """The `SecondStage` of a system, with its blocks on a pool.

    `rule` is a value of the option `subset`. Unless it is "all", only a sample of the scenarios takes steps
    at first, and it grows as μ falls. That is KKT sampling (Shanbhag, 2005, section 4.3).
    """

    STORED = {"own_steps": "separate_steps", "moving": "sample_size", "share": "_share", "draws": "_draws"}

    def __init__(
        self, pool: ElasticPool, shard: BlockShard, progress: Progress, rule: str, separate_steps: bool
    ) -> None:
        super().__init__(pool, shard)
        self._seed = progress.options.seed
        self._rule = rule
        self.separate_steps = separate_steps
        self.count = shard.total
        self.sample_size = shard.total
        self.units = shard.form.evaluator.units
        self._share = 1.0 if rule == "all" else min(max(FIRST_SHARE, MIN_SAMPLE_SIZE / shard.total), 1.0)
        self._draws = 0  # of samples so far

    @property
    def sampling(self) -> bool:
        """Whether only a sample of the scenarios takes steps."""
        return self._share < 1

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to the sampled blocks of every chunk, and return the merged replies."""
        return merged(self.replies(on_sampled_blocks, operation, *arguments))

    def defer(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Send an operation that has no reply along with the next one, which saves a round trip."""
        self.send_with_next_call(on_sampled_blocks, operation, *arguments)

    def start_at(
        self, parameters: BarrierParameters, start: Floats, bound_push: float, starts_in_xi: int = 0
    ) -> int | None:
        """Call `Chunk.start_at` on every chunk, and return the first scenario that is undefined, if any."""
        undefined = concatenated(self.replies(Chunk.start_at, parameters, start, bound_push, starts_in_xi))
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
        self.sample_size = sum(self.replies(Chunk.draw_sample, parameters, x, self._rule, self._share, seed))

    def enlarge_sample(self, parameters: BarrierParameters, x: Floats) -> None:
        """Draw a larger sample, which is all the scenarios once μ is small."""
        self._share = 1.0 if parameters.mu < MIN_SAMPLED_MU else min(self._share * SAMPLE_GROWTH, 1.0)
        self.draw_sample(parameters, x)

    def violations(self) -> list[Violation]:
        """Return the constraints that each chunk violated most at the last check."""
        return concatenated(self.replies(Chunk.violations))
