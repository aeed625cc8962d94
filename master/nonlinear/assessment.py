"""Assesses a point by the optimality conditions of the original problem, whatever method found it."""

import math
from typing import NamedTuple

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.result import Stationarity
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.workers.nonlinear.conditions import KktReport, check_conditions
from scenarist.workers.nonlinear.curvature import check_inertia
from scenarist.workers.nonlinear.decrement import actual_decrease, newton_decrement
from scenarist.workers.nonlinear.stationarity import MAX_JOINT_MOVE, objective_size

SURELY_SMALL = 1e-3  # of the tolerance: a first-order decrease that needs no Newton decrement to pass
PROBED_DECREASE = 2.0  # times the tolerance: the decrease that is looked for in the functions' values
MAX_PREDICTION_ERROR = 0.25  # relative, in a decrease that the functions' values confirm


@storable("Verdict", "objective violation feasible residual stationarity second_order descends size")
class Assessment(NamedTuple):
    """What is known about a point."""

    objective: float  # of the minimisation, unscaled
    violation: float  # the largest, in the user's units
    feasible: bool
    residual: float  # the largest relative error in the KKT conditions
    stationarity: Stationarity
    second_order: bool | None = None  # whether the necessary conditions hold; None if untested or undecided
    may_descend: bool = False  # whether some branch of the pairs may still have a descent direction
    objective_size: float = 1.0  # its absolute value, or where that is zero the size of its changes nearby


def assess_first_order(system: BlockSystem, tol: float) -> Assessment:
    """Check the KKT conditions at the iterate. The blocks keep the details, for the tests that may follow."""
    objective_unit = system.first_stage.form.scales.objective_unit
    size = system.apply(objective_size).reference(tol, objective_unit)
    report = system.apply_upward(check_conditions, tol, size)
    errors = (report.max_scaled_violation, report.max_stationarity, report.duality_gap / size)
    residual = max(errors) if math.isfinite(sum(errors) + abs(report.objective)) else math.inf
    if residual <= tol:
        residual = max(residual, _possible_decrease(system, report, tol * size) / size)
    stationarity = "none" if residual > tol else _stationarity_class(report)
    return Assessment(
        objective=report.objective,
        violation=report.max_violation,
        feasible=report.max_scaled_violation <= tol and math.isfinite(report.objective),
        residual=residual,
        stationarity=stationarity,
        may_descend=stationarity != "strong",
        objective_size=size,
    )


def _possible_decrease(system: BlockSystem, report: KktReport, allowed: float) -> float:
    """Return how far the objective may still decrease, beyond what rounding and the tolerance explain."""
    linear = report.linear_decrease
    depends_on_rounding = linear - report.tolerated_decrease > allowed
    if linear - report.excused_decrease <= SURELY_SMALL * allowed and not depends_on_rounding:
        return linear - report.excused_decrease

    decrement = system.apply_upward(newton_decrement).decrease
    unexplained = min(linear, decrement) - report.excused_decrease
    if unexplained <= allowed and depends_on_rounding:
        probed = PROBED_DECREASE * allowed + report.tolerated_decrease
        if _decreases_as_predicted(system, decrement, probed):
            return probed
    return unexplained


def _decreases_as_predicted(system: BlockSystem, decrement: float, decrease: float) -> bool:
    """Return whether the functions' values confirm such a decrease, and twice it, along the decrement's step.

    A slope that is only rounding error predicts nothing. One along a flat valley does, however small it is
    beside the valley's walls.
    """
    if not decrement > 0:
        return False
    for predicted in (decrease, 2 * decrease):
        actual = system.expand(actual_decrease, predicted / (2 * decrement))
        confirmed = abs(actual.decrease - predicted) <= MAX_PREDICTION_ERROR * predicted
        if not (confirmed and actual.max_move <= MAX_JOINT_MOVE):
            return False
    return True


def _stationarity_class(report: KktReport) -> Stationarity:
    """Return the strongest kind of MPCC stationarity that the multipliers at hand show."""
    if report.not_c:
        return "weak"
    if report.not_m:
        return "C"
    return "M" if report.not_strong else "strong"


def with_second_order_test(system: BlockSystem, assessment: Assessment) -> Assessment:
    """Return the last first-order assessment, with the test of the second-order necessary conditions.

    The critical cone lies between two subspaces. No negative curvature on the larger one proves those
    conditions, and negative curvature on the smaller one refutes them.
    """

    def has_negative_curvature(fix_weakly_active: bool) -> bool:
        return system.apply_upward(check_inertia, fix_weakly_active).indefinite > 0

    if not has_negative_curvature(fix_weakly_active=False):
        return assessment._replace(second_order=True)
    if has_negative_curvature(fix_weakly_active=True):
        return assessment._replace(second_order=False)
    return assessment._replace(second_order=None)


def with_branch_test(system: BlockSystem, assessment: Assessment, tol: float, seconds: float) -> Assessment:
    """Return the last first-order assessment, with descent ruled out if no block has any on its branches."""
    if not assessment.may_descend:
        return assessment
    from scenarist.workers.nonlinear.branches import search_each_block

    counts = system.apply(search_each_block, tol, seconds)
    if counts.may_descend:
        return assessment
    return assessment._replace(stationarity="M" if counts.not_strong else "strong", may_descend=False)
