"""When the interior-point method tries its crossover, and at which points it may stop."""

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.assessment import (
    Assessment,
    assess_first_order,
    with_branch_test,
    with_second_order_test,
)
from scenarist.master.nonlinear.barrier import CENTRING_TOLERANCE
from scenarist.master.nonlinear.complementarity import MAX_PENALTY, violates_pairs
from scenarist.master.nonlinear.crossover import INTERIOR_ITERATE, Crossover
from scenarist.master.nonlinear.monitor import AttemptFailed, IterationMonitor
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear.blocks import return_to_iterate
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals, SearchPath

# The crossover is tried once the optimality error is below a threshold, which falls after each try.
FIRST_THRESHOLD, LAST_THRESHOLD = 1e-5, 1e-16
THRESHOLD_DIVISOR = 100
# K scenarios put kinks about 1/K apart in x, and the crossover needs to be among the right ones.
KINK_SPACING_SHARE = 0.01  # of 1/K, the largest first threshold
ERROR_OVER_MU = (
    CENTRING_TOLERANCE + 1
)  # a solved barrier problem leaves an optimality error of at most this times μ
EARLY_ACCURACY = 1e-2  # of the tolerance, demanded while the barrier could still do better
AFFINE_MU = 1e-100  # gives the Newton step of μ = 0, with the matrix of a barrier problem
GAP_MARGIN = 10  # times the duality gap: how far the objective may be from its limit
MAX_PREDICTED_DECREASE = 100  # times that distance, at a point that is near a solution
NOT_COMPLEMENTARY = (
    "No penalty makes the pairs complementary from here. A feasible point may exist elsewhere."
)


class ActiveSetUnclear(Exception):
    """The barrier problems of an MPCC are solved, but the crossover cannot find its active set."""


class Termination(Checkpointable):
    """The stopping test. The method stops only at a point that passes a check on the original problem."""

    STORED = {"check_at": "_threshold", "at_saddle": "at_saddle", "finish": "_crossover"}

    def __init__(
        self, system: BlockSystem, monitor: IterationMonitor, mu: float, escapes_saddles: bool
    ) -> None:
        self._system = system
        self._progress = monitor.progress
        self._tol = monitor.progress.tol
        self._escapes_saddles = escapes_saddles
        self._crossover = Crossover(system, monitor)
        self._first_threshold = FIRST_THRESHOLD
        if system.second_stage:
            self._first_threshold = min(FIRST_THRESHOLD, KINK_SPACING_SHARE / system.second_stage.count)
        self._threshold = min(self._first_threshold, CENTRING_TOLERANCE * mu)
        self.at_saddle = False  # whether a saddle point was found, and is yet to be left

    @property
    def min_mu(self) -> float:
        """A μ so small that solving its barrier problem brings the error below the threshold."""
        return self._threshold / ERROR_OVER_MU

    def restart(self, mu: float) -> None:
        """Raise the threshold again, after a step along negative curvature."""
        self._threshold = min(self._first_threshold, max(self._threshold, ERROR_OVER_MU * mu))
        self.at_saddle = False

    def try_to_finish(
        self, parameters: BarrierParameters, residuals: Residuals, stalled: bool
    ) -> Assessment | None:
        """Return the assessment of a stationary point that was reached from the iterate, or None to go on.

        If the method has `stalled`, it cannot go on, and so `AttemptFailed` is raised in place of None.
        """
        if not (self._crossover.under_way or self._is_near_solution(parameters, residuals, stalled)):
            return None
        error = residuals.optimality_error(0.0)
        last_chance = stalled or error <= EARLY_ACCURACY * self._tol
        found = self._stationary_point(parameters, residuals, last_chance)
        self._threshold = min(self._threshold, max(error, parameters.mu)) / THRESHOLD_DIVISOR

        if found and found.residual <= self._tol:
            found = with_second_order_test(self._system, found)
            may_escape = self._escapes_saddles and not self.at_saddle and not stalled
            if not (found.second_order is False and may_escape):
                return found
            self.at_saddle = True
            self._system.apply(return_to_iterate, INTERIOR_ITERATE)
        if stalled or self._threshold < LAST_THRESHOLD:
            raise AttemptFailed(Stop("stalled", "No step improves the point, which is not stationary."))
        return None

    def _is_near_solution(self, parameters: BarrierParameters, residuals: Residuals, stalled: bool) -> bool:
        """Return whether to try the crossover. If so, the blocks hold the affine step that it needs."""
        if self._system.sampling:
            return False
        if not stalled:
            if residuals.optimality_error(0.0) > self._threshold:
                return False
            if violates_pairs(residuals, parameters):
                if parameters.penalty >= MAX_PENALTY:
                    raise AttemptFailed(Stop("infeasible", NOT_COMPLEMENTARY))
                return False
        # A small gradient can come from a variable's units, but a small predicted decrease cannot.
        affine_step = self._system.newton_step(parameters._replace(mu=AFFINE_MU), SearchPath.LINE)
        max_decrease = MAX_PREDICTED_DECREASE * self._objective_uncertainty(parameters, residuals)
        return stalled or not -affine_step.slope.cost > max_decrease

    def _objective_uncertainty(self, parameters: BarrierParameters, residuals: Residuals) -> float:
        """Return how far the objective may be from that of the solution which the iterates approach."""
        gap = residuals.product_sum + parameters.penalty * residuals.pair_products
        gap += (parameters.relaxation + residuals.max_primal) * residuals.multiplier_norm
        return GAP_MARGIN * gap + self._tol * max(abs(residuals.objective), 1)

    def _stationary_point(
        self, parameters: BarrierParameters, residuals: Residuals, last_chance: bool
    ) -> Assessment | None:
        """Run the crossover, and return the assessment of its point, or None if the barrier should go on.

        On the `last_chance` the barrier can do no better. If the crossover fails then, the interior point
        itself is assessed, unless it has complementarity pairs to settle.
        """
        system = self._system
        found = self._crossover.run(
            accuracy=self._tol if last_chance else self._tol * EARLY_ACCURACY,
            max_objective=residuals.objective + self._objective_uncertainty(parameters, residuals),
            large_multipliers=residuals.dual_scale > 1,
        )
        if found and system.second_stage:
            found = with_branch_test(system, found, self._tol, self._progress.seconds_left_or_stop())
            if found.may_descend and not last_chance:
                system.apply(return_to_iterate, INTERIOR_ITERATE)
                return None
        if found or not last_chance:
            return found
        if parameters.penalty or parameters.relaxation:
            raise ActiveSetUnclear
        return assess_first_order(system, self._tol)
