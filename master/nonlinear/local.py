"""A local solve of a deterministic problem: each recipe in turn, until one succeeds."""

import time
from functools import cached_property, partial

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, first_terms, unexamined
from scenarist.master.nonlinear.attempts import ALL, FALLBACKS, FIRST, Attempts, conclusion
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.recipe import Opening, Recipe, recipes_for
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.nonlinear.system import System
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.kinks import Kinks
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.problems.nonlinear.norms import with_smoothed_norms
from scenarist.workers.core.deadline import call_before
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.form import Form, Layout
from scenarist.workers.nonlinear.scaling import Scales, jolted, slopes
from scenarist.workers.nonlinear.starts import start_at
from scenarist.workers.nonlinear.units import fitted_units, working_units

LARGEST_DENSE = 10_000
BRIEF_SECONDS = 0.3
ON_KINK = "The point could not be shown to be stationary, because of abs, min or max."
UNDEFINED = "The functions or their derivatives are not finite at the start, nor at points around it."


class LocalSolver:
    def __init__(self, model: NonlinearModel, kinks: Kinks | None, sense: float) -> None:
        self.model, self._kinks, self.sense = model, kinks, sense
        self._evaluator = Evaluator(self.model)

    def solve(self, start: Floats, progress: Progress, opening: Opening | None = None) -> Outcome:
        """Given an `opening`, there is no fallback. The model is first solved as it is written, since kinks
        as pairs and smoothed norms are harder."""
        kinks, tol = self._kinks, progress.tol
        solve = partial(self._solve, progress, Attempts(progress), opening)
        plain = solve(self._evaluator, start, FIRST, brief=kinks is not None)
        outcomes = [self._unless_on_kink(plain, tol)]
        if kinks and not outcomes[-1].final:
            outcomes.append(
                solve(Evaluator(kinks.smooth), kinks.extended(plain.x if plain.final else start), ALL)
            )
        if not outcomes[-1].final and not progress.checkpointer.in_user_units and self._smoothed:
            extended = kinks.extended(start) if kinks else start
            outcomes.append(
                solve(self._smoothed, np.pad(extended, (0, self._smoothed.model.n - len(extended))), ALL)
            )
        if (
            not (outcomes[-1].final or plain.final or opening)
            and len(recipes_for(progress.options, False)) > 1
        ):
            outcomes.append(
                self._unless_on_kink(solve(self._evaluator, start, ALL if kinks else FALLBACKS), tol)
            )
        return conclusion([outcome._replace(x=outcome.x[: self.model.n]) for outcome in outcomes])

    @cached_property
    def typical(self) -> Floats:
        """The size of each variable, as far as the model's data tell."""
        return fitted_units(self._evaluator, self.model.start, NO_XI)

    @cached_property
    def _smoothed(self) -> Evaluator | None:
        """The model with its kinks as pairs and its norms smoothed, if it has norms."""
        model = with_smoothed_norms(self._kinks.smooth if self._kinks else self.model)
        return None if model is None else Evaluator(model)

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
        which: slice,
        brief: bool = False,
    ) -> Outcome:
        """Try these of the recipes on one form of the model. If `brief`, even the last is given up early."""
        paired, typical = len(evaluator.model.pairs.signs) > 0, np.ones(len(start))
        if not progress.checkpointer.in_user_units:
            typical = self.typical if evaluator is self._evaluator else fitted_units(evaluator, start, NO_XI)
        fitted, smoothed = bool((typical != 1).any()), len(evaluator.model.smoothing) > 0
        recipes = recipes_for(progress.options, paired, opening, fitted, smoothed)

        def run(recipe: Recipe, last: bool, rescaling: Rescaling | None) -> Outcome:
            units = working_units(typical, recipe.opening.other_units, evaluator.model)
            if rescaling:
                units = rescaling.units
            scaled = evaluator.in_units(units, typical)
            x = (rescaling.x if rescaling else start) / units
            scales = slopes(scaled, x, NO_XI).scales()
            if rescaling:
                scales = scales._replace(objective=1 / rescaling.objective_unit)
            progress.objective_scale = self.sense / scales.objective
            system = System(root_of(scaled, scales, recipe))
            pairs, terms = first_terms(recipe, paired)
            x, push = jolted(x, recipe.opening.jolt), recipe.opening.push
            if not attempts.resuming and len(start_at(system.root, terms, x, push)):
                return undefined(start, evaluator.model.m)
            log = Log(progress, last and not (brief or opening))
            return attempts.make(Attempt(system, log, recipe, pairs, terms))

        return attempts.in_turn(recipes, which, run)


def differentiate_in_time(model: NonlinearModel, progress: Progress) -> None:
    """Build the model's derivatives, or stop the run if the time limit comes first.

    CasADi cannot be interrupted, so it works in another process if it may take a good part of the time left.
    """
    if model.seconds_to_differentiate() < max(BRIEF_SECONDS, (progress.deadline - time.monotonic()) / 4):
        return
    try:
        model.adopt(call_before(progress.deadline, lambda: model.derivatives))
        progress.stop_at_deadline()
    except (TimeoutError, Stop):
        raise Stop("time_limit", "The time limit was reached while the derivatives were built.") from None


def undefined(start: Floats, rows: int, place: str = "") -> Outcome:
    """Return the outcome of an attempt that finds no point at which to begin."""
    return unexamined(Stop("stalled", place + UNDEFINED), start, rows)._replace(final=False)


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
