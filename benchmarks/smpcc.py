"""Stochastic MPCCs: growth with the scenarios, Ipopt on the extensive form, workers and KKT sampling."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import casadi
import numpy as np

import scenarist as sc
from benchmarks.ipopt import solve_with_ipopt
from benchmarks.measure import median_run, one_core, total_solves
from benchmarks.tables import duration, more_than_if, print_header, print_row
from scenarist.master.run.options import SUBSETS
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel, Pairs, values_function
from scenarist.problems.smpcc.generators import PlantedSqpcc, planted_sqpcc, stackelberg
from scenarist.problems.smpcc.model import StochasticModel

PEER_TIME_LIMIT = 200.0
MAX_RESIDUAL = 1e-6
SEEDS = range(3)
SUBSET_RULES = [rule for rule in SUBSETS if rule != "all"]


def _solve(problem: sc.StochasticMPCC, workers: int = 0, **options: Any) -> sc.Result:
    """Solve a problem, and raise an error unless its KKT residual is small."""
    assert problem.numerical_model.second.derivatives  # builds them, so that this is not timed
    result = sc.solve(problem, workers=workers, **options)
    assert result.status == "solved", result.message
    assert result.residual <= MAX_RESIDUAL, result.message
    return result


def _warm_kernels() -> None:
    _solve(planted_sqpcc(300).problem())


def scaling() -> None:
    """Print how iterations and time grow with the number of scenarios."""
    _warm_kernels()
    print_header("Scenarios", "Iterations, three seeds", "Largest residual", "Median time", "Growth")
    previous_seconds = None
    with one_core():
        for scenarios in (10, 100, 1000, 10_000, 100_000):
            results = [_solve(planted_sqpcc(scenarios, seed=seed).problem()) for seed in SEEDS]
            seconds = median_run(results).seconds
            print_row(
                f"{scenarios:,}",
                ", ".join(str(result.iterations) for result in results),
                f"{max(result.residual for result in results):.0e}",
                duration(seconds),
                f"{seconds / previous_seconds:.1f}×" if previous_seconds else "",
            )
            previous_seconds = seconds


def extensive_form(model: StochasticModel) -> NonlinearModel:
    """Return the deterministic equivalent, with the variables x, y₁, y₂, … and the rows in the same order.

    Its objective is the mean times the number of scenarios, which suits Ipopt's barrier. In the second
    stage's model, the first `linked` variables are those of x that it uses, and the rest are y.
    """
    first, second = model.first, model.second
    count = len(model.scenarios)
    xi, probabilities = model.scenarios.block(0, count)
    x = casadi.SX.sym("x", first.n)
    y = casadi.SX.sym("y", second.n - second.linked, count)
    linked_x = casadi.repmat(x[: second.linked], 1, count)
    costs, second_rows = second.values.map(count)(casadi.vertcat(linked_x, y), xi)
    _, first_rows = first.values(x, [])
    no_parameters = casadi.SX(0, 1)
    values = values_function(
        casadi.vertcat(x, casadi.vec(y)),
        no_parameters,
        costs @ (count * probabilities),
        casadi.vertcat(first_rows, casadi.vec(second_rows)),
    )

    def stacked(of_first: Floats, of_second: Floats) -> Floats:
        """Combine the stages' vectors, which have an entry for each variable and then any for the rows."""
        of_y = np.tile(of_second[second.linked : second.n], count)
        of_second_rows = np.tile(of_second[second.n :], count)
        return np.concatenate([of_first[: first.n], of_y, of_first[first.n :], of_second_rows])

    lower, upper = stacked(first.lower, second.lower), stacked(first.upper, second.upper)
    return NonlinearModel(values, lower, upper, _extensive_pairs(model), stacked(first.start, second.start))


def _extensive_pairs(model: StochasticModel) -> Pairs:
    """Return every scenario's complementarity pairs, numbered as in `extensive_form`."""
    first, second = model.first, model.second
    count = len(model.scenarios)
    y_size = second.n - second.linked
    k = np.arange(count)[:, None, None]
    members = second.pairs.quantities
    as_variable = first.n + k * y_size + members - second.linked
    as_row = first.n + count * y_size + first.m + k * second.m + members - second.n
    quantities = np.where(members < second.n, as_variable, as_row).reshape(-1, 2)
    return Pairs(quantities, np.tile(second.pairs.signs, (count, 1)))


