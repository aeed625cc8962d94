"""Solves a deterministic nonlinear program or MPCC, and reports in the user's terms."""

import math

from scenarist.master.nonlinear.assessment import Assessment
from scenarist.master.nonlinear.attempt import Outcome, unassessed_outcome
from scenarist.master.nonlinear.formulation import differentiate_in_time
from scenarist.master.nonlinear.infeasibility import describe_violation, violations_sentence
from scenarist.master.nonlinear.local import LocalSolver
from scenarist.master.nonlinear.multistart import LocalOptima, Multistart, Solver, distinct_optima
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.run.family import Run
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Certificate
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import without_negative_zero
from scenarist.problems.nonlinear.problem import MPCC
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.scenarios import Scenarios


def solve_mpcc(problem: MPCC, run: Run) -> NonlinearResult:
    """Find a local optimum, from the problem's own start and from any further ones that are asked for."""
    model = problem.numerical_model
    sense = -1.0 if problem.maximize else 1.0
    progress = run.with_default_tol(EXACT_TOL).progress(sense, "MPCC", model)
    try:
        if problem.crossed_bounds:
            raise Stop("infeasible", problem.crossed_bounds)
        differentiate_in_time(model, progress)
    except Stop as stop:
        return result_of(problem, unassessed_outcome(stop, model.start, model.m), progress)
    best, local_optima = solve_from_starts(LocalSolver(model, problem.kinks, sense), progress)
    violated = violations_sentence(
        [describe_violation(violation, problem.constraint_names) for violation in best.violations]
    )
    return result_of(problem, best, progress, local_optima, violated)


def solve_from_starts(solver: Solver, progress: Progress) -> tuple[Outcome, LocalOptima]:
    """Solve from as many starts as the options ask for. Return the best outcome and the distinct optima."""
    starts = progress.options.starts or 1
    if starts == 1:
        best = solver.solve(solver.model.start, progress)
        outcomes = [best]
    else:
        multistart = Multistart(solver, progress, starts)
        best = multistart.run()
        outcomes = multistart.outcomes
    return best, distinct_optima(outcomes, progress.tol, solver.objective_unit)


def result_of(
    problem: MPCC | StochasticMPCC,
    outcome: Outcome,
    progress: Progress,
    local_optima: LocalOptima = (),
    violated: str = "",
    scenarios: Scenarios | None = None,
) -> NonlinearResult:
    """Return an outcome in the user's terms. If it is infeasible, `violated` is added to its message."""
    stop = outcome.stop
    assessment = outcome.assessment
    sense = -1.0 if problem.maximize else 1.0
    variables = len(problem.x_names)  # the model may have more, for its kinks and norms
    objective = without_negative_zero(sense * _upper_bound(outcome))
    lower, upper = sorted((-sense * math.inf, objective))
    return NonlinearResult(
        **progress.run_fields(stop, scenarios, violated if stop.status == "infeasible" else ""),
        certificate=_certificate(assessment),
        method="interior" if progress.options.method == "auto" else progress.options.method,
        objective=objective if math.isfinite(objective) else None,
        lower_bound=lower,
        upper_bound=upper,
        x=without_negative_zero(outcome.x[:variables]),
        x_names=problem.x_names,
        residual=assessment.residual,
        violation=assessment.violation,
        stationarity=assessment.stationarity,
        second_order=assessment.second_order,
        multipliers=without_negative_zero(-sense * outcome.multipliers[: len(problem.constraint_names)]),
        constraint_names=problem.constraint_names,
        bound_multipliers=without_negative_zero(sense * outcome.bound_multipliers[:, :variables]),
        local_optima=local_optima,
    )


def _upper_bound(outcome: Outcome) -> float:
    """Return the bound that an outcome gives on the optimum of the minimisation."""
    if outcome.stop.status == "unbounded":
        return -math.inf
    return outcome.assessment.objective if outcome.assessment.feasible else math.inf


def _certificate(assessment: Assessment) -> Certificate:
    """Return the strongest claim that the checks of a point support."""
    if assessment.stationarity == "none":
        return "feasible" if assessment.feasible else "none"
    if assessment.second_order and not assessment.may_descend:
        return "second_order"
    return "stationary"
