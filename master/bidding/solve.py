"""Solves a bidding problem: picks the scenarios, searches, and reports what the bids lead to."""

import math

import numpy as np

from scenarist.master.bidding.outcomes import FRESH, cleared, fresh_sample
from scenarist.master.bidding.sampled import search_by_sampling
from scenarist.master.run.family import Run
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.master.run.options import EXACT_TOL, QUANTILES, STATISTICAL_TOL
from scenarist.master.run.result import Certificate, Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.bidding.auction import Clearing
from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.tables.writing import Tables
from scenarist.problems.uncertainty.scenarios import is_enumerated

OPTIMISTIC = " A tie with a rival's bid goes to the firm (optimistic); in practice, bid just below."


def solve_bidding(problem: Bidding, run: Run) -> Result:
    """Find the best bids, and report the prices and profits that they lead to."""
    model = problem.numerical_model
    law = not run.options.samples and not is_enumerated(model.scenarios)
    run = run.with_default_tol(STATISTICAL_TOL if law else EXACT_TOL)
    options = run.options
    scenarios = fresh_sample(model, options, FRESH) if law else chosen_scenarios(model.scenarios, options)
    progress = run.progress(-1.0, "bidding", model, scenarios)
    stop = Stop("interrupted")
    try:
        search_by_sampling(model, progress) if law else run.method.build(model.auctions(scenarios), progress)
    except STOPPING_EXCEPTIONS as ending:
        stop = Stop.from_exception(ending)
    best, outcomes, tables = progress.incumbent, None, Tables()
    certificate: Certificate = "none"
    if best.x is not None:
        local: Certificate = "stationary" if stop.status == "solved" else "feasible"
        certificate = "statistical" if law else "global" if progress.gap_is_closed else local
        if best.findings and best.findings.samples > FRESH:  # `recourse(k)` takes any k below `scenarios`
            scenarios = fresh_sample(model, options, best.findings.samples)
        clearing, probabilities = cleared(model, scenarios, best.x)
        headers = "objective", "price", *problem.x_names
        outcomes = ListedOutcomes(scenarios, headers, np.column_stack(clearing), 2, clearing.profit)
        tables = _tables(problem, best.x, clearing, probabilities)
    return Result(
        **progress.run_fields(stop, None if law else scenarios, OPTIMISTIC),
        **progress.bound_fields(),
        certificate=certificate,
        method="merit-order",
        x=best.x,
        x_names=problem.x_names,
        outcomes=outcomes,
        tables=tables,
    )


def _tables(problem: Bidding, bids: Floats, clearing: Clearing, probabilities: Floats) -> Tables:
    cost = problem.numerical_model.cost
    profits = probabilities @ ((clearing.price[:, None] - cost) * clearing.output)
    units = np.column_stack([cost, bids, probabilities @ clearing.output, profits]).tolist()
    tables: Tables = {"units": [], "distribution": []}
    for name, figures in zip(problem.x_names, units, strict=True):
        tables["units"].append(
            {"unit": name} | dict(zip(("cost", "bid", "output", "profit"), figures, strict=True))
        )
    for name, values in (("profit", clearing.profit), ("price", clearing.price)):
        mean, levels = float(probabilities @ values), (0, *QUANTILES, 1)
        deviation = math.sqrt(probabilities @ (values - mean) ** 2)
        quantiles = zip(levels, quantiles_of(values, probabilities, levels), strict=True)
        tables["distribution"].append(
            {
                "of": name,
                "mean": mean,
                "deviation": deviation,
                **{f"{level:.0%}": own for level, own in quantiles},
            }
        )
    return tables
