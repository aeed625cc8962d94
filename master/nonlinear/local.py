"""A local solve of a deterministic problem: its formulations and the presets in turn, until one succeeds."""

from functools import cached_property, partial

import numpy as np

from scenarist.master.nonlinear.attempt import Attempt, Outcome, undefined_start
from scenarist.master.nonlinear.attempts import (
    ALL_PRESETS,
    FALLBACK_PRESETS,
    FIRST_PRESET,
    AttemptSequence,
    best_outcome,
)
from scenarist.master.nonlinear.formulation import deterministic_block
from scenarist.master.nonlinear.presets import Initialisation, Preset, has_fallbacks, presets_for
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.kinks import Kinks
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.problems.nonlinear.norms import with_smoothed_norms
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.initial_point import start_at
from scenarist.workers.nonlinear.scaling import gradient_norms, perturbed
from scenarist.workers.nonlinear.units import fitted_units, working_units

ON_KINK = "The point could not be shown to be stationary, because of abs, min or max."


class LocalSolver:
    """Finds local optima of a deterministic model, from any number of starts.

    `kinks` holds the model with abs, min and max rewritten as complementarity pairs, if it has any. `sense`
    is −1 if the user maximises, and otherwise 1.
    """

    def __init__(self, model: NonlinearModel, kinks: Kinks | None, sense: float) -> None:
        self.model = model
        self.objective_unit = sense
        self._kinks = kinks
        self._evaluator = Evaluator(model)

    @cached_property
    def typical_sizes(self) -> Floats:
        """The size of each variable, as far as the model's data tell."""
        return fitted_units(self._evaluator, self.model.start, NO_XI)

    @cached_property
    def _smoothed(self) -> Evaluator | None:
        """The model with its kinks as pairs and its norms smoothed, if it has norms."""
        model = with_smoothed_norms(self._kinks.smooth if self._kinks else self.model)
        return None if model is None else Evaluator(model)

    def solve(
        self, start: Floats, progress: Progress, initialisation: Initialisation | None = None
    ) -> Outcome:
        """Return the best outcome from a start. With a given initialisation, only one preset is tried.

        The model is first solved as it is written, since kinks as pairs and smoothed norms are harder. Those
        come next, and the fallbacks on the model as written come last.
        """
        kinks = self._kinks
        try_presets = partial(self._try_presets, progress, AttemptSequence(progress), initialisation)
        as_written = try_presets(self._evaluator, start, FIRST_PRESET, may_be_last=kinks is None)
        outcomes = [self._without_claims_on_kink(as_written, progress.tol)]

        if kinks and not outcomes[-1].final:
            extended = kinks.lift_point(as_written.x if as_written.final else start)
            outcomes.append(try_presets(Evaluator(kinks.smooth), extended, ALL_PRESETS))

        if not outcomes[-1].final and not progress.checkpointer.in_user_units and self._smoothed:
            extended = kinks.lift_point(start) if kinks else start
            extended = np.pad(extended, (0, self._smoothed.model.n - len(extended)))
            outcomes.append(try_presets(self._smoothed, extended, ALL_PRESETS))

        settled = outcomes[-1].final or as_written.final
        if not settled and initialisation is None and has_fallbacks(progress.options):
            fallback = try_presets(self._evaluator, start, ALL_PRESETS if kinks else FALLBACK_PRESETS)
            outcomes.append(self._without_claims_on_kink(fallback, progress.tol))
        return best_outcome([outcome._replace(x=outcome.x[: self.model.n]) for outcome in outcomes])

    def _without_claims_on_kink(self, outcome: Outcome, tol: float) -> Outcome:
        """Return the outcome, without its claims if it is on a kink, where derivatives prove nothing."""
        if (
            self._kinks is None
            or outcome.assessment.stationarity == "none"
            or not self._kinks.is_near_kink(outcome.x, tol)
        ):
            return outcome
        outcome = outcome._replace(
            assessment=outcome.assessment._replace(stationarity="none", second_order=None)
        )
        if outcome.stop.status == "solved":
            return outcome._replace(stop=Stop("stalled", ON_KINK), final=False)
        return outcome

    def _try_presets(
        self,
        progress: Progress,
        attempts: AttemptSequence,
        initialisation: Initialisation | None,
        evaluator: Evaluator,
        start: Floats,
        which: slice,
        may_be_last: bool = True,
    ) -> Outcome:
        """Try some of the presets on one formulation of the model.

        Unless it `may_be_last`, even the last preset is given up early, since another formulation follows.
        """
        model = evaluator.model
        paired = len(model.pairs.signs) > 0
        typical = self._typical_sizes(evaluator, start, progress)
        fitted = bool((typical != 1).any())
        smoothed = len(model.smoothing) > 0
        presets = presets_for(progress.options, paired, initialisation, fitted, smoothed)
        may_be_last = may_be_last and initialisation is None

        def run_attempt(preset: Preset, is_last: bool, rescaling: Rescaling | None) -> Outcome:
            system, x = _scaled_system(evaluator, start, typical, preset, rescaling)
            block = system.first_stage
            progress.objective_scale = self.objective_unit / block.form.scales.objective
            attempt = Attempt(system, progress, preset, paired, is_last=is_last and may_be_last)
            if not attempts.resuming:
                x = perturbed(x, preset.initialisation.perturbation)
                undefined = start_at(block, attempt.initial_parameters, x, preset.initialisation.bound_push)
                if len(undefined):
                    return undefined_start(start, model.m)
            return attempts.run(attempt)

        return attempts.try_in_turn(presets, which, run_attempt)

    def _typical_sizes(self, evaluator: Evaluator, start: Floats, progress: Progress) -> Floats:
        """Return the sizes of one formulation's variables."""
        if progress.checkpointer.in_user_units:
            return np.ones(len(start))
        if evaluator is self._evaluator:
            return self.typical_sizes
        return fitted_units(evaluator, start, NO_XI)


def _scaled_system(
    evaluator: Evaluator, start: Floats, typical: Floats, preset: Preset, rescaling: Rescaling | None
) -> tuple[BlockSystem, Floats]:
    """Return the system of one attempt, and the start in that system's units."""
    if rescaling is None:
        units = working_units(typical, preset.initialisation.other_units, evaluator.model)
        x = start / units
    else:
        units = rescaling.units
        x = rescaling.x / units
    evaluator = evaluator.in_units(units, typical)
    scales = gradient_norms(evaluator, x, NO_XI).scales()
    if rescaling is not None:
        scales = scales._replace(objective=1 / rescaling.objective_unit)
    return BlockSystem(deterministic_block(evaluator, scales, preset)), x
