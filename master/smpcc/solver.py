"""A local solve of a stochastic MPCC: the first stage is the root, and the scenarios are its leaves."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, first_terms, unexamined
from scenarist.master.nonlinear.attempts import Attempts
from scenarist.master.nonlinear.local import UNDEFINED, form_of
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.recipe import Opening, Recipe, recipes_for
from scenarist.master.nonlinear.system import System
from scenarist.master.pooling import pool_for_run
from scenarist.master.progress import Progress
from scenarist.master.smpcc.leaves import ScenarioLeaves
from scenarist.master.stopping import ENDINGS, Stop
from scenarist.problems.arrays import Floats, even_edges
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.replies import Terms
from scenarist.workers.nonlinear.scaling import Scales, inside, jolted, slopes
from scenarist.workers.nonlinear.starts import start_at
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.shard import BlockShard, Chunk, chunk_edges

SCALING_SCENARIOS = 16
SECONDS_PER_ENTRY = 3e-6  # of the blocks' KKT matrices, over a typical run


class ScenarioSolver:
    def __init__(self, stochastic: StochasticModel, sense: float) -> None:
        self._stochastic, self.model, self.sense = stochastic, stochastic.first, sense
        self._first, self._second = Evaluator(stochastic.first), Evaluator(stochastic.second)

    def solve(
        self,
        start: Floats,
        progress: Progress,
        opening: Opening | None = None,
        when_solved: Callable[[ScenarioLeaves], None] | None = None,
        even_unsolved: bool = False,
    ) -> Outcome:
        """Given an `opening`, there is no fallback. If `even_unsolved`, any feasible end counts as solved
        for `when_solved`."""
        recipes = recipes_for(progress.options, self._stochastic.paired, opening)
        with np.errstate(all="ignore"):
            scales = self._scales(start)
        progress.unit = self.sense / scales[1].objective
        pools, attempts = list[ElasticPool](), Attempts(progress)

        def run(recipe: Recipe, last: bool) -> Outcome:
            root = Blocks(
                form_of(self._first, scales[0], recipe, self._second.model.linked), NO_XI, np.ones(1)
            )
            form, scenarios = form_of(self._second, scales[1], recipe), self._stochastic.scenarios
            shard = BlockShard(form, scenarios, chunk_edges(form, len(scenarios)), len(scenarios))
            if not pools:
                pools.append(
                    stack.enter_context(
                        closing(pool_for_run(progress, len(shard.edges) - 1, lambda: form.tree))
                    )
                )
                pools[0].expect(SECONDS_PER_ENTRY * len(scenarios) * len(form.kkt.rows))
            rule = progress.options.subset if recipe is recipes[0] else "all"
            leaves = ScenarioLeaves(pools[0], shard, progress, rule, recipe.own_steps)
            system, (pairs, terms) = System(root, leaves), first_terms(recipe, self._stochastic.paired)
            if not attempts.resuming and (failure := self._start(system, leaves, start, recipe, terms)):
                return failure
            with progress.keeper.with_workers():
                outcome = attempts.make(
                    Attempt(system, Log(progress, last and not opening), recipe, pairs, terms)
                )
            if when_solved and (
                outcome.stop.status == "solved" or (even_unsolved and outcome.verdict.feasible)
            ):
                when_solved(leaves)
            return outcome

        try:
            with ExitStack() as stack:
                return attempts.in_turn(recipes, run)
        except ENDINGS as ending:
            return unexamined(Stop.of(ending), start, self.model.m)

    def _start(
        self, system: System, leaves: ScenarioLeaves, start: Floats, recipe: Recipe, terms: Terms
    ) -> Outcome | None:
        """The outcome, if there is no start."""
        push, jolt = recipe.opening.push, recipe.opening.jolt
        if len(start_at(system.root, terms, jolted(start, jolt), push)):
            return unexamined(Stop("stalled", UNDEFINED), start, self.model.m)
        both = np.append(system.link, jolted(self._second.model.start[len(system.link) :], jolt))
        for failed in leaves.replies(Chunk.begin, (terms, both, push, self._stochastic.own_starts)):
            if failed:
                stop = Stop("stalled", f"In {self._stochastic.scenarios.label(failed[0])}: {UNDEFINED}")
                return unexamined(stop, start, self.model.m)._replace(final=False)
        leaves.draw(terms, system.link)
        return None

    def _scales(self, start: Floats) -> tuple[Scales, Scales]:
        """From a few scenarios, so that all blocks share them."""
        scenarios, first, second = self._stochastic.scenarios, self.model, self._second.model
        xi = np.hstack(
            [
                scenarios.block(k, k + 1)[0]
                for k in even_edges(len(scenarios), SCALING_SCENARIOS)[:-1].tolist()
            ]
        )
        x = inside(start, first.lower[: first.n], first.upper[: first.n])[: second.linked]
        later = slopes(self._second, np.append(x, second.start[len(x) :]), xi.T).scales()
        return slopes(self._first, start, NO_XI).scales()._replace(objective=later.objective), later
