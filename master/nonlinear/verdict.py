"""What is known about a point, from checks on the original problem."""

from typing import NamedTuple

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.result import Stationarity
from scenarist.master.nonlinear.system import System
from scenarist.workers.nonlinear import conditions, stationarity
from scenarist.workers.nonlinear.decrement import newton_decrement, probe

SURELY_SMALL = 1e-3  # of the tolerance
PROBED_FALL = 2.0  # times the tolerance


@storable("Verdict", "objective violation feasible residual stationarity second_order descends size")
class Verdict(NamedTuple):
    objective: float  # unscaled, of the minimisation
    violation: float
    feasible: bool
    residual: float
    stationarity: Stationarity
    second_order: bool | None = None  # None if it was not tested, or the test is undecided
    descends: bool = False  # whether some branch of the pairs may still have a descent direction
    size: float = 1.0  # of the objective, or where that is zero of its changes nearby


def objective_size(system: System, tol: float) -> float:
    """Return the size to which errors in the objective are relative, in the user's units."""
    return system.each(stationarity.objective_size).against(tol, system.root.form.scales.objective_unit)


def examine(system: System, tol: float) -> Verdict:
    """The first-order conditions."""
    size = objective_size(system, tol)
    report = system.upward(conditions.check, tol, size)
    errors = report.max_infeasibility, report.max_stationarity, report.gap / size
    residual = max(errors) if sum(errors) + abs(report.objective) < float("inf") else float("inf")
    if residual <= tol:
        residual = max(residual, _possible_fall(system, report, tol * size) / size)
    kind: Stationarity = "none" if residual > tol else _class_of(report)
    feasible = report.max_infeasibility <= tol and abs(report.objective) < float("inf")
    return Verdict(
        report.objective,
        report.max_violation,
        feasible,
        residual,
        kind,
        None,
        kind != "strong",
        size,
    )


def _possible_fall(system: System, report: conditions.Report, allowed: float) -> float:
    """Return how far the objective may still fall, beyond what rounding and the tolerance explain."""
    fall = report.first_order_fall
    rounding_decides = fall - report.tolerated_fall > allowed
    if fall - report.excused_fall <= SURELY_SMALL * allowed and not rounding_decides:
        return fall - report.excused_fall
    decrement = system.upward(newton_decrement).fall
    unexplained = min(fall, decrement) - report.excused_fall
    shown = PROBED_FALL * allowed + report.tolerated_fall
    if unexplained <= allowed and rounding_decides and _falls_as_promised(system, decrement, shown):
        return shown
    return unexplained


def _falls_as_promised(system: System, decrement: float, fall: float) -> bool:
    """Return whether the functions' values bear out such a fall along the decrement's step.

    A slope that is only rounding error predicts nothing. One along a flat valley does, however small it is
    beside the valley's walls.
    """
    if not decrement > 0:
        return False
    for promised in (fall, 2 * fall):
        found = system.expand(probe, promised / (2 * decrement))
        if not (found.max_move <= stationarity.REACH and abs(found.fall - promised) <= promised / 4):
            return False
    return True


def _class_of(report: conditions.Report) -> Stationarity:
    if report.not_c:
        return "weak"
    if report.not_m:
        return "C"
    return "M" if report.not_strong else "strong"


def with_curvature(system: System, verdict: Verdict) -> Verdict:
    """After `examine`. The critical cone lies between two subspaces: curvature on the larger one proves the
    second-order necessary conditions, and negative curvature on the smaller one refutes them."""
    if not system.upward(conditions.check_curvature, False).indefinite:
        return verdict._replace(second_order=True)
    refuted = system.upward(conditions.check_curvature, True).indefinite
    return verdict._replace(second_order=False if refuted else None)


def with_branches(system: System, verdict: Verdict, tol: float, seconds: float) -> Verdict:
    """After `examine`. Tries to rule out descent block by block, where the multipliers at hand do not."""
    if not verdict.descends:
        return verdict
    from scenarist.workers.nonlinear.branches import search_blocks

    doubts = system.each(search_blocks, tol, seconds)
    return (
        verdict
        if doubts.may_descend
        else verdict._replace(stationarity="M" if doubts.not_strong else "strong", descends=False)
    )
