"""The problems, and how Scenarist and its peers are timed."""

import multiprocessing
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import scenarist as sc
from scenarist.problems.twostage.generators import planted_qp
from scenarist.problems.twostage.model import Model

DATA = Path(os.environ.get("SCENARIST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
PLANTED: dict[str, dict[str, Any]] = {
    "QP 4 × 5, K = 65,536, random h": {"scenarios": 65536},
    "QP 4 × 5, K = 65,536, random h, D and T": {"scenarios": 65536, "varying": "DT"},
    "Sparse QP 80 × 100, K = 2,000": {
        "scenarios": 2000,
        "first": (10, 20),
        "second": (80, 100),
        "density": 0.05,
    },
}
AGREEMENT = 1e-5  # peers' tolerances of 1e-6 bound their residuals, not their objective

# A peer builds its model, which is not timed, and returns the function that solves it.
Peer = Callable[[Model], Callable[[], float]]


class Unavailable(Exception):
    pass


@dataclass(frozen=True)
class Case:
    name: str
    samples: int | None = None

    def problem(self) -> sc.TwoStageQP:
        if self.name in PLANTED:
            return planted_qp(**PLANTED[self.name]).problem
        if not (DATA / "smps" / self.name).is_dir():
            raise Unavailable(f"{self.name} is not in {DATA}; set SCENARIST_DATA")
        return sc.read(DATA / "smps" / self.name)

    def model(self) -> Model:
        model = self.problem().numerical_model
        return model.sampled(self.samples, 0, "monte-carlo") if self.samples else model

    def __str__(self) -> str:
        return f"{self.name}, {self.samples:,} samples" if self.samples else self.name


@dataclass(frozen=True)
class Timing:
    seconds: float
    capped: bool = False
    failure: str | None = None

    def __str__(self) -> str:
        return self.failure or f"{'more than ' * self.capped}{duration(self.seconds)}"


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def row(*cells: object, header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |" + ("\n|" + "---|" * len(cells)) * header, flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("highspy", "piqp", "clarabel", "numba", "ray", "casadi")
    )
    return f"{processor}, {os.cpu_count()} logical cores; Python {platform.python_version()}, {libraries}"


@contextmanager
def one_core() -> Iterator[None]:
    """Child processes inherit the restriction."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def solved(problem: sc.TwoStageQP, **options: Any) -> sc.Result:
    """Samples are plain Monte Carlo, like the peers', unless the options say otherwise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "sampling: had no effect")
        result = sc.solve(problem, **{"sampling": "monte-carlo"} | options)
    if result.status != "solved":
        raise AssertionError(f"{problem}: {result.message}")
    return result


def median(results: list[sc.Result]) -> sc.Result:
    return sorted(results, key=lambda result: result.seconds)[len(results) // 2]


def warm_kernels(problem: sc.TwoStageQP) -> None:
    sc.solve(problem, method="lshaped", samples=4, max_iterations=1, workers=0)


def time_scenarist(case: Case) -> sc.Result:
    """The median of three runs with no options set, or of nine quick ones."""
    problem, results = case.problem(), list[sc.Result]()
    warm_kernels(problem)
    with one_core():
        while len(results) < (9 if results and results[0].seconds < 1 else 3):
            results.append(solved(problem, samples=case.samples))
    return median(results)


def check_equal(ours: float | None, theirs: float | None, tolerance: float = 2e-6) -> None:
    if ours is None or theirs is None or not abs(ours - theirs) <= tolerance * max(1, abs(theirs)):
        raise AssertionError(f"objectives differ: {ours} and {theirs}")


def time_peer(peer: Peer, case: Case, cap: float, objective: float | None) -> Timing:
    """Runs in a process of its own, which is ended at the cap."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with one_core():
        process = context.Process(target=_run_peer, args=(peer, case, theirs))
        process.start()
    theirs.close()
    try:
        if failure := ours.recv():
            return Timing(float("inf"), failure=failure)
        if not ours.poll(cap):
            return Timing(cap, capped=True)
        seconds, value = ours.recv()
    except EOFError:
        return Timing(float("inf"), failure="failed")
    finally:
        process.kill()
        process.join()
    check_equal(objective, value, AGREEMENT)
    return Timing(seconds)


def _run_peer(peer: Peer, case: Case, connection: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        solve = peer(case.model())
    except ImportError as error:
        connection.send(f"not installed ({error.name})")
        return
    connection.send(None)
    started = time.perf_counter()
    value = solve()
    connection.send((time.perf_counter() - started, value))