def _objective_by_pivoting(planted: PlantedSqpcc, x: Floats) -> float:
    """Return the objective at x, with each scenario's y found by pivoting on its LCP."""
    data = planted.data
    responses = sc.solve(sc.StochasticLCP(data["M"], q=data["N"] @ x + data["q"]), tol=1e-10, workers=0)
    return planted.cost(x, np.array([responses.recourse(k) for k in range(len(data["q"]))]))


def _objective_with_x_fixed(problem: sc.StochasticMPCC, x: Floats) -> float | None:
    """Return the objective that Scenarist finds when the first stage is fixed at x."""
    model = problem.numerical_model
    problem.numerical_model = replace(model, first=model.with_first_stage_fixed(x, model.scenarios).first)
    try:
        return _solve(problem).objective
    finally:
        problem.numerical_model = model


def against_ipopt() -> None:
    """Print the times of Scenarist and of Ipopt on the extensive form, and the objective of each one's x."""
    _warm_kernels()
    print_header("Problem", "Scenarist", "Ipopt", "Ratio", "Re-priced objective", "Ipopt's")
    planted_cases = {
        "QPCC, 2 leader variables, 5 pairs, K = 5,000": planted_sqpcc(5000),
        "QPCC, 5 leader variables, 50 pairs, K = 200": planted_sqpcc(200, n=5, m=50),
    }
    for name, planted in planted_cases.items():
        _print_ipopt_row(name, planted.problem(), partial(_objective_by_pivoting, planted))
    problem = stackelberg(1000)
    name = "Nonlinear Stackelberg, 8 pairs, K = 1,000 (maximised)"
    _print_ipopt_row(name, problem, partial(_objective_with_x_fixed, problem))


def _print_ipopt_row(name: str, problem: sc.StochasticMPCC, objective_at: Callable[[Floats], Any]) -> None:
    with one_core():
        result = median_run(_solve(problem) for _ in range(3))
        peer = solve_with_ipopt(extensive_form(problem.numerical_model), PEER_TIME_LIMIT)
    print_row(
        name,
        duration(result.seconds),
        more_than_if(not peer.solved, duration(peer.seconds)),
        more_than_if(not peer.solved, f"{peer.seconds / result.seconds:.1f}×"),
        f"{objective_at(result.x):.10g}",
        f"{objective_at(peer.x[: len(result.x)]):.10g}",
    )


def workers() -> None:
    """Print the speed-up from a second worker: between the first and the last iteration, and in all."""
    problem = planted_sqpcc(100_000).problem()
    _warm_kernels()
    print_header("Workers", "Iterating", "Speed-up", "With starting Ray", "Speed-up", "Objective")
    results = {count: _solve(problem, workers=count) for count in (1, 2)}
    for count, result in results.items():
        print_row(
            count,
            duration(_seconds_iterating(result)),
            f"{_seconds_iterating(results[1]) / _seconds_iterating(result):.2f}×",
            duration(result.seconds),
            f"{results[1].seconds / result.seconds:.2f}×",
            repr(result.objective),
        )


def _seconds_iterating(result: sc.Result) -> float:
    return result.history[-1].seconds - result.history[0].seconds


def sampling() -> None:
    """Print each subset rule's time and scenario steps as shares of those with no sampling."""
    _warm_kernels()
    print_header("10,000 scenarios", *SUBSET_RULES)
    generators = {
        "QPCC": lambda seed: planted_sqpcc(10_000, seed=seed).problem(),
        "Stackelberg": lambda seed: stackelberg(10_000, seed=seed),
    }
    for name, generate in generators.items():
        runs_by_seed = []
        with one_core():
            for seed in SEEDS:
                problem = generate(seed)
                runs_by_seed.append({rule: _solve(problem, subset=rule) for rule in SUBSETS})
        cells = []
        for rule in SUBSET_RULES:
            time = geometric_mean(runs[rule].seconds / runs["all"].seconds for runs in runs_by_seed)
            steps = geometric_mean(
                total_solves(runs[rule]) / total_solves(runs["all"]) for runs in runs_by_seed
            )
            cells.append(f"{time:.0%} of the time, {steps:.0%} of the steps")
        print_row(name, *cells)
