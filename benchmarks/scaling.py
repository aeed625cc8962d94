"""More workers, more scenarios, and the costs of starting."""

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
from pathlib import Path
from unittest.mock import patch

import scenarist as sc
from benchmarks.measure import DATA, Case, check_equal, duration, one_core, row, solved, warm_kernels
from scenarist.workers.pool import elastic
from scenarist.workers.pool.opening import open_pool


def workers() -> None:
    case = Case("storm", 20_000)
    problem, seconds, objectives = case.problem(), [], []
    warm_kernels(problem)
    row(
        "Workers",
        "Ray's start",
        "Workers' imports",
        str(case),
        "Speed-up",
        "Two separate solves",
        header=True,
    )
    for count in (1, 2):
        started = time.perf_counter()
        with closing(open_pool(count, None, count, math.inf)) as pool:
            opened = time.perf_counter()
            with patch.object(elastic, "open_pool", return_value=pool), patch.object(pool, "close"):
                sc.solve(problem, samples=4, max_iterations=1, workers=count)
                loaded = time.perf_counter()
                result = solved(problem, samples=case.samples, workers=count)
        seconds.append(result.seconds)
        objectives.append(result.objective)
        times = map(duration, (opened - started, loaded - opened, result.seconds))
        row(count, *times, f"{seconds[0] / seconds[-1]:.2f}×", f"{_ceiling(count):.2f}×")
    check_equal(*objectives, tolerance=0)


def _solve_small_sample(_: int) -> float:
    problem = Case("storm").problem()
    warm_kernels(problem)
    return sum(solved(problem, samples=1000, workers=0).seconds for _ in range(3))


def _ceiling(count: int) -> float:
    """What this machine gives `count` independent solves: the most that any pool could gain."""
    if count == 1:
        return 1.0
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as executor:
        together = list(executor.map(_solve_small_sample, range(count)))
        return executor.submit(_solve_small_sample, 0).result() * sum(1 / seconds for seconds in together)


def _solve_factors(count: int) -> tuple[float, int, float]:
    """Seconds, rounds and peak gigabytes for a sample of independent factors."""
    problem = Case("lands3").problem()
    warm_kernels(problem)
    result = min((solved(problem, samples=count, workers=0) for _ in range(2)), key=lambda run: run.seconds)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return result.seconds, result.iterations, int(peak.split()[1]) * 1024 / 1e9


def scenarios() -> None:
    Case("lands3").problem()
    row(
        "Samples of lands3",
        "Time",
        "RecourseOracle",
        "Times the row above (target: 12)",
        "Peak memory (target: 2 GB)",
        header=True,
    )
    before = None
    for count in (10**4, 10**5, 10**6, 10**7):
        with one_core(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
            seconds, rounds, peak = executor.submit(_solve_factors, count).result()
        row(
            f"{count:,}",
            duration(seconds),
            rounds,
            f"{seconds / before:.1f}" if before else "",
            f"{peak:.2f} GB",
        )
        before = seconds


def cold_start() -> None:
    row("Problem", "First run, compiling (aim: 20 s)", "Second run", header=True)
    for name in ("pgp2", "pgp2_qp"):
        Case(name).problem()
        command = [
            sys.executable,
            "-P",
            "-m",
            "scenarist",
            "solve",
            str(DATA / "smps" / name),
            "--workers",
            "0",
            "--json",
        ]
        with tempfile.TemporaryDirectory() as cache:
            seconds = []
            for first in (True, False):
                started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
                done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
                seconds.append(time.perf_counter() - started)
                assert json.loads(done.stdout)["status"] == "solved" and ("Compiling" in done.stderr) == first
        row(name, *map(duration, seconds))
