"""Solves a stochastic MPCC: picks the scenarios, and prices a sampled decision on fresh ones."""

import math
from dataclasses import replace

from scenarist.master.nonlinear.recipe import recipes_for
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.nonlinear.solve import best_of_starts, result_of
from scenarist.master.run.family import Run
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.master.smpcc.pricing import RecourseAt, fresh_cost
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.core.errors import InputError
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.scenarios import Sample
from scenarist.workers.pool.opening import one_pool

SAMPLES = 4096


def solve_smpcc(problem: StochasticMPCC, run: Run) -> NonlinearResult:
    """Find a local optimum over the scenarios. If they are a sample, estimate its cost on fresh ones."""
    options = run.options
    if (step := recipes_for(options, True)[0].step).startswith("cg-"):
        raise InputError(f"step: {step} gives no Schur complements; for scenarios use sparse or dense")
    model, sense = problem.numerical_model, -1.0 if problem.maximize else 1.0
    asked, options = options.samples, replace(options, tol=options.tol or EXACT_TOL)
    options = sampled_if_needed(model.scenarios, options, SAMPLES)
    model = replace(model, scenarios=chosen_scenarios(model.scenarios, options))
    progress = run.with_options(options).progress(
        sense, "stochastic MPCC", problem.numerical_model, model.scenarios if options.samples else None
    )
    with one_pool():
        best, optima = best_of_starts(ScenarioSolver(model, sense), progress)
        outcomes = RecourseAt(model, best.x, problem.y_names, sense, options)
        result = result_of(problem, best, progress, model.scenarios, local_optima=optima, outcomes=outcomes)
        if not isinstance(model.scenarios, Sample):
            return result
        if result.status == "solved":
            result = _priced(result, *fresh_cost(model, best.x, progress), sense, bool(asked))
    return replace(_unbounded(result) if result.interval is None else result, seconds=progress.seconds)


def _unbounded(result: NonlinearResult) -> NonlinearResult:
    """A sample's own objective bounds nothing."""
    return replace(result, lower_bound=-math.inf, upper_bound=math.inf)


def _priced(
    result: NonlinearResult, cost: Estimate | Stop, size: int, sense: float, asked: bool
) -> NonlinearResult:
    """Without an interval, the run counts as solved only if the user `asked` for a sample."""
    if isinstance(cost, Stop):
        limited = cost.status in CUT_SHORT
        reason = (
            "the run ended first"
            if limited
            else f"some of {size:,} fresh ones had no recourse that could be found"
        )
        message = f"{result.message} The decision has no interval, since {reason}."
        return replace(
            result, message=message, status=cost.status if limited else "solved" if asked else "stalled"
        )
    low, high = sorted((sense * cost.lower, sense * cost.upper))
    message = (
        f"{result.message} The interval is for this decision's objective, from {size:,} fresh ones. It gives "
        f"{'an upper' if sense > 0 else 'a lower'} bound only: another decision may do better."
    )
    return replace(
        result,
        certificate="statistical",
        message=message,
        objective=sense * cost.mean + 0.0,
        interval=(low, high),
        lower_bound=-math.inf if sense > 0 else low,
        upper_bound=high if sense > 0 else math.inf,
    )
