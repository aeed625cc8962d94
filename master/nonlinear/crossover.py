"""The crossover from a nearly optimal interior point to one where bounds and complementarity hold exactly.

It guesses the active set, and runs Newton's method on it with no barrier.
"""

import math

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.assessment import Assessment, assess_first_order
from scenarist.master.nonlinear.monitor import IterationMonitor, Phase
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.driver import StepReport
from scenarist.workers.nonlinear import active_set, newton
from scenarist.workers.nonlinear.active_set import ActiveSetResiduals
from scenarist.workers.nonlinear.blocks import return_to_iterate, save_iterate
from scenarist.workers.nonlinear.messages import NO_BARRIER

INTERIOR_ITERATE = "interior"  # the name under which the blocks save the point at which the crossover began
MAX_STEPS = 10  # from one guess
MIN_CONTRACTION = 2  # a step is slow unless it divides the residual by at least this
# So many steps may be slow, as long as the active set is still changing.
MAX_SLOW_STEPS, MAX_SLOW_STEPS_WITH_SCENARIOS = 2, 4
CONVERGED_SHARE = 1e-5  # of the tolerance: a residual at which the point is checked without further steps

storable("Review", "objective link released most_error")(ActiveSetResiduals)


class Crossover(Phase):
    """Takes Newton steps on the guessed active set while they converge, and then checks the point."""

    STORED = {
        "review": "_residuals",
        "forget": "_multipliers_cleared",
        "steps": "_steps",
        "previous": "_previous_error",
        "crossed": "_bounds_crossed",
        "slow": "_slow_steps",
    }

    def __init__(self, system: BlockSystem, monitor: IterationMonitor) -> None:
        super().__init__(system, monitor)
        self._max_slow_steps = MAX_SLOW_STEPS_WITH_SCENARIOS if system.second_stage else MAX_SLOW_STEPS
        self._residuals: ActiveSetResiduals | None = None  # at the iterate, while the crossover is under way
        self._multipliers_cleared = False  # whether this is the second try
        self._steps = 0
        self._previous_error = math.inf
        self._bounds_crossed = 0  # by the last step
        self._slow_steps = 0
        # The arguments and the result of `run`.
        self._accuracy = 0.0
        self._max_objective = math.inf
        self._large_multipliers = False
        self._solution: Assessment | None = None

    @property
    def under_way(self) -> bool:
        """Whether a crossover has begun and not finished, as it may have in a restored state."""
        return self._residuals is not None

    def run(self, accuracy: float, max_objective: float, large_multipliers: bool) -> Assessment | None:
        """Move to a point whose KKT residual is within `accuracy` and assess it, or stay and return None.

        The blocks' search direction must be a Newton step with μ near zero. A wrong guess can end at another
        stationary point, so the objective must not exceed `max_objective`. With no strict interior the
        barrier leaves `large_multipliers`. A second try then starts them from zero, to find smaller ones.
        """
        self._accuracy = accuracy
        self._max_objective = max_objective
        self._large_multipliers = large_multipliers
        if not self.under_way:
            self.initialise()
        self._run_to_end()
        return self._solution

    def initialise(self) -> None:
        """Save the interior point, and guess the active set."""
        self._system.apply(save_iterate, INTERIOR_ITERATE)
        self._system.apply(active_set.keep_affine_step)
        self._guess_active_set(clear_multipliers=False)

    def step(self, report: StepReport) -> None:
        """Check the point if Newton's method has converged or slowed down, or else take another step."""
        residuals = self._residuals
        assert residuals is not None
        if not _is_finite(residuals):
            self._abandon_guess()
            return

        error = residuals.max_residual
        converging = 0 < error <= self._previous_error / MIN_CONTRACTION
        if not converging:
            self._slow_steps += 1
        active_set_changed = self._bounds_crossed + residuals.released > 0
        slow_step_allowed = active_set_changed and self._slow_steps <= self._max_slow_steps
        exhausted = self._steps == MAX_STEPS or not (converging or slow_step_allowed)

        if (exhausted or error <= CONVERGED_SHARE * self._tol) and residuals.objective <= self._max_objective:
            assessment = assess_first_order(self._system, self._tol)
            if assessment.residual <= self._accuracy:
                self._finish(assessment)
                return
        if exhausted:
            self._abandon_guess()
        else:
            self._previous_error = error
            self._take_newton_step(report)

    def _guess_active_set(self, clear_multipliers: bool) -> None:
        self._system.apply(active_set.guess_active_set, clear_multipliers)
        self._system.broadcast_x()
        self._multipliers_cleared = clear_multipliers
        self._steps = 0
        self._previous_error = math.inf
        self._bounds_crossed = 0
        self._slow_steps = 0
        self._residuals = self._system.apply_upward(active_set.release_and_measure)

    def _take_newton_step(self, report: StepReport) -> None:
        system = self._system
        system.condense(newton.condense, NO_BARRIER)
        self._bounds_crossed = system.expand(active_set.take_full_step)
        system.broadcast_x()
        self._steps += 1
        residuals = self._residuals = system.apply_upward(active_set.release_and_measure)
        if _is_finite(residuals):
            self._monitor.end_iteration(
                report, "active set", residuals.objective, residuals.max_residual, mu=0.0
            )

    def _abandon_guess(self) -> None:
        """Go back to the interior point, and try again from there if clearing the multipliers may help."""
        self._system.apply(return_to_iterate, INTERIOR_ITERATE)
        if self._large_multipliers and not self._multipliers_cleared:
            self._guess_active_set(clear_multipliers=True)
        else:
            self._finish(None)

    def _finish(self, solution: Assessment | None) -> None:
        self._solution = solution
        self._residuals = None
        self.finished = True


def _is_finite(residuals: ActiveSetResiduals) -> bool:
    return math.isfinite(residuals.max_residual + residuals.objective)
