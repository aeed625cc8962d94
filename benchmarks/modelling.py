"""The CVXPY front end, against the same model as matrices and against CVXPY's own extensive form."""

import multiprocessing
import time
import timeit
from multiprocessing.connection import Connection
from typing import Any

import cvxpy as cp
import numpy as np

import scenarist as sc
from benchmarks.measure import AGREEMENT, Timing, check_equal, duration, median, one_core, row, solved

FEW, MANY, N = 100, 100_000, 5
PEER_SECONDS = 60.0
ONES, EYE, ZERO = np.ones(N), np.eye(N), np.zeros((N, N))
COST, PRICE = np.linspace(1, 2, N), np.linspace(3, 7, N)
MIX = EYE + 0.3 * np.random.default_rng(0).random((N, N))


class Newsvendor:
    """Each model is written for a row of demands, or for a matrix of them with a row per scenario."""

    name = "Newsvendor, LP"

    def model(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return -cp.sum(y @ PRICE), [y <= x, y <= demand]

    def matrices(self, demand: Any) -> dict[str, Any]:
        return {"d": -PRICE, "T": -EYE, "W": EYE, "h_upper": 0, "y_upper": demand}


class Dispatch:
    name = "Dispatch with abs and pos, LP"

    def model(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return 2 * cp.sum(cp.abs(y - x)) + cp.sum(cp.pos(demand - y @ MIX) @ PRICE), []

    def matrices(self, demand: Any) -> dict[str, Any]:
        # Output, its rise and fall, and the shortage.
        W, zeros = np.block([[EYE, -EYE, EYE, ZERO], [MIX.T, ZERO, ZERO, EYE]]), 0 * demand
        d, upper = np.concatenate([0 * ONES, 2 * ONES, 2 * ONES, PRICE]), np.repeat([0, np.inf], N)
        return {
            "d": d,
            "T": np.vstack([-EYE, ZERO]),
            "W": W,
            "h_lower": np.hstack([zeros, demand]),
            "h_upper": upper,
        }


class Tracking:
    name = "Tracking with sum_squares, QP"

    def model(self, x: Any, y: Any, demand: Any) -> tuple[Any, list[Any]]:
        return 0.1 * cp.sum_squares(y @ MIX - demand), [y <= x]

    def matrices(self, demand: Any) -> dict[str, Any]:
        square = {
            "D": 0.2 * MIX @ MIX.T,
            "d": -0.2 * demand @ MIX.T,
            "constant": 0.1 * (demand**2).sum(axis=1).mean(),
        }
        return square | {"T": -EYE, "W": EYE, "h_upper": 0}


def _demands(count: int) -> Any:
    return np.random.default_rng(1).lognormal(3, 0.4, (count, N))


def _modelled(case: Any, table: Any) -> sc.TwoStageQP:
    x, y, demand = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True), cp.Parameter(N)
    recourse, constraints = case.model(x, y, demand)
    model = cp.Problem(cp.Minimize(COST @ x + recourse), [*constraints, cp.sum(x) <= 90])
    return sc.from_cvxpy(model, [x], {demand: table})


def _vectorised(case: Any, connection: Connection) -> None:
    table = _demands(MANY)
    connection.send(None)
    started, x, y = time.perf_counter(), cp.Variable((1, N), nonneg=True), cp.Variable((MANY, N), nonneg=True)
    recourse, constraints = case.model(x, y, table)
    # Times the count, or the solver's tolerance would swallow the scenarios' costs.
    model = cp.Problem(cp.Minimize(MANY * cp.sum(x @ COST) + recourse), [*constraints, cp.sum(x) <= 90])
    value = model.solve(solver="CLARABEL", canon_backend="SCIPY") / MANY
    connection.send((time.perf_counter() - started, value))


def _time_cvxpy(case: Any, objective: float | None) -> Timing:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_vectorised, args=(case, theirs))
    process.start()
    try:
        ours.recv()
        if not ours.poll(PEER_SECONDS):
            return Timing(PEER_SECONDS, capped=True)
        seconds, value = ours.recv()
    finally:
        process.kill()
        process.join()
    check_equal(objective, value, AGREEMENT)
    return Timing(seconds)


def report(peer: bool = True) -> None:
    columns = (
        "Build, 100",
        "Build, 100,000",
        "Ratio",
        "Solve",
        "As matrices",
        "Ratio",
        "CVXPY",
        "Ratio to the whole",
    )
    row("Model", *columns, header=True)
    for case in (Newsvendor(), Dispatch(), Tracking()):
        with one_core():
            few, many = (
                min(timeit.repeat(lambda case=case, table=table: _modelled(case, table), number=1, repeat=9))
                for table in (_demands(FEW), _demands(MANY))
            )
            direct = sc.TwoStageQP(COST, A=[ONES], b_upper=90, **case.matrices(_demands(MANY)))
            runs = [solved(problem, workers=0) for problem in (_modelled(case, _demands(MANY)), direct) * 5]
            ours, theirs = median(runs[::2]), median(runs[1::2])
            check_equal(ours.objective, theirs.objective)
            other = _time_cvxpy(case, ours.objective) if peer else Timing(0)
        times = (
            duration(few),
            duration(many),
            f"{many / few:.2f}",
            duration(ours.seconds),
            duration(theirs.seconds),
        )
        whole = f"{'more than ' * other.capped}{other.seconds / (many + ours.seconds):.0f}×"
        row(case.name, *times, f"{ours.seconds / theirs.seconds:.2f}", other, whole)
