"""Scenarist with no options, beside general solvers on the deterministic equivalents of realistic models.

Building a model is not timed. A peer is stopped at the best time of the peers before it, and counts only if
its objective agrees with Scenarist's.
"""

import importlib
import math
import statistics
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import scenarist as sc
from benchmarks.measure import (
    PeerTiming,
    TimedSolve,
    one_core,
    peak_kibibytes,
    solve_checked,
    time_in_new_process,
)
from benchmarks.models import Model
from benchmarks.models.deterministic_equivalent import deterministic_equivalent
from benchmarks.tables import duration, more_than_if, print_header, print_row

TIME_LIMIT = 60.0
PEERS = {"PIQP": "PIQP", "Clarabel": "CLARABEL", "HiGHS": "HIGHS"}  # with CVXPY's names for them
PEER_OBJECTIVE_TOL = 1e-5
UNPACKING_SECONDS = 1.0  # that CVXPY is given to read a peer's answer, which is not timed
# The targets: no model takes longer than so many times the fastest peer, plus so many seconds ...
MAX_TIME_RATIO, SPARE_SECONDS = 1.3, 0.2
MEAN_SPEED_UP = 3  # ... and this is the geometric mean of the ratios


@dataclass(frozen=True)
class Case:
    """One of `benchmarks.models` at one size. The last number of a size is that of the scenarios."""

    name: str
    size: tuple[int, ...]
    seed: int = 0

    def model(self) -> Model:
        """Return a new CVXPY model."""
        return importlib.import_module(f"benchmarks.models.{self.name}").build(self.size, self.seed)

    def scaled(self, index: int, factor: float, seed: int) -> "Case":
        """Return the case with one number of its size multiplied by a factor, and with another seed."""
        size = list(self.size)
        size[index] = round(factor * size[index])
        return Case(self.name, tuple(size), seed)

    def __str__(self) -> str:
        return f"{self.name} {self.size}"


CASES = [
    Case("battery_tracking", (96, 200)),
    Case("building_mpc", (4, 48, 200)),
    Case("dc_opf_reserves", (118, 200)),
    Case("firm_gas_supply", (20, 12, 100)),
    Case("inventory_placement", (30, 10, 10)),
    Case("inventory_placement", (100, 10, 20)),
    Case("capacity_expansion", (168, 200)),
    Case("capacity_expansion", (2016, 20)),
    Case("hydro_contracts", (4, 52, 100)),
    Case("cvar_portfolio", (200, 10_000)),
    Case("appointments", (20, 5000)),
    Case("svm", (50, 20_000)),
    Case("huber_regression", (30, 20_000)),
]


def suite() -> None:
    """Compare on the models at their usual sizes."""
    compare(CASES)


def other_sizes() -> None:
    """Compare on other seeds, at a third and three times the scenarios, and then the first size."""
    for index in (-1, 0):
        for seed, factor in enumerate((1 / 3, 3), start=1):
            compare(case.scaled(index, factor, seed) for case in CASES)
            print()


def compare(cases: Iterable[Case]) -> None:
    """Print Scenarist's time and the fastest peer's for each case, and the geometric mean of their ratios."""
    print_header("Model and size", "Method", "Scenarist", "Fastest peer", "Its time", "Ratio", "Target")
    _load_kernels()
    ratios = []
    for case in cases:
        with one_core():
            result = sc.solve(sc.from_cvxpy(*case.model()), workers=0, time_limit=TIME_LIMIT)
        if result.status != "solved":
            print_row(case, result.method, f"{result.status}, gap {result.gap:.1g}", "", "", "", "missed")
            continue
        name, peer = _fastest_peer(case, result.objective)
        ratios.append(peer.seconds / result.seconds)
        is_met = result.seconds <= MAX_TIME_RATIO * peer.seconds + SPARE_SECONDS
        ratio = more_than_if(peer.timed_out, f"{ratios[-1]:.3g}×")
        print_row(
            case, result.method, duration(result.seconds), name, peer, ratio, "met" if is_met else "missed"
        )
    mean = statistics.geometric_mean(ratios)
    print_row("Geometric mean", "", "", "", "", f"{mean:.3g}×", f"{MEAN_SPEED_UP}×")


