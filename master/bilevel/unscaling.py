"""The result of a bilevel program in the user's units and names, from what the search found."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scenarist.master.bilevel.local import BilevelSolver, follower_gap_of
from scenarist.master.bilevel.result import BilevelResult, LocalSolution
from scenarist.master.bilevel.scaling import BilevelUnits
from scenarist.master.bilevel.search import LocalOptimum, SearchResult
from scenarist.master.nonlinear.infeasibility import violations_sentence
from scenarist.master.nonlinear.loop import NEAR_OVERFLOW, UNBOUNDED_MESSAGE
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Certificate
from scenarist.master.run.stopping import Stop
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.nonlinear.evaluator import BatchedFunction
from scenarist.workers.nonlinear.violations import MAX_LISTED_VIOLATIONS

OPTIMISTIC = " Among equally good responses, the follower takes the one best for the leader (optimistic)."

_NO_SOLUTION: dict[str, Any] = {"y": None, "follower_objective": None, "follower_gap": None}


def user_result(
    problem: Bilevel, found: SearchResult, solver: BilevelSolver, units: BilevelUnits, progress: Progress
) -> BilevelResult:
    """Return the result of a search on the solver's model, which is the problem scaled by these units."""
    model = solver.model
    stop, assessment = found.best.stop, found.best.assessment
    if assessment.feasible and assessment.objective * units.objective < -NEAR_OVERFLOW:
        stop = Stop("unbounded", UNBOUNDED_MESSAGE)
    has_solution = assessment.feasible and stop.status != "unbounded"
    value = assessment.objective if has_solution else math.inf
    if stop.status == "unbounded":
        value = -math.inf
    scale = progress.objective_scale
    bound = min(found.lower_bound, value)
    lower, upper = sorted([without_negative_zero(scale * bound), without_negative_zero(scale * value)])

    scenarios = model.scenarios if model.n_xi else None
    remark = OPTIMISTIC
    if stop.status == "infeasible" and not problem.crossed_bounds:
        points = without_negative_zero(model.as_points(found.best.x) * units.variables)
        remark = violations_sentence(_worst_violations(problem, scenarios, points, progress.tol)) + remark
    solution_fields = _solution_fields(problem, found, solver, units, scale) if has_solution else _NO_SOLUTION
    return BilevelResult(
        **progress.run_fields(stop, scenarios, remark),
        **solution_fields,
        certificate=_certificate(found, has_solution),
        method=_method_name(found, progress.options.method),
        lower_bound=lower,
        upper_bound=upper,
        x_names=problem.x_names,
        y_names=problem.y_names,
        local_solutions=tuple(
            _local_solution(optimum, solver, units, scale) for optimum in found.local_optima
        ),
    )


def _certificate(found: SearchResult, has_solution: bool) -> Certificate:
    """Return the strongest claim that can be made of the best point."""
    assessment = found.best.assessment
    if found.is_global:
        return "global"
    if not has_solution:
        return "none"
    if assessment.stationarity == "none" or assessment.may_descend:
        return "feasible"
    return "second_order" if assessment.second_order else "stationary"


def _method_name(found: SearchResult, chosen: str) -> str:
    """Return the method that gave the answer, which for "auto" is one of those that it combines."""
    if found.is_global:
        return "branch-and-bound"
    return "interior" if chosen == "auto" else chosen


def _solution_fields(
    problem: Bilevel, found: SearchResult, solver: BilevelSolver, units: BilevelUnits, objective_scale: float
) -> dict[str, Any]:
    """Return the fields of a result that describe its best point, which is feasible."""
    model, verifier, best = solver.model, solver.verifier, found.best
    scaled_points = model.as_points(best.x)
    points = without_negative_zero(scaled_points * units.variables)
    x, responses = points[0, : model.nx], points[:, model.nx :]
    leader_values = objective_scale * verifier.leader_values(scaled_points)
    follower_values = verifier.follower_values(scaled_points)[0] * (-1 if problem.follower_maximize else 1)
    table = without_negative_zero(np.column_stack([leader_values, follower_values, responses]))
    headers = ("objective", "follower_objective", *problem.y_names)
    _, probabilities = model.scenario_data()
    value = best.assessment.objective
    optimality_gap = max(value - found.lower_bound, 0.0)
    return {
        "x": x,
        "y": responses[0] if len(responses) == 1 else None,
        "objective": without_negative_zero(objective_scale * value),
        "gap": optimality_gap / max(abs(value), 1.0),
        "optimality_gap": optimality_gap * units.objective,
        "residual": best.assessment.violation,
        "follower_objective": without_negative_zero(float(probabilities @ follower_values)),
        "follower_gap": follower_gap_of(best),
        "outcomes": ListedOutcomes(
            model.scenarios, headers, table, first_recourse_column=2, objectives=table[:, 0]
        ),
    }


def _local_solution(
    optimum: LocalOptimum, solver: BilevelSolver, units: BilevelUnits, objective_scale: float
) -> LocalSolution:
    """Return a local optimum in the user's units."""
    outcome, starts = optimum
    nx = solver.model.nx
    y = None
    if len(solver.model.scenarios) == 1:
        y = without_negative_zero(outcome.x[nx:] * units.variables[nx:])
    return LocalSolution(
        objective=without_negative_zero(objective_scale * outcome.assessment.objective),
        x=without_negative_zero(outcome.x[:nx] * units.variables[:nx]),
        y=y,
        starts=starts,
    )


def _worst_violations(problem: Bilevel, scenarios: Scenarios | None, points: Floats, tol: float) -> list[str]:
    """Return words for the constraints that these points, a row for each scenario, violate by most."""
    model = problem.numerical_model
    if scenarios is not None:
        model = replace(model, scenarios=scenarios)
    xi, _ = model.scenario_data()
    by_level = []
    for level in (model.leader, *model.followers):
        _, g, h = BatchedFunction(level.function)(points, xi)
        by_level += [g, np.abs(h)]
    violations = np.nan_to_num(np.hstack(by_level))
    worst = violations.max(axis=0)
    count = min(MAX_LISTED_VIOLATIONS, int((worst > tol).sum()))
    phrases = []
    for row in np.argsort(-worst, kind="stable")[:count]:
        place = "" if scenarios is None else f" in {scenarios.label(int(violations[:, row].argmax()))}"
        phrases.append(f"{problem.level_row_names[row]} by {worst[row]:.3g}{place}")
    return phrases
