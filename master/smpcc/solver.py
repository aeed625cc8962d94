"""A local solve of a stochastic MPCC, with the first stage in this process and the scenarios on a pool."""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, unassessed_outcome, undefined_start
from scenarist.master.nonlinear.attempts import (
    ALL_PRESETS,
    FALLBACK_PRESETS,
    FIRST_PRESET,
    AttemptSequence,
    best_outcome,
)
from scenarist.master.nonlinear.presets import Initialisation, Preset, has_fallbacks, presets_for
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.master.smpcc.scenario_blocks import ScenarioBlocks
from scenarist.master.smpcc.stages import ScaledStages, Stages
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.initial_point import start_at
from scenarist.workers.nonlinear.scaling import perturbed
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.shard import BlockShard, chunk_edges

SECONDS_PER_ENTRY = 3e-6  # of the blocks' KKT matrices, over a typical run
# Is called after each attempt, while the workers still hold its second-stage variables.
Collector = Callable[[Outcome, ScenarioBlocks], None]


class ScenarioSolver:
    """Finds local optima of a stochastic model. `sense` is −1 if the user maximises, and otherwise 1."""

    def __init__(self, stochastic: StochasticModel, sense: float) -> None:
        self.model = stochastic.first  # of the variables that a start sets
        self.objective_unit = sense
        self._stages = Stages(stochastic)

    @property
    def typical_sizes(self) -> Floats:
        """The size of each first-stage variable, as far as the model's data tell."""
        return self._stages.typical_sizes[: self.model.n]

    @cached_property
    def _smoothed(self) -> Stages | None:
        """The model with its norms smoothed, if it has norms."""
        model = self._stages.model.with_smoothed_norms()
        return None if model is None else Stages(model)

    def solve(
        self,
        start: Floats,
        progress: Progress,
        initialisation: Initialisation | None = None,
        collect: Collector | None = None,
    ) -> Outcome:
        """Return the best outcome from a start. With a given initialisation, only one preset is tried.

        The model is first solved as it is written, then with smoothed norms, and then by the fallbacks.
        """
        try:
            with closing(_PooledAttempts(progress, initialisation, self.objective_unit, collect)) as attempts:
                outcomes = [attempts.try_presets(self._stages, start, FIRST_PRESET)]
                if not outcomes[-1].final and not progress.checkpointer.in_user_units and self._smoothed:
                    extended = np.pad(start, (0, self._smoothed.model.first.n - len(start)))
                    outcomes.append(attempts.try_presets(self._smoothed, extended, ALL_PRESETS))
                if not outcomes[-1].final and initialisation is None and has_fallbacks(progress.options):
                    outcomes.append(attempts.try_presets(self._stages, start, FALLBACK_PRESETS))
        except STOPPING_EXCEPTIONS as ending:
            return unassessed_outcome(Stop.from_exception(ending), start, self.model.m)
        return best_outcome([outcome._replace(x=outcome.x[: self.model.n]) for outcome in outcomes])


class _PooledAttempts:
    """The attempts of one local solve, and the pool that they share."""

    def __init__(
        self,
        progress: Progress,
        initialisation: Initialisation | None,
        sense: float,
        collect: Collector | None,
    ) -> None:
        self._progress = progress
        self._initialisation = initialisation
        self._sense = sense
        self._collect = collect
        self._sequence = AttemptSequence(progress)
        self._pool: ElasticPool | None = None  # opened by the first attempt

    def close(self) -> None:
        """Release the pool."""
        if self._pool is not None:
            self._pool.close()

    def try_presets(self, stages: Stages, start: Floats, which: slice) -> Outcome:
        """Try some of the presets on one formulation of the model."""
        model = stages.model
        options = self._progress.options
        if self._progress.checkpointer.in_user_units:
            typical_sizes = np.ones(model.first.n + model.second.n - model.second.linked)
        else:
            typical_sizes = stages.typical_sizes
        fitted = bool((typical_sizes != 1).any())
        smoothed = len(model.first.smoothing) + len(model.second.smoothing) > 0
        presets = presets_for(options, model.has_pairs, self._initialisation, fitted, smoothed)

        def run_attempt(preset: Preset, is_last: bool, rescaling: Rescaling | None) -> Outcome:
            scaled = stages.scaled(start, typical_sizes, preset, rescaling)
            rule = options.subset if preset is presets[0] else "all"  # restarts and fallbacks do not sample
            return self._run_attempt(model, scaled, start, preset, rule, is_last=is_last)

        return self._sequence.try_in_turn(presets, which, run_attempt)

    def _run_attempt(
        self,
        model: StochasticModel,
        scaled: ScaledStages,
        start: Floats,
        preset: Preset,
        rule: str,
        is_last: bool,
    ) -> Outcome:
        progress = self._progress
        progress.objective_scale = self._sense / scaled.second.scales.objective
        count = len(model.scenarios)
        edges = chunk_edges(scaled.second, count)
        shard = BlockShard(form=scaled.second, scenarios=model.scenarios, edges=edges, total=count)
        scenarios = ScenarioBlocks(self._pool_for(shard), shard, progress, rule, preset.separate_steps)
        system = BlockSystem(Blocks(scaled.first, NO_XI, weights=np.ones(1)), scenarios)
        attempt = Attempt(system, progress, preset, model.has_pairs, is_last and self._initialisation is None)

        if not self._sequence.resuming:
            parameters = attempt.initial_parameters
            x = perturbed(scaled.x, preset.initialisation.perturbation)
            if len(start_at(system.first_stage, parameters, x, preset.initialisation.bound_push)):
                return undefined_start(start, model.first.m)
            y = perturbed(scaled.y, preset.initialisation.perturbation)
            scenario_start = np.append(system.linked_x, y)
            undefined = scenarios.start_at(
                parameters, scenario_start, preset.initialisation.bound_push, model.y_start_entries
            )
            if undefined is not None:
                return undefined_start(
                    start, model.first.m, prefix=f"In {model.scenarios.label(undefined)}: "
                )
            scenarios.draw_sample(parameters, system.linked_x)

        with progress.checkpointer.with_workers():
            outcome = self._sequence.run(attempt)
        if self._collect:
            self._collect(outcome, scenarios)
        return outcome

    def _pool_for(self, shard: BlockShard) -> ElasticPool:
        """Return the pool, and open it if this is the first attempt."""
        if self._pool is None:
            chunks = len(shard.edges) - 1
            self._pool = pool_for_run(self._progress, chunks, lambda: shard.form.tree)
            self._pool.expect_work(SECONDS_PER_ENTRY * shard.total * len(shard.form.kkt.rows))
        return self._pool