def large() -> None:
    """Solve two models that no general solver finishes, and print when the first decision came."""
    print_header("Model and size", "tol", "Status", "First decision", "Time", "Peak memory so far")
    _load_kernels()
    for case, tol in [
        (Case("inventory_placement", (500, 10, 20)), 1e-6),
        (Case("capacity_expansion", (8760, 20)), 1e-4),
    ]:
        with one_core():
            result = sc.solve(sc.from_cvxpy(*case.model()), workers=0, tol=tol, time_limit=300)
        is_profit = case.name == "inventory_placement"
        values = [entry.lower_bound if is_profit else entry.upper_bound for entry in result.history]
        first = next(
            (e.seconds for e, value in zip(result.history, values, strict=True) if math.isfinite(value)), None
        )
        decided = "none" if first is None else duration(first)
        memory = f"{peak_kibibytes() / 2**20:.1f} GB"
        print_row(case, f"{tol:g}", result.status, decided, duration(result.seconds), memory)


def interior_scaling() -> None:
    """Print how the interior-point method's time grows with the scenarios, and falls with a second worker."""
    _load_kernels()
    print_header("Scenarios of dc_opf_reserves", "Iterations", "Time", "Times the row above (target: 13)")
    before = None
    for scenarios in (100, 1000, 10_000):
        problem = sc.from_cvxpy(*Case("dc_opf_reserves", (118, scenarios)).model())
        with one_core():
            result = solve_checked(problem, method="interior", workers=0)
        growth = f"{result.seconds / before:.1f}" if before else ""
        print_row(f"{scenarios:,}", result.iterations, duration(result.seconds), growth)
        before = result.seconds

    print()
    print_header("Workers", "Iterating", "Speed-up (target: 1.6)", "With starting Ray")
    alone = None
    for workers in (1, 2):
        result = solve_checked(problem, method="interior", workers=workers)
        seconds = result.history[-1].seconds - result.history[0].seconds
        alone = alone or seconds
        print_row(workers, duration(seconds), f"{alone / seconds:.2f}×", duration(result.seconds))


def _load_kernels() -> None:
    """Compile or load the kernels of each decomposition, for linear and for quadratic recourse."""
    for case in (
        Case("appointments", (3, 20)),
        Case("battery_tracking", (24, 8)),
        Case("huber_regression", (2, 20)),
    ):
        for method in ("interior", "lshaped"):
            sc.solve(sc.from_cvxpy(*case.model()), method=method, workers=0, max_iterations=30)


def _fastest_peer(case: Case, objective: float | None) -> tuple[str, PeerTiming]:
    """Return the name and the time of the fastest peer that finds this objective."""
    assert objective is not None
    fastest = "none", PeerTiming(TIME_LIMIT, timed_out=True)
    for name, solver in PEERS.items():
        timing, value = time_in_new_process(
            partial(_prepared_peer, case, solver), fastest[1].seconds + UNPACKING_SECONDS
        )
        agrees = value is not None and abs(value - objective) <= PEER_OBJECTIVE_TOL * max(1, abs(objective))
        if agrees and timing.seconds < fastest[1].seconds:
            fastest = name, timing
    return fastest


def _prepared_peer(case: Case, solver: str) -> TimedSolve:
    """Compile the deterministic equivalent for a solver, and return the function that solves it."""
    warnings.simplefilter("ignore")
    problem = deterministic_equivalent(case.name, case.model())
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})

    def solve() -> tuple[float, float]:
        started = time.perf_counter()
        solution = chain.solve_via_data(problem, data, solver_opts={})
        seconds = time.perf_counter() - started
        problem.unpack_results(solution, chain, inverse)
        return seconds, float(problem.value) if problem.status == "optimal" else math.nan

    return solve
