"""The CVXPY front end, against the same model as matrices and against CVXPY's solve of the extensive form.

In each model a capacity x of several products is bought, and then output y meets a random demand.
"""

import multiprocessing
import time
import timeit
from multiprocessing.connection import Connection
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

import scenarist as sc
from benchmarks.measure import (
    PEER_OBJECTIVE_TOL,
    PeerTiming,
    check_objective,
    median_run,
    one_core,
    solve_checked,
)
from benchmarks.tables import duration, more_than_if, print_header, print_row
from scenarist.problems.core.arrays import Floats

FEW_SCENARIOS = 100
MANY_SCENARIOS = 100_000
PEER_TIME_LIMIT = 60.0

PRODUCTS = 5
MAX_TOTAL_CAPACITY = 90
ONES = np.ones(PRODUCTS)
IDENTITY = np.eye(PRODUCTS)
COST = np.linspace(1, 2, PRODUCTS)
PRICE = np.linspace(3, 7, PRODUCTS)
YIELDS = IDENTITY + 0.3 * np.random.default_rng(0).random((PRODUCTS, PRODUCTS))  # y supplies y @ YIELDS


class Recourse(Protocol):
    """A second stage, written both for CVXPY and as matrices."""

    name: str

    def in_cvxpy(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        """Return the cost and the constraints, for a row of demands or a matrix with a row per scenario."""

    def as_matrices(self, demand: Floats) -> dict[str, Any]:
        """Return the second-stage arguments of `TwoStageQP`, given a row of demands for each scenario."""


class Newsvendor(Recourse):
    """Sells as much as the capacity and the demand allow."""

    name = "Newsvendor, LP"

    def in_cvxpy(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return -cp.sum(y @ PRICE), [y <= x, y <= demand]

    def as_matrices(self, demand: Floats) -> dict[str, Any]:
        return {"d": -PRICE, "T": -IDENTITY, "W": IDENTITY, "h_upper": 0, "y_upper": demand}


class Dispatch(Recourse):
    """Pays for output that departs from x, and for any shortage."""

    name = "Dispatch with abs and pos, LP"

    def in_cvxpy(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return 2 * cp.sum(cp.abs(y - x)) + cp.sum(cp.pos(demand - y @ YIELDS) @ PRICE), []

    def as_matrices(self, demand: Floats) -> dict[str, Any]:
        # The variables are the output, its rise above x, its fall below x, and the shortage.
        zero = np.zeros((PRODUCTS, PRODUCTS))
        return {
            "d": np.concatenate([0 * ONES, 2 * ONES, 2 * ONES, PRICE]),
            "T": np.vstack([-IDENTITY, zero]),
            "W": np.block([[IDENTITY, -IDENTITY, IDENTITY, zero], [YIELDS.T, zero, zero, IDENTITY]]),
            "h_lower": np.hstack([np.zeros_like(demand), demand]),
            "h_upper": np.repeat([0, np.inf], PRODUCTS),
        }


class Tracking(Recourse):
    """Pays for the squared distance of the supply from the demand."""

    name = "Tracking with sum_squares, QP"

    def in_cvxpy(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return 0.1 * cp.sum_squares(y @ YIELDS - demand), [y <= x]

    def as_matrices(self, demand: Floats) -> dict[str, Any]:
        return {
            "D": 0.2 * YIELDS @ YIELDS.T,
            "d": -0.2 * demand @ YIELDS.T,
            "constant": 0.1 * (demand**2).sum(axis=1).mean(),
            "T": -IDENTITY,
            "W": IDENTITY,
            "h_upper": 0,
        }


def _demands(scenarios: int) -> Floats:
    return np.random.default_rng(1).lognormal(3, 0.4, (scenarios, PRODUCTS))


def _through_front_end(recourse: Recourse, demands: Floats) -> sc.TwoStageQP:
    """Return the problem that `from_cvxpy` makes from the model of one scenario."""
    x = cp.Variable(PRODUCTS, nonneg=True)
    y = cp.Variable(PRODUCTS, nonneg=True)
    demand = cp.Parameter(PRODUCTS)
    cost, constraints = recourse.in_cvxpy(x, y, demand)
    model = cp.Problem(cp.Minimize(COST @ x + cost), [*constraints, cp.sum(x) <= MAX_TOTAL_CAPACITY])
    return sc.from_cvxpy(model, [x], {demand: demands})


def _seconds_to_build(recourse: Recourse, scenarios: int) -> float:
    demands = _demands(scenarios)
    return min(timeit.repeat(lambda: _through_front_end(recourse, demands), number=1, repeat=9))


def _solve_extensive_form(recourse: Recourse, connection: Connection) -> None:
    """Send None, then build and solve the extensive form in CVXPY, and send its time and objective."""
    demands = _demands(MANY_SCENARIOS)
    connection.send(None)
    started = time.perf_counter()
    x = cp.Variable((1, PRODUCTS), nonneg=True)
    y = cp.Variable((MANY_SCENARIOS, PRODUCTS), nonneg=True)
    cost, constraints = recourse.in_cvxpy(x, y, demands)
    # The sum over the scenarios, since the solver's tolerance would swallow their shares of the mean.
    total_cost = MANY_SCENARIOS * cp.sum(x @ COST) + cost
    model = cp.Problem(cp.Minimize(total_cost), [*constraints, cp.sum(x) <= MAX_TOTAL_CAPACITY])
    objective = model.solve(solver="CLARABEL", canon_backend="SCIPY") / MANY_SCENARIOS
    connection.send((time.perf_counter() - started, objective))


def _time_cvxpy(recourse: Recourse, objective: float | None) -> PeerTiming:
    """Time CVXPY in a new process, which is killed at the limit, and check that it finds this objective."""
    context = multiprocessing.get_context("spawn")
    parent_end, child_end = context.Pipe()
    process = context.Process(target=_solve_extensive_form, args=(recourse, child_end))
    process.start()
    try:
        parent_end.recv()
        if not parent_end.poll(PEER_TIME_LIMIT):
            return PeerTiming(PEER_TIME_LIMIT, timed_out=True)
        seconds, peer_objective = parent_end.recv()
    finally:
        process.kill()
        process.join()
    check_objective(objective, peer_objective, PEER_OBJECTIVE_TOL)
    return PeerTiming(seconds)


def _median_solves(recourse: Recourse) -> tuple[sc.Result, sc.Result]:
    """Return the median run on the front end's problem, and that on the problem given as matrices."""
    demands = _demands(MANY_SCENARIOS)
    direct = sc.TwoStageQP(COST, A=[ONES], b_upper=MAX_TOTAL_CAPACITY, **recourse.as_matrices(demands))
    modelled = _through_front_end(recourse, demands)
    modelled_runs = []
    direct_runs = []
    for _ in range(5):
        modelled_runs.append(solve_checked(modelled, workers=0))
        direct_runs.append(solve_checked(direct, workers=0))
    return median_run(modelled_runs), median_run(direct_runs)


def report() -> None:
    """Print the times to build and to solve each model, by each route."""
    print_header(
        "Model",
        "Build, 100",
        "Build, 100,000",
        "Ratio",
        "Solve",
        "As matrices",
        "Ratio",
        "CVXPY",
        "Ratio to the whole",
    )
    for recourse in (Newsvendor(), Dispatch(), Tracking()):
        with one_core():
            build_few = _seconds_to_build(recourse, FEW_SCENARIOS)
            build_many = _seconds_to_build(recourse, MANY_SCENARIOS)
            modelled, direct = _median_solves(recourse)
            check_objective(modelled.objective, direct.objective)
            peer = _time_cvxpy(recourse, modelled.objective)
        print_row(
            recourse.name,
            duration(build_few),
            duration(build_many),
            f"{build_many / build_few:.2f}",
            duration(modelled.seconds),
            duration(direct.seconds),
            f"{modelled.seconds / direct.seconds:.2f}",
            peer,
            more_than_if(peer.timed_out, f"{peer.seconds / (build_many + modelled.seconds):.0f}×"),
        )
