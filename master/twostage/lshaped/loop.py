"""The inexact-cut L-shaped method (Van Slyke and Wets, 1969; Shanbhag, 2005, section 2.2)."""

import math
from functools import partial

import numpy as np

from scenarist.master.checkpoints.state import State
from scenarist.master.run.driver import Algorithm, StepReport
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.hard_scenarios import HardScenarios
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.oracle import FIRST_PASS_STRIDE, OracleResult, RecourseOracle
from scenarist.master.twostage.lshaped.stabilisation import Stabilisation, UnboundedRay
from scenarist.master.twostage.lshaped.start import StartingPoint
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.core import tolerances
from scenarist.workers.twostage.subproblems import solves_by_interior_point

CUT_ERROR_SHARE = 0.1  # of the predicted decrease, which inexact cuts must not hide
LEAST_EPSILON = 0.1  # of the tolerance; a pivoting method gains nothing from less, and then solves exactly
# An interior-point method saves iterations at every accuracy, and its errors are well within ε. Unless a
# schedule is given, its ε is this share of the predicted decrease, up to this share of the objective.
INTERIOR_ERROR_SHARE, MAX_INTERIOR_EPSILON = 0.3, 0.1
REJECTION_FACTOR = 1.5  # a point that exceeds the model by so many predicted decreases is rejected early
MIN_IMPROVEMENT = 0.01  # of the tolerance; an iteration is idle if neither centre nor model improves by this
MAX_IDLE_ITERATIONS = 8  # in a row, after which the run has stalled
PROOF_MARGIN = 0.99  # of the tolerance, to which the centre is proven optimal, so rounding cannot undo that
RELAXATION_TOLERANCE = 1e-4  # to which an integer problem's relaxation is solved first, for its cuts
# The integer master problem is solved to a share of the present relative gap, which is capped, and in the end
# to a share of the tolerance.
MIP_GAP_SHARE, MIP_GAP_CAP, MIP_TOLERANCE_SHARE = 0.1, 0.1, 0.25


def is_descent_ray(first: Program, oracle: RecourseOracle, direction: Floats) -> bool:
    """Return whether the objective falls without end along a direction, by its recession function."""
    slope = float(first.cost @ direction)
    return slope + oracle.recession(direction) < -tolerances.DUAL * (tolerances.DUAL_FLOOR + abs(slope))


