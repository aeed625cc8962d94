"""A local solve of a deterministic problem: each recipe in turn, until one succeeds."""

from functools import partial

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, first_terms, unexamined
from scenarist.master.nonlinear.attempts import Attempts, conclusion
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.recipe import Opening, Recipe, recipes_for
from scenarist.master.nonlinear.system import System
from scenarist.master.progress import Progress
from scenarist.master.stopping import Stop
from scenarist.problems.arrays import Floats
from scenarist.problems.errors import InputError
from scenarist.problems.nonlinear.kinks import Kinks
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.form import Form, Layout
from scenarist.workers.nonlinear.scaling import Scales, jolted, slopes
from scenarist.workers.nonlinear.starts import start_at

LARGEST_DENSE = 10_000
ON_KINK = "The point could not be shown to be stationary, because of abs, min or max."
UNDEFINED = "The functions or their derivatives are not finite at the start, nor at points around it."


class LocalSolver:
    def __init__(self, model: NonlinearModel, kinks: Kinks | None, sense: float) -> None:
        self.model, self._kinks, self.sense = model, kinks, sense
        self._evaluator = Evaluator(self.model)

    def solve(self, start: Floats, progress: Progress, opening: Opening | None = None) -> Outcome:
        """Given an `opening`, there is no fallback. Kinks are ignored at first, as pairs are harder."""
        kinks, brief = self._kinks, opening is not None
        solve = partial(self._solve, progress, Attempts(progress), opening)
        plain = solve(self._evaluator, start, brief or kinks is not None)
        tried = self._unless_on_kink(plain, progress.tol)
        if kinks is None or tried.final:
            return tried
        extended = kinks.extended(plain.x if plain.final else start)
        smooth = solve(Evaluator(kinks.smooth), extended, brief)
        outcomes = [tried, smooth._replace(x=smooth.x[: self.model.n])]
        if not (smooth.final or plain.final or brief):
            outcomes.append(self._unless_on_kink(solve(self._evaluator, start, False), progress.tol))
        return conclusion(outcomes)

    def _unless_on_kink(self, outcome: Outcome, tol: float) -> Outcome:
        """There the derivatives of one side prove nothing."""
        if not (self._kinks and outcome.verdict.stationarity != "none" and self._kinks.near(outcome.x, tol)):
            return outcome
        outcome = outcome._replace(verdict=outcome.verdict._replace(stationarity="none", second_order=None))
        return (
            outcome._replace(stop=Stop("stalled", ON_KINK), final=False)
            if outcome.stop.status == "solved"
            else outcome
        )

    def _solve(
        self,
        progress: Progress,
        attempts: Attempts,
        opening: Opening | None,
        evaluator: Evaluator,
        start: Floats,
        brief: bool,
    ) -> Outcome:
        paired = len(evaluator.model.pairs.signs) > 0
        recipes = recipes_for(progress.options, paired, opening)
        with np.errstate(all="ignore"):
            scales = slopes(evaluator, start, NO_XI).scales()
        progress.unit = self.sense / scales.objective

        def run(recipe: Recipe, last: bool) -> Outcome:
            system = System(root_of(evaluator, scales, recipe))
            pairs, terms = first_terms(recipe, paired)
            x, push = jolted(start, recipe.opening.jolt), recipe.opening.push
            if not attempts.resuming and len(start_at(system.root, terms, x, push)):
                return unexamined(Stop("stalled", UNDEFINED), start, evaluator.model.m)
            return attempts.make(Attempt(system, Log(progress, last and not brief), recipe, pairs, terms))

        return attempts.in_turn(recipes[:1] if brief else recipes, run)


def form_of(evaluator: Evaluator, scales: Scales, recipe: Recipe, coupled: int = 0) -> Form:
    scales = scales if recipe.opening.scales_rows else scales._replace(rows=np.maximum(scales.rows, 1))
    form = Form(
        evaluator, scales, Layout(recipe.complementarity == "relaxation", recipe.step == "dense", coupled)
    )
    if form.layout.dense and form.size > LARGEST_DENSE:
        raise InputError(f"step: dense takes KKT matrices of up to {LARGEST_DENSE:,} rows, not {form.size:,}")
    return form


def root_of(evaluator: Evaluator, scales: Scales, recipe: Recipe) -> Blocks:
    form = form_of(evaluator, scales, recipe)
    root = Blocks(form, NO_XI, np.ones(1))
    if recipe.step.startswith("cg-"):
        from scenarist.workers.nonlinear.krylov import Krylov

        root.krylov = Krylov(form, recipe.step)
    return root
