"""Stochastic MPCCs: growth with the scenarios, Ipopt on the extensive form, workers and KKT sampling."""

from dataclasses import replace
from statistics import geometric_mean
from typing import Any

import casadi
import numpy as np

import scenarist as sc
from benchmarks.ipopt import solve_with_ipopt
from benchmarks.measure import duration, median, one_core, row
from scenarist.master.run.options import SUBSETS
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel, Pairs, values_function
from scenarist.problems.smpcc.generators import PlantedSqpcc, planted_sqpcc, stackelberg
from scenarist.problems.smpcc.model import StochasticModel

PEER_CAP = 200.0


def solved(problem: sc.StochasticMPCC, **options: Any) -> sc.Result:
    assert problem.numerical_model.second.derivatives
    result = sc.solve(problem, **{"workers": 0} | options)
    assert result.status == "solved" and result.residual is not None and result.residual <= 1e-6, (
        result.message
    )
    return result


def scaling() -> None:
    solved(planted_sqpcc(300).problem())
    row("Scenarios", "Iterations, three seeds", "Largest residual", "Median time", "Growth", header=True)
    before = None
    with one_core():
        for count in (10, 100, 1000, 10_000, 100_000):
            results = [solved(planted_sqpcc(count, seed=seed).problem()) for seed in range(3)]
            seconds, residual = median(results).seconds, max(result.residual or 0 for result in results)
            counts = ", ".join(str(result.iterations) for result in results)
            row(
                f"{count:,}",
                counts,
                f"{residual:.0e}",
                duration(seconds),
                f"{seconds / before:.1f}×" if before else "",
            )
            before = seconds


def extensive(model: StochasticModel) -> NonlinearModel:
    """The objective is the mean times the number of scenarios, which suits Ipopt's barrier."""
    first, second, count = model.first, model.second, len(model.scenarios)
    xi, weights = model.scenarios.block(0, count)
    n, own = first.n, second.n - second.linked
    x, y = casadi.SX.sym("x", n), casadi.SX.sym("y", own, count)
    f, g = second.values.map(count)(casadi.vertcat(casadi.repmat(x[: second.linked], 1, count), y), xi)
    rows = casadi.vertcat(first.values(x, [])[1], casadi.vec(g))
    values = values_function(casadi.vertcat(x, casadi.vec(y)), casadi.SX(0, 1), f @ (count * weights), rows)

    def stacked(of_first: Floats, of_second: Floats) -> Floats:
        later = np.tile(of_second[second.linked : second.n], count)
        return np.concatenate([of_first[:n], later, of_first[n:], np.tile(of_second[second.n :], count)])

    k, members = np.arange(count)[:, None, None], second.pairs.quantities
    as_variable = n + k * own + members - second.linked
    as_row = n + count * own + first.m + k * second.m + members - second.n
    pairs = Pairs(
        np.where(members < second.n, as_variable, as_row).reshape(-1, 2),
        np.tile(second.pairs.signs, (count, 1)),
    )
    bounds = stacked(first.lower, second.lower), stacked(first.upper, second.upper)
    return NonlinearModel(values, *bounds, pairs, stacked(first.start, second.start))


def repriced(planted: PlantedSqpcc, x: Floats) -> float:
    """With each scenario's y from its LCP, solved by pivoting."""
    data = planted.data
    found = sc.solve(sc.StochasticLCP(data["M"], q=data["N"] @ x + data["q"]), tol=1e-10, workers=0)
    return planted.cost(x, np.array([found.recourse(k) for k in range(len(data["q"]))]))


def at_fixed_decision(problem: sc.StochasticMPCC, x: Floats) -> float | None:
    model = problem.numerical_model
    problem.numerical_model = replace(model, first=model.at(x, model.scenarios).first)
    try:
        return solved(problem).objective
    finally:
        problem.numerical_model = model


def against_ipopt() -> None:
    solved(planted_sqpcc(300).problem())
    row("Problem", "Scenarist", "Ipopt", "Ratio", "Re-priced objective", "Ipopt's", header=True)
    cases = {
        "QPCC, 2 leader variables, 5 pairs, K = 5,000": planted_sqpcc(5000),
        "QPCC, 5 leader variables, 50 pairs, K = 200": planted_sqpcc(200, n=5, m=50),
        "Nonlinear Stackelberg, 8 pairs, K = 1,000 (maximised)": None,
    }
    for name, planted in cases.items():
        problem = planted.problem() if planted else stackelberg(1000)
        with one_core():
            ours = median([solved(problem) for _ in range(3)])
            peer = solve_with_ipopt(extensive(problem.numerical_model), PEER_CAP)
        assert ours.x is not None
        decisions = ours.x, peer.x[: len(ours.x)]
        values = (repriced(planted, x) if planted else at_fixed_decision(problem, x) for x in decisions)
        unfinished = "more than " * (not peer.solved)
        times = duration(ours.seconds), unfinished + duration(peer.seconds)
        row(
            name,
            *times,
            f"{unfinished}{peer.seconds / ours.seconds:.1f}×",
            *(f"{value:.10g}" for value in values),
        )


def workers() -> None:
    """Between the first and the last iteration, which leaves out the start of Ray, and in all."""
    problem = planted_sqpcc(100_000).problem()
    solved(planted_sqpcc(300).problem())
    row("Workers", "Iterating", "Speed-up", "With starting Ray", "Speed-up", "Objective", header=True)
    results = [solved(problem, workers=count) for count in (1, 2)]
    spans = [result.history[-1].seconds - result.history[0].seconds for result in results]
    for count, (result, span) in enumerate(zip(results, spans, strict=True), 1):
        whole = duration(result.seconds), f"{results[0].seconds / result.seconds:.2f}×"
        row(count, duration(span), f"{spans[0] / span:.2f}×", *whole, repr(result.objective))


def sampling() -> None:
    """Each rule's time and scenario steps as a share of those with no sampling, over three seeds."""
    solved(planted_sqpcc(300).problem())
    row("10,000 scenarios", *SUBSETS[1:], header=True)
    makers = {
        "QPCC": lambda seed: planted_sqpcc(10_000, seed=seed).problem(),
        "Stackelberg": lambda seed: stackelberg(10_000, seed=seed),
    }
    for name, make in makers.items():
        with one_core():
            runs = [[solved(problem, subset=rule) for rule in SUBSETS] for problem in map(make, range(3))]
        efforts = np.array(
            [[(own.seconds, sum(entry.solves for entry in own.history)) for own in run] for run in runs]
        )
        shares = np.apply_along_axis(geometric_mean, 0, efforts[:, 1:] / efforts[:, :1])
        row(name, *(f"{time:.0%} of the time, {steps:.0%} of the steps" for time, steps in shares))
