"""The primal-dual interior-point method with a line search (Wächter and Biegler, 2006).

It solves a sequence of barrier problems, min f(v) − μ Σ ln d(v) subject to c(v) = 0, for decreasing μ. The
same loop serves a deterministic problem and a first stage with its scenarios.
"""

import math
from typing import NoReturn

import numpy as np

from scenarist.master.checkpoints.state import State
from scenarist.master.nonlinear.assessment import Assessment
from scenarist.master.nonlinear.barrier import BARRIER_RULES, is_centred, superlinear
from scenarist.master.nonlinear.complementarity import PairTreatment, with_penalty_ahead
from scenarist.master.nonlinear.globalisation import Globalisation
from scenarist.master.nonlinear.merit import curvilinear_search
from scenarist.master.nonlinear.monitor import AttemptFailed, IterationMonitor, Phase
from scenarist.master.nonlinear.presets import Preset
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.nonlinear.termination import Termination
from scenarist.master.run.driver import StepReport
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear.blocks import return_to_iterate, save_iterate
from scenarist.workers.nonlinear.initial_point import absorb_penalty_increase
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals, StepSummary
from scenarist.workers.nonlinear.trial_points import halve_last_step

FIRST_ITERATE = "first"  # the name under which the blocks save the loop's start
MAX_HALVINGS = 30  # of a step that ends where the derivatives are not finite
CURVILINEAR_VIOLATION = 10  # times μ: below this, the curvilinear search follows any negative curvature
DECREMENT_OVER_MU = 10  # μ is not lowered below the first stage's Newton decrement divided by this
# Scenarios have separate step lengths for so many iterations on one barrier problem. Only with one length for
# all is the line search sure to converge.
MAX_SEPARATE_STEPS = 15

# The iterates diverge if a scaled variable has passed both of these, or the objective is about to overflow.
DIVERGED = 1e15
BEYOND_BOUNDS = 1e3  # times the largest finite bound
NEAR_OVERFLOW = 1e305  # an objective in the user's units, close to the largest number
UNBOUNDED_OBJECTIVE = -math.sqrt(DIVERGED)  # diverging feasible iterates below this show unboundedness
UNBOUNDED_MESSAGE = "The objective improves without limit, as far as the iterates could follow it."

# At these scaled sizes the attempt ends, so that it can go on in other units.
MAX_SCALED_OBJECTIVE = 1e90
MAX_SCALED_VARIABLE = 1e3  # only if the factorisation suffers from it


