"""A local solve of a stochastic MPCC: the first stage is the root, and the scenarios are its leaves."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cached_property, partial

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, first_terms, unexamined
from scenarist.master.nonlinear.attempts import ALL, FALLBACKS, FIRST, Attempts, conclusion
from scenarist.master.nonlinear.local import undefined
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.recipe import Opening, Recipe, recipes_for
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.nonlinear.system import System
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.master.smpcc.leaves import ScenarioLeaves
from scenarist.master.smpcc.stages import Posed, Stages
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.replies import Terms
from scenarist.workers.nonlinear.scaling import jolted
from scenarist.workers.nonlinear.starts import start_at
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.shard import BlockShard, Chunk, chunk_edges

SECONDS_PER_ENTRY = 3e-6  # of the blocks' KKT matrices, over a typical run
Collector = Callable[[Outcome, ScenarioLeaves], None]  # sees each attempt's leaves before they go


class ScenarioSolver:
    def __init__(self, stochastic: StochasticModel, sense: float) -> None:
        self.model, self.sense = stochastic.first, sense
        self._stages = Stages(stochastic)

    @property
    def typical(self) -> Floats:
        """The size of each first-stage variable, as far as the model's data tell."""
        return self._stages.typical[: self.model.n]

    @cached_property
    def _smoothed(self) -> Stages | None:
        model = self._stages.model.with_smoothed_norms()
        return None if model is None else Stages(model)

    def solve(
        self,
        start: Floats,
        progress: Progress,
        opening: Opening | None = None,
        collect: Collector | None = None,
    ) -> Outcome:
        """Given an `opening`, there is no fallback."""
        try:
            with ExitStack() as stack:
                solve = _Solve(progress, opening, self.sense, collect, stack).in_turn
                outcomes = [solve(self._stages, start, FIRST)]
                if not outcomes[-1].final and not progress.checkpointer.in_user_units and self._smoothed:
                    extended = np.pad(start, (0, self._smoothed.model.first.n - len(start)))
                    outcomes.append(solve(self._smoothed, extended, ALL))
                if not outcomes[-1].final and len(recipes_for(progress.options, False, opening)) > 1:
                    outcomes.append(solve(self._stages, start, FALLBACKS))
        except STOPPING_EXCEPTIONS as ending:
            return unexamined(Stop.from_exception(ending), start, self.model.m)
        return conclusion([outcome._replace(x=outcome.x[: self.model.n]) for outcome in outcomes])


class _Solve:
    """The attempts of one local solve, which share a pool."""

    def __init__(
        self,
        progress: Progress,
        opening: Opening | None,
        sense: float,
        collect: Collector | None,
        stack: ExitStack,
    ) -> None:
        """`stack` closes the pool."""
        self._progress, self._opening, self._sense = progress, opening, sense
        self._collect, self._stack = collect, stack
        self._attempts = Attempts(progress)
        self._pool: ElasticPool | None = None

    def in_turn(self, stages: Stages, start: Floats, which: slice) -> Outcome:
        """Try these of the recipes on one form of the model."""
        model = stages.model
        typical = np.ones(model.first.n + model.second.n - model.second.linked)
        if not self._progress.checkpointer.in_user_units:
            typical = stages.typical
        fitted = bool((typical != 1).any())
        smoothed = len(model.first.smoothing) + len(model.second.smoothing) > 0
        recipes = recipes_for(self._progress.options, model.paired, self._opening, fitted, smoothed)
        return self._attempts.in_turn(
            recipes, which, partial(self._attempt, stages, start, typical, recipes[0])
        )

    def _attempt(
        self,
        stages: Stages,
        start: Floats,
        typical: Floats,
        first_recipe: Recipe,
        recipe: Recipe,
        last: bool,
        rescaling: Rescaling | None,
    ) -> Outcome:
        progress, model = self._progress, stages.model
        posed = stages.posed(start, typical, recipe, rescaling)
        progress.objective_scale = self._sense / posed.second.scales.objective
        count = len(model.scenarios)
        shard = BlockShard(posed.second, model.scenarios, chunk_edges(posed.second, count), count)
        rule = progress.options.subset if recipe is first_recipe else "all"
        leaves = ScenarioLeaves(self._pool_for(shard), shard, progress, rule, recipe.own_steps)
        system = System(Blocks(posed.first, NO_XI, np.ones(1)), leaves)
        pairs, terms = first_terms(recipe, model.paired)
        if not self._attempts.resuming:
            place = _begin(system, leaves, model, posed, recipe.opening, terms)
            if place is not None:
                return undefined(start, model.first.m, place)
        with progress.checkpointer.with_workers():
            log = Log(progress, last and not self._opening)
            outcome = self._attempts.make(Attempt(system, log, recipe, pairs, terms))
        if self._collect:
            self._collect(outcome, leaves)
        return outcome

    def _pool_for(self, shard: BlockShard) -> ElasticPool:
        if self._pool is None:
            pool = pool_for_run(self._progress, len(shard.edges) - 1, lambda: shard.form.tree)
            self._pool = self._stack.enter_context(closing(pool))
            pool.expect(SECONDS_PER_ENTRY * shard.total * len(shard.form.kkt.rows))
        return self._pool


def _begin(
    system: System,
    leaves: ScenarioLeaves,
    model: StochasticModel,
    posed: Posed,
    opening: Opening,
    terms: Terms,
) -> str | None:
    """Put all blocks at their starts. If one is undefined there, return the words that say which."""
    if len(start_at(system.root, terms, jolted(posed.x, opening.jolt), opening.push)):
        return ""
    start = np.append(system.link, jolted(posed.y, opening.jolt))
    for failed in leaves.replies(Chunk.begin, (terms, start, opening.push, model.own_starts)):
        if failed:
            return f"In {model.scenarios.label(failed[0])}: "
    leaves.draw(terms, system.link)
    return None