class LShaped(Algorithm):
    """Evaluates the recourse at a trial point, adds cuts, and chooses the next point.

    Trial points come from projections until one is feasible, and then from the stabilisation. Once an integer
    problem's relaxation is solved, they come from the integer master problem.
    """

    STORED = {
        "start": "_start",
        "x": "_trial",
        "last": "_previous_trial",
        "cuts": "_cuts",
        "feasible": "_feasible",
        "blocks": "_block_count",
        "hard": "_hard",
        "region": "_stabilisation",
        "branching": "_relaxation_solved",
        "unbounded": "_unbounded",
        "idle_rounds": "_idle_iterations",
    }

    def __init__(
        self,
        model: TwoStageModel,
        start: StartingPoint,
        oracle: RecourseOracle,
        cuts: Cuts,
        feasible: FeasibleSet,
        stabilisation_type: type[Stabilisation],
        progress: Progress,
        affordable_cuts: float,
    ) -> None:
        self._model = model
        self._first = model.first
        self._has_integers = bool(model.first.integer.any())
        self._start = start
        self._oracle = oracle
        self._feasible = feasible
        self._stabilisation_type = stabilisation_type
        self._progress = progress
        self._hard = HardScenarios(model)
        self._cuts = cuts
        self._block_count = oracle.blocks.count if oracle.blocks else 1
        self._master = MasterProblem(
            model.first,
            cuts,
            feasible,
            self._hard,
            progress,
            affordable_cuts,
            is_polyhedral=not model.second.quadratic,
        )
        has_schedule = progress.options.given().keys() & {"epsilon", "epsilon_decay"}
        self._epsilon_follows_master = solves_by_interior_point(model.second) and not has_schedule
        self._trial = np.zeros(model.first.n)
        self._previous_trial: Floats | None = None
        self._stabilisation: Stabilisation | None = None  # until a point is feasible
        self._relaxation_solved = False
        self._unbounded: Stop | None = None  # why the problem is unbounded, if it has a feasible point
        self._idle_iterations = 0  # in a row, that made no progress

    def initialise(self) -> None:
        """Begin at the start, or at the nearest point that the first stage and the known cuts allow."""
        self._trial = self._feasible.project_if_cut_off(self._start.x)

    def restore(self, state: State) -> None:
        """Make the stabilisation that the saved run had, and then restore everything."""
        saved = state["region"]
        if saved:
            self._stabilisation = self._stabilisation_at(saved["centre"], saved["value"])
        missing_in_earlier_releases = {"hard": self._hard.state(), "blocks": 1}
        super().restore(missing_in_earlier_releases | state)

    def step(self, report: StepReport) -> None:
        """Evaluate the trial point, add its cuts, update the upper bound, and solve the master problem."""
        epsilon = self._epsilon()
        rejection_test = self._estimate_if_rejected if self._may_reject_early() else None
        evaluation = self._oracle.evaluate(self._trial, epsilon, rejection_test)
        report.add(epsilon=epsilon, error=evaluation.error, **self._work_counts(evaluation))
        self._stop_if_stalled(evaluation)

        report.add(feasibility_cuts=self._feasible.add(evaluation.x, evaluation.feasibility_cuts))
        if self._stabilisation and not self._has_integers:
            self._hard.count(evaluation.feasibility_cuts)
        report.add(optimality_cuts=self._cuts.add(evaluation))
        if self._gives_upper_bound(evaluation):
            self._progress.update_incumbent(evaluation.x, self._objective(evaluation))
        self._trial = self._next_point(evaluation)

    def _epsilon(self) -> float:
        """Return the error allowed in the cuts: a share of the predicted decrease, within set limits."""
        progress = self._progress
        options = progress.options
        if not options.inexact or self._idle_iterations or self._relaxation_solved:
            return 0.0
        if self._stabilisation:
            value = self._stabilisation.value
            predicted_decrease = self._stabilisation.predicted_decrease
        else:
            value = self._start.value
            predicted_decrease = self._start.optimality_gap * progress.gap_scale(value)
        least = LEAST_EPSILON * progress.tolerance(value)
        if self._epsilon_follows_master:
            epsilon = min(
                MAX_INTERIOR_EPSILON * progress.gap_scale(value), INTERIOR_ERROR_SHARE * predicted_decrease
            )
            return max(epsilon, least)
        relative_epsilon = options.epsilon * options.epsilon_decay ** -len(progress.history)
        epsilon = min(relative_epsilon * progress.gap_scale(value), CUT_ERROR_SHARE * predicted_decrease)
        return epsilon if epsilon > least else 0.0

    def _may_reject_early(self) -> bool:
        """Return whether the trial point may be judged on part of the scenarios, against the cuts."""
        if self._stabilisation is None or not self._progress.options.inexact or self._oracle.blocks:
            return False
        if self._idle_iterations or self._relaxation_solved or self._unbounded:
            return False
        return math.isfinite(self._stabilisation.predicted_decrease)

    def _estimate_if_rejected(self, so_far: OracleResult) -> float | None:
        """Return the expected recourse that the first scenarios suggest, if it is worse than the centre's."""
        assert self._stabilisation
        if so_far.feasibility_cuts:
            return math.inf
        excess = FIRST_PASS_STRIDE * float(self._cuts.violations(so_far).sum())
        if excess > REJECTION_FACTOR * self._stabilisation.predicted_decrease > 0:
            return self._cuts.model_value(so_far.x) + excess
        return None

    def _work_counts(self, evaluation: OracleResult) -> dict[str, int]:
        """Return the counts of an iteration's work. Finding the start counts with the first iteration."""
        before = StartingPoint() if self._progress.history else self._start
        return {
            "solves": before.solves + evaluation.solves,
            "work": before.work + evaluation.work,
            "fallbacks": evaluation.fallbacks,
        }

    def _stop_if_stalled(self, evaluation: OracleResult) -> None:
        """Raise `Stop` if a subproblem failed, or if many evaluations in a row have made no progress."""
        x = evaluation.x
        if evaluation.failed is not None and not evaluation.feasibility_cuts:
            raise Stop("stalled", f"No solver could solve {self._model.scenarios.label(evaluation.failed)}.")
        value = self._first.objective(x) + evaluation.upper
        best = self._progress.incumbent.value
        if self._stabilisation and not self._relaxation_solved:
            best = self._stabilisation.value
        improvement = max(best - value, value - evaluation.error - self._master.value(x))
        idle = math.isfinite(value) and improvement < MIN_IMPROVEMENT * self._progress.tolerance(value)
        repeated = self._previous_trial is not None and np.array_equal(x, self._previous_trial)
        self._previous_trial = x
        self._idle_iterations = self._idle_iterations + 1 if idle or repeated else 0
        if self._idle_iterations > MAX_IDLE_ITERATIONS:
            raise Stop("stalled", "Rounding errors keep the bounds from meeting; try a larger tol.")

    def _is_feasible(self, evaluation: OracleResult) -> bool:
        """Return whether the point meets both stages' constraints, apart from integrality."""
        return not evaluation.feasibility_cuts and self._first.violation(evaluation.x) <= tolerances.PRIMAL

    def _gives_upper_bound(self, evaluation: OracleResult) -> bool:
        """Return whether the point is integral and feasible in all scenarios, so its cost is a bound."""
        integers = evaluation.x[self._first.integer]
        return (
            evaluation.complete
            and self._is_feasible(evaluation)
            and np.array_equal(integers, integers.round())
        )

    def _objective(self, evaluation: OracleResult) -> float:
        """Return an upper bound on the objective at the point, or an estimate if it was rejected early."""
        if not self._is_feasible(evaluation):
            return math.inf
        recourse = evaluation.upper if evaluation.estimate is None else evaluation.estimate
        return self._first.objective(evaluation.x) + recourse

    def _next_point(self, evaluation: OracleResult) -> Floats:
        """Return the next trial point. Once unboundedness is shown, all that is sought is a feasible one."""
        if evaluation.unbounded is not None:
            place = self._model.scenarios.label(evaluation.unbounded)
            if self._model.population:
                place += " of a sample"
            self._unbounded = Stop("unbounded", f"The second-stage cost has no limit in {place}.")
        if self._unbounded is None:
            if self._stabilisation is None and not self._is_feasible(evaluation):
                return self._feasible.nearest(evaluation.x, integral=False)
            try:
                trial = None if self._relaxation_solved else self._continuous_point(evaluation)
                return self._integer_point() if trial is None else trial
            except UnboundedRay as ray:
                self._unbounded = ray
        if self._gives_upper_bound(evaluation) or self._progress.incumbent.x is not None:
            raise self._unbounded
        return self._feasible.nearest(evaluation.x, integral=self._has_integers)

    def _continuous_point(self, evaluation: OracleResult) -> Floats | None:
        """Return the stabilisation's next point, or None once an integer problem's relaxation is solved."""
        if self._stabilisation is None:
            self._stabilisation = self._stabilisation_at(evaluation, self._objective(evaluation))
        else:
            self._stabilisation.update(evaluation, self._objective(evaluation))
        tolerance = self._progress.tolerance(self._stabilisation.value)
        if self._has_integers:
            scale = self._progress.gap_scale(self._stabilisation.value)
            tolerance = max(tolerance, RELAXATION_TOLERANCE * scale)
        trial = self._stabilisation.next_point(PROOF_MARGIN * tolerance)
        if trial is None:
            return None if self._has_integers else self._stabilisation.centre.x
        return np.clip(trial, self._first.lower, self._first.upper)

    def _integer_point(self) -> Floats:
        """Return the minimiser of the integer master problem, solved more exactly as the bounds close."""
        self._relaxation_solved = True
        progress = self._progress
        rough_gap = MIP_GAP_SHARE * min(progress.gap, MIP_GAP_CAP) * progress.gap_scale(progress.lower_bound)
        final_gap = MIP_TOLERANCE_SHARE * progress.tolerance(progress.lower_bound)
        solution = self._master.minimise_over_integers(gap=max(rough_gap, final_gap))
        if solution is None and progress.incumbent.x is None:
            raise self._feasible.why_empty(integral=True)
        if solution is None or self._stabilisation is None:
            raise Stop("stalled", "The integer master problem is numerically inconsistent.")
        return self._stabilisation.point_along(solution.x) if solution.unbounded else solution.x

    def _stabilisation_at(self, centre: OracleResult, value: float) -> Stabilisation:
        """Return a new stabilisation, whose centre has this evaluation and this objective value."""
        return self._stabilisation_type(
            master=self._master,
            progress=self._progress,
            is_descent_ray=partial(is_descent_ray, self._first, self._oracle),
            centre=centre,
            value=value,
            radius=self._start.radius,
        )
