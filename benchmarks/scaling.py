"""The L-shaped method with more workers and more scenarios, and the cost of its first run."""

import json
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from typing import NamedTuple
from unittest.mock import patch

import scenarist as sc
from benchmarks.measure import (
    DATA,
    TwoStageCase,
    check_objective,
    one_core,
    peak_kibibytes,
    solve_checked,
    warm_kernels,
)
from benchmarks.tables import duration, print_header, print_row
from scenarist.workers.pool import elastic
from scenarist.workers.pool.opening import open_pool


class _SampleEffort(NamedTuple):
    """What solving one sample took."""

    seconds: float
    rounds: int
    peak_gigabytes: float


def workers() -> None:
    """Print the speed-up from a second worker, with the times to start Ray and the workers shown apart."""
    case = TwoStageCase("storm", 20_000)
    problem = case.problem()
    warm_kernels(problem)
    print_header("Workers", "Ray's start", "Workers' imports", case, "Speed-up", "Two separate solves")
    results = {}
    for count in (1, 2):
        started = time.perf_counter()
        with closing(open_pool(count, None, count, math.inf)) as pool:
            opened = time.perf_counter()
            # Both solves use this pool, and the first has its workers import what they need.
            with patch.object(elastic, "open_pool", return_value=pool), patch.object(pool, "close"):
                sc.solve(problem, samples=4, max_iterations=1, workers=count)
                loaded = time.perf_counter()
                results[count] = solve_checked(problem, samples=case.samples, workers=count)
        print_row(
            count,
            duration(opened - started),
            duration(loaded - opened),
            duration(results[count].seconds),
            f"{results[1].seconds / results[count].seconds:.2f}×",
            f"{_best_possible_speed_up(count):.2f}×",
        )
    check_objective(results[1].objective, results[2].objective, tol=0)


def _time_small_solves() -> float:
    problem = TwoStageCase("storm").problem()
    warm_kernels(problem)
    return sum(solve_checked(problem, samples=1000, workers=0).seconds for _ in range(3))


def _best_possible_speed_up(count: int) -> float:
    """Return the gain in throughput from this many independent solves at once, which no pool can beat."""
    if count == 1:
        return 1.0
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as executor:
        together = [executor.submit(_time_small_solves) for _ in range(count)]
        throughput = sum(1 / future.result() for future in together)
        seconds_alone = executor.submit(_time_small_solves).result()
    return seconds_alone * throughput


def _solve_lands3_sample(samples: int) -> _SampleEffort:
    """Return the effort of the faster of two solves. The peak memory is that of the whole process."""
    problem = TwoStageCase("lands3").problem()
    warm_kernels(problem)
    results = [solve_checked(problem, samples=samples, workers=0) for _ in range(2)]
    fastest = min(results, key=lambda result: result.seconds)
    return _SampleEffort(fastest.seconds, fastest.iterations, peak_kibibytes() * 1024 / 1e9)


def scenarios() -> None:
    """Print how time and memory grow with the size of the sample, each solved in a new process."""
    TwoStageCase("lands3").problem()  # raises Unavailable before anything is printed
    print_header(
        "Samples of lands3",
        "Time",
        "Rounds",
        "Times the row above (target: 12)",
        "Peak memory (target: 2 GB)",
    )
    previous = None
    for samples in (10**4, 10**5, 10**6, 10**7):
        with one_core(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
            effort = executor.submit(_solve_lands3_sample, samples).result()
        growth = f"{effort.seconds / previous.seconds:.1f}" if previous else ""
        print_row(
            f"{samples:,}", duration(effort.seconds), effort.rounds, growth, f"{effort.peak_gigabytes:.2f} GB"
        )
        previous = effort


def cold_start() -> None:
    """Print the time of a whole command with an empty cache of kernels, and then with a filled one."""
    print_header("Problem", "First run, compiling (aim: 20 s)", "Second run")
    for name in ("pgp2", "pgp2_qp"):
        TwoStageCase(name).problem()  # raises Unavailable if it is missing
        with tempfile.TemporaryDirectory() as cache:
            first = _time_command(name, cache, should_compile=True)
            second = _time_command(name, cache, should_compile=False)
        print_row(name, duration(first), duration(second))


def _time_command(name: str, cache: str, should_compile: bool) -> float:
    """Return the seconds that `scenarist solve` takes on a public problem, with kernels in this folder."""
    path = DATA / "smps" / name
    command = [sys.executable, "-P", "-m", "scenarist", "solve", str(path), "--workers", "0", "--json"]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    started = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    seconds = time.perf_counter() - started
    assert json.loads(done.stdout)["status"] == "solved"
    assert ("Compiling" in done.stderr) == should_compile
    return seconds
