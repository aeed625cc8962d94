"""Solves a stochastic MPCC on its scenarios, or on a sample with an out-of-sample evaluation."""

import math
from dataclasses import replace

from scenarist.master.nonlinear.presets import presets_for
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.nonlinear.solve import result_of, solve_from_starts
from scenarist.master.run.family import Run
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.result import Status
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.master.smpcc.evaluation import RecourseOutcomes, evaluation_sample, out_of_sample_cost
from scenarist.master.smpcc.infeasibility import explain_violations
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.core.arrays import without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.scenarios import Sample
from scenarist.workers.pool.opening import shared_pool

DEFAULT_SAMPLES = 4096  # for a distribution with too many outcomes to enumerate


def solve_smpcc(problem: StochasticMPCC, run: Run) -> NonlinearResult:
    """Find a local optimum over the scenarios. If they are a sample, estimate its cost on fresh ones."""
    preset = presets_for(run.options, paired=True)[0]
    if preset.inexact:
        raise InputError(f"step: {preset.step} gives no Schur complements; for scenarios use sparse or dense")
    given = problem.numerical_model
    sense = -1.0 if problem.maximize else 1.0
    options = replace(run.options, tol=run.options.tol or EXACT_TOL)
    options = sampled_if_needed(given.scenarios, options, DEFAULT_SAMPLES)
    scenarios = chosen_scenarios(given.scenarios, options)
    model = replace(given, scenarios=scenarios)
    progress = run.with_options(options).progress(
        sense, "stochastic MPCC", given, scenarios if options.samples else None
    )

    with shared_pool():
        best, local_optima = solve_from_starts(ScenarioSolver(model, sense), progress)
        violated = explain_violations(problem, best.violations, scenarios)
        result = result_of(problem, best, progress, local_optima, violated, scenarios)
        result = replace(result, outcomes=RecourseOutcomes(model, best.x, problem.y_names, sense, options))
        if not isinstance(scenarios, Sample):
            return result

        # A sample's optimum bounds nothing.
        result = replace(result, lower_bound=-math.inf, upper_bound=math.inf)
        if result.status == "solved":
            sample = evaluation_sample(scenarios)
            cost = out_of_sample_cost(model, best.x, sample, progress)
            if isinstance(cost, Stop):
                result = _without_interval(
                    result, cost, len(sample), sample_requested=bool(run.options.samples)
                )
            else:
                result = _with_interval(result, cost, len(sample), sense)
    return replace(result, seconds=progress.seconds)


def _with_interval(
    result: NonlinearResult, cost: Estimate, sample_size: int, sense: float
) -> NonlinearResult:
    """Return the result with the decision's out-of-sample objective, which bounds the optimum on one side."""
    low, high = sorted((sense * cost.lower, sense * cost.upper))
    minimises = sense > 0
    message = (
        f"{result.message} The interval is for this decision's objective, from {sample_size:,} fresh ones. "
        f"It gives {'an upper' if minimises else 'a lower'} bound only: another decision may do better."
    )
    return replace(
        result,
        certificate="statistical",
        message=message,
        objective=without_negative_zero(sense * cost.mean),
        interval=(low, high),
        lower_bound=-math.inf if minimises else low,
        upper_bound=high if minimises else math.inf,
    )


def _without_interval(
    result: NonlinearResult, stop: Stop, sample_size: int, sample_requested: bool
) -> NonlinearResult:
    """Return the result after a failed evaluation. It stays solved only if the user asked for a sample."""
    status: Status
    if stop.status in CUT_SHORT:
        status = stop.status
        reason = "the run ended first"
    else:
        status = "solved" if sample_requested else "stalled"
        reason = f"some of {sample_size:,} fresh ones had no recourse that could be found"
    message = f"{result.message} The decision has no interval, since {reason}."
    return replace(result, status=status, message=message)
