"""Solves a deterministic nonlinear program or MPCC, and reports in the user's terms."""

import math
from typing import Any

from scenarist.master.nonlinear.attempt import Outcome, unexamined
from scenarist.master.nonlinear.infeasibility import explanation
from scenarist.master.nonlinear.local import LocalSolver, differentiate_in_time
from scenarist.master.nonlinear.multistart import Multistart, Solver, distinct_optima
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.run.family import Run
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Certificate
from scenarist.master.run.stopping import Stop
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
        return result_of(problem, unexamined(stop, model.start, model.m), progress, None)
    best, optima = best_of_starts(LocalSolver(model, problem.kinks, sense), progress)
    return result_of(problem, best, progress, None, local_optima=optima)


def best_of_starts(solver: Solver, progress: Progress) -> tuple[Outcome, tuple[tuple[float, int], ...]]:
    """And the distinct optima."""
    if (progress.options.starts or 1) == 1:
        outcomes = [best := solver.solve(solver.model.start, progress)]
    else:
        search = Multistart(solver, progress, progress.options.starts or 1)
        best, outcomes = search.run(), search.outcomes
    return best, distinct_optima(outcomes, progress.tol, solver.sense)


def result_of(
    problem: MPCC | StochasticMPCC,
    outcome: Outcome,
    progress: Progress,
    scenarios: Scenarios | None,
    **facts: Any,
) -> NonlinearResult:
    stop, verdict, sense = outcome.stop, outcome.verdict, -1.0 if problem.maximize else 1.0
    value = -math.inf if stop.status == "unbounded" else verdict.objective if verdict.feasible else math.inf
    lower, upper = sorted((-sense * math.inf, sense * value + 0.0))
    certificate: Certificate = "feasible" if verdict.feasible else "none"
    if verdict.stationarity != "none":
        certificate = "second_order" if verdict.second_order and not verdict.descends else "stationary"
    remark = explanation(problem, outcome.breaches, scenarios) if stop.status == "infeasible" else ""
    return NonlinearResult(
        **progress.run_fields(stop, scenarios, remark),
        certificate=certificate,
        method="interior" if progress.options.method == "auto" else progress.options.method,
        objective=sense * value + 0.0 if math.isfinite(value) else None,
        lower_bound=lower,
        upper_bound=upper,
        x=outcome.x[: len(problem.x_names)] + 0.0,
        x_names=problem.x_names,
        residual=verdict.residual,
        violation=verdict.violation,
        stationarity=verdict.stationarity,
        second_order=verdict.second_order,
        multipliers=-sense * outcome.multipliers[: len(problem.constraint_names)] + 0.0,
        constraint_names=problem.constraint_names,
        bound_multipliers=sense * outcome.bound_multipliers[:, : len(problem.x_names)] + 0.0,
        **facts,
    )