class InteriorPoint(Phase):
    """The main loop, made of a preset's barrier rule and line search, and a treatment of the pairs."""

    STORED = {
        "terms": "_parameters",
        "errors": "_residuals",
        "pairs": "_pair_treatment",
        "rule": "_barrier_rule",
        "mover": "_globalisation",
        "stopping": "_termination",
        "age": "_inner_iterations",
        "decrement": "_first_stage_decrement",
    }

    def __init__(
        self,
        system: BlockSystem,
        monitor: IterationMonitor,
        preset: Preset,
        pair_treatment: PairTreatment,
        parameters: BarrierParameters,
    ) -> None:
        super().__init__(system, monitor)
        self._preset = preset
        self._pair_treatment = pair_treatment
        self._parameters = parameters
        self._is_curvilinear = preset.acceptance == "curvilinear"
        self._escapes_saddles = preset.escapes_saddles or self._is_curvilinear
        self._barrier_rule = BARRIER_RULES[preset.barrier]()
        self._globalisation = Globalisation(system, monitor, preset.acceptance)
        self._termination = Termination(system, monitor, parameters.mu, self._escapes_saddles)
        self._residuals: Residuals | None = None  # at the last iterate; None if that is yet to be measured
        self._inner_iterations = 0  # on the present barrier problem
        self._first_stage_decrement = 0.0  # of the last Newton step
        self._solution: Assessment | None = None

    def run(self, saved: State | None = None) -> Assessment:
        """Iterate to a stationary point, from the blocks' iterate or a saved state, and assess it.

        If none is reached, raise `AttemptFailed`, `ActiveSetUnclear` or `Stop`.
        """
        if saved is None:
            self.initialise()
        else:
            self._resume(saved)
        self._run_to_end()
        assert self._solution is not None
        return self._solution

    def initialise(self) -> None:
        """Keep the start, from which feasibility can be shown if the iterates diverge."""
        self._system.apply(save_iterate, FIRST_ITERATE)

    def _resume(self, saved: State) -> None:
        """Restore the state, and complete any watchdog or restoration phase in which it was saved."""
        self.restore(saved)
        self._monitor.fail_if_at_limit()
        assert self._residuals is not None
        if self._globalisation.recovering:
            self._globalisation.resume_recovery(self._parameters, self._residuals)
            self._residuals = None

    def step(self, report: StepReport) -> None:
        """Test for termination, update μ and ρ, move along the Newton step, and measure the new iterate.

        The first step only measures the start.
        """
        residuals = self._residuals
        if residuals is not None:
            self._stop_if_diverging(residuals)
            self._solution = self._termination.try_to_finish(
                self._parameters, residuals, self._globalisation.stalled
            )
            if self._solution is not None:
                self.finished = True
                return

            centred = self._globalisation.null_steps > 0 or is_centred(residuals, self._parameters.mu)
            self._update_parameters(residuals)
            if centred and self._system.sampling:
                self._enlarge_sample()
            else:
                self._move(residuals, centred)
        self._measure(report)

    def _update_parameters(self, residuals: Residuals) -> None:
        """Raise ρ if the pairs need that, and otherwise let the barrier rule lower μ."""
        second_stage = self._system.second_stage
        old = self._parameters
        new = self._pair_treatment.tightened(old, residuals)
        if new == old:
            mu = self._next_mu(residuals)
            new = self._pair_treatment.with_mu(old, mu)
            if second_stage and mu < old.mu:
                new = with_penalty_ahead(new, residuals)

        if new.penalty > old.penalty:
            self._system.apply(absorb_penalty_increase, new.penalty - old.penalty)
        if new != old:
            self._parameters = new
            self._inner_iterations = 0
            self._globalisation.line_search.reset()
        self._inner_iterations += 1
        if second_stage:
            early = self._inner_iterations <= MAX_SEPARATE_STEPS
            second_stage.separate_steps = self._preset.separate_steps and early

    def _next_mu(self, residuals: Residuals) -> float:
        mu = self._parameters.mu
        # Over many scenarios the cost is flat in x, so a small gradient does not mean that x is near.
        floor = min(max(self._termination.min_mu, self._first_stage_decrement / DECREMENT_OVER_MU), mu)
        if self._globalisation.null_steps:  # this barrier problem cannot be solved any better
            return max(superlinear(mu), floor)
        return self._barrier_rule.next_mu(mu, residuals, floor)

    def _move(self, residuals: Residuals, centred: bool) -> None:
        """Search along negative curvature if that is called for, and otherwise along the Newton step."""
        step = self._newton_step()
        if self._wants_negative_curvature(step, centred):
            if curvilinear_search(self._system, self._parameters, step):
                self._globalisation.restart()
                self._termination.restart(self._parameters.mu)
                return
            step = self._newton_step()  # that search has changed the factorisation
        if not self._globalisation.advance(self._parameters, residuals, step):
            self._enlarge_sample()

    def _newton_step(self) -> StepSummary:
        step = self._system.newton_step(self._parameters, self._globalisation.line_search.path)
        self._monitor.cg_iterations += step.cg_iterations
        self._first_stage_decrement = self._system.first_stage_decrement()
        return step

    def _wants_negative_curvature(self, step: StepSummary, centred: bool) -> bool:
        if not self._escapes_saddles:
            return False
        if self._termination.at_saddle:
            return True
        nearly_feasible = step.current.violation <= CURVILINEAR_VIOLATION * self._parameters.mu
        return step.max_shift > 0 and (centred or (self._is_curvilinear and nearly_feasible))

    def _enlarge_sample(self) -> None:
        """Under KKT sampling, go on with more scenarios, as from a new start."""
        assert self._system.second_stage
        self._system.second_stage.enlarge_sample(self._parameters, self._system.linked_x)
        self._system.apply(save_iterate, FIRST_ITERATE)
        self._globalisation.restart()

    def _measure(self, report: StepReport) -> None:
        """Find the KKT residuals at the iterate, and report them."""
        residuals = self._residuals = self._finite_residuals()
        mu = self._parameters.mu
        violation = max(residuals.max_primal, residuals.max_pair_residual)
        error = max(residuals.optimality_error(0.0), violation)
        self._monitor.note_iterate(residuals.objective, violation, mu)
        self._monitor.end_iteration(report, "interior", residuals.objective, error, mu)

    def _finite_residuals(self) -> Residuals:
        """Return the KKT residuals, after shortening the last step until they are finite."""
        for _ in range(MAX_HALVINGS):
            residuals = self._system.recentre_and_measure(self._parameters)
            if math.isfinite(residuals.max_dual + residuals.max_primal + residuals.objective):
                return residuals
            self._system.apply(halve_last_step)
        raise AttemptFailed(Stop("stalled", "The derivatives are not finite near the last point."))

    def _stop_if_diverging(self, residuals: Residuals) -> None:
        """End the attempt if the iterates diverge, or have grown too large for their units."""
        system = self._system
        blocks = system.first_stage
        far_out = residuals.max_variable > max(DIVERGED, BEYOND_BOUNDS * residuals.max_bound)
        if far_out or residuals.objective / blocks.form.scales.objective < -NEAR_OVERFLOW:
            self._stop_after_divergence(residuals)
        if residuals.objective < -MAX_SCALED_OBJECTIVE:
            raise AttemptFailed(Stop("stalled", "The objective has outgrown its scale."))

        # Variables that outgrow their units lose their curvature, and then their pivots are delayed.
        at_best = residuals.objective == self._monitor.best_objective
        one_factorisation = blocks.iterative_solver is None and not system.second_stage
        if at_best and one_factorisation and blocks.direct_solver.ldl.has_excessive_fill:
            largest = np.abs(system.x / blocks.form.evaluator.units).max()
            if largest > MAX_SCALED_VARIABLE:
                raise AttemptFailed(Stop("stalled", "The variables have outgrown their units."))

    def _stop_after_divergence(self, residuals: Residuals) -> NoReturn:
        """Raise `Stop` if the diverging iterates show unboundedness, and otherwise `AttemptFailed`."""
        relative_violation = max(residuals.max_primal / residuals.max_variable, residuals.max_pair_residual)
        if relative_violation <= self._tol and not self._system.sampling:
            # Far out, rounding hides any violation. So unboundedness also needs a truly feasible point.
            if self._monitor.best_objective == math.inf:
                self._restore_feasibility_from_start()
            scale = min(self._system.first_stage.form.scales.objective, 1.0)
            if residuals.objective / scale < UNBOUNDED_OBJECTIVE:
                raise Stop("unbounded", UNBOUNDED_MESSAGE)
        raise AttemptFailed(Stop("stalled", "The iterates grow without limit."))

    def _restore_feasibility_from_start(self) -> None:
        """Go back to the start and from there to a feasible point, or raise `AttemptFailed`."""
        self._system.apply(return_to_iterate, FIRST_ITERATE)
        self._globalisation.restart()
        residuals = self._system.residuals(self._parameters)
        start = self._newton_step().current
        if start.violation > self._tol:
            self._globalisation.restore_feasibility(
                self._parameters, residuals, start, reduction=self._tol / start.violation
            )
