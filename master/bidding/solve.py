"""Solves a bidding problem: picks the scenarios, searches, and reports what the bids lead to."""

import math
from typing import Any

import numpy as np

from scenarist.master.bidding.sampled import search_bids_by_sampling
from scenarist.master.bidding.simulation import DEFAULT_SAMPLES, clear_auctions, fresh_sample
from scenarist.master.run.family import Run
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.master.run.options import EXACT_TOL, QUANTILES, STATISTICAL_TOL
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Certificate, Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.bidding.auction import Clearing
from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.tables.writing import Tables
from scenarist.problems.uncertainty.scenarios import Scenarios, is_enumerated

OPTIMISTIC_TIES = " A tie with a rival's bid goes to the firm (optimistic); in practice, bid just below."


def solve_bidding(problem: Bidding, run: Run) -> Result:
    """Find the best bids, and report the prices and profits that they lead to."""
    model = problem.numerical_model
    is_statistical = not run.options.samples and not is_enumerated(model.scenarios)
    run = run.with_default_tol(STATISTICAL_TOL if is_statistical else EXACT_TOL)
    scenarios: Scenarios  # on which the result reports
    if is_statistical:
        scenarios = fresh_sample(model, run.options, DEFAULT_SAMPLES)
    else:
        scenarios = chosen_scenarios(model.scenarios, run.options)
    progress = run.progress(-1.0, "bidding", model, scenarios)

    stop = Stop("interrupted")
    try:
        if is_statistical:
            search_bids_by_sampling(model, progress)
        else:
            run.method.build(model.auctions(scenarios), progress)
    except STOPPING_EXCEPTIONS as ending:
        stop = Stop.from_exception(ending)

    best = progress.incumbent
    if best.findings and best.findings.samples > DEFAULT_SAMPLES:
        # `result.recourse(k)` must take any k below `result.scenarios`.
        scenarios = fresh_sample(model, run.options, best.findings.samples)
    outcome_fields = {} if best.x is None else _outcome_fields(problem, scenarios, best.x)
    return Result(
        **progress.run_fields(stop, None if is_statistical else scenarios, OPTIMISTIC_TIES),
        **progress.bound_fields(),
        **outcome_fields,
        certificate=_certificate(progress, stop, is_statistical),
        method="merit-order",
        x=best.x,
        x_names=problem.x_names,
    )


def _certificate(progress: Progress, stop: Stop, is_statistical: bool) -> Certificate:
    """Return what is known of the best bids."""
    if progress.incumbent.x is None:
        return "none"
    if is_statistical:
        return "statistical"
    if progress.gap_is_closed:
        return "global"
    return "stationary" if stop.status == "solved" else "feasible"


def _outcome_fields(problem: Bidding, scenarios: Scenarios, bids: Floats) -> dict[str, Any]:
    """Return the fields of a result that say what some bids lead to: its outcomes and its tables."""
    clearing, probabilities = clear_auctions(problem.numerical_model, scenarios, bids)
    leading_names = ("objective", "price")
    outcomes = ListedOutcomes(
        scenarios,
        names=(*leading_names, *problem.x_names),
        values=np.column_stack([clearing.profit, clearing.price, clearing.output]),
        first_recourse_column=len(leading_names),
        objectives=clearing.profit,
    )
    tables: Tables = {
        "units": _unit_rows(problem, bids, clearing, probabilities),
        "distribution": [
            _distribution_row("profit", clearing.profit, probabilities),
            _distribution_row("price", clearing.price, probabilities),
        ],
    }
    return {"outcomes": outcomes, "tables": tables}


def _unit_rows(
    problem: Bidding, bids: Floats, clearing: Clearing, probabilities: Floats
) -> list[dict[str, Any]]:
    """Return each unit's cost and bid, and its expected output and profit."""
    cost = problem.numerical_model.cost
    output = probabilities @ clearing.output
    profit = probabilities @ ((clearing.price[:, None] - cost) * clearing.output)
    return [
        {
            "unit": name,
            "cost": float(cost[unit]),
            "bid": float(bids[unit]),
            "output": float(output[unit]),
            "profit": float(profit[unit]),
        }
        for unit, name in enumerate(problem.x_names)
    ]


def _distribution_row(name: str, values: Floats, probabilities: Floats) -> dict[str, Any]:
    """Return the mean, the standard deviation, the extremes and the quantiles of a quantity."""
    mean = float(probabilities @ values)
    row = {"of": name, "mean": mean, "deviation": math.sqrt(probabilities @ (values - mean) ** 2)}
    levels = (0, *QUANTILES, 1)
    for level, quantile in zip(levels, quantiles_of(values, probabilities, levels), strict=True):
        row[f"{level:.0%}"] = quantile
    return row
