"""Seeded random kills on a loopback cluster, and what checkpoints cost and rebalancing gains."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import scenarist as sc
from benchmarks.measure import TwoStageCase, one_core, solve_checked
from benchmarks.tables import duration, print_header, print_row
from scenarist.master.checkpoints import checkpointer
from scenarist.master.checkpoints.checkpointer import Saver
from scenarist.problems.markets.generators import network_market
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.workers.pool import balancing, remote
from scenarist.workers.pool.opening import shared_pool
from tests.support.fault_cases import LOOPS, fault_case
from tests.support.loopback_cluster import LoopbackCluster, kill

KILLS = 50
WORKERS = 3
MAX_ATTEMPTS = 9  # at a kill that comes before the run ends
TARGETS = ("one actor", "every actor", "a node", "the master")


class _Trial(NamedTuple):
    """The outcome of one kill."""

    algorithm: str
    target: str
    correct: bool


class _LostWorkerCounter(logging.Handler):
    """Counts the warnings that a worker was lost."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        if "Its work goes to others" in record.getMessage():
            self.count += 1


class _DelayedKill:
    """A callback for `solve` that calls a function some seconds after one iteration, in another thread."""

    def __init__(self, iteration: int, delay: float, kill_target: Callable[[], None]) -> None:
        self._iteration = iteration
        self._delay = delay
        self._kill_target = kill_target
        self._timers: list[threading.Timer] = []

    def __call__(self, entry: sc.Iteration) -> None:
        if entry.iteration == self._iteration:
            timer = threading.Timer(self._delay, self._kill_target)
            self._timers.append(timer)
            timer.start()

    def wait(self) -> None:
        """Wait until a kill that was set off has happened, even if the run ended first."""
        for timer in self._timers:
            timer.join()


@contextmanager
def _loopback_cluster(workers: int) -> Iterator[LoopbackCluster]:
    """Start a cluster on this machine, and give this process the environment that joins it."""
    with (
        closing(LoopbackCluster(workers)) as cluster,
        patch.dict(os.environ, cluster.environment, clear=True),
    ):
        yield cluster


def kills() -> None:
    """Print how many runs give the right answer although part of the cluster, or their master, is killed."""
    losses = _LostWorkerCounter()
    logging.getLogger("scenarist").addHandler(losses)
    with _loopback_cluster(WORKERS) as cluster:
        trials = [_run_trial(cluster, seed, losses) for seed in range(KILLS)]

    def tally(algorithm: str, target: str) -> str:
        outcomes = [
            trial.correct for trial in trials if (trial.algorithm, trial.target) == (algorithm, target)
        ]
        return f"{sum(outcomes)} of {len(outcomes)}"

    print_header("Right answers, after killing", *TARGETS)
    for algorithm in LOOPS:
        print_row(f"`{algorithm}`", *(tally(algorithm, target) for target in TARGETS))
    print(f"\n{sum(trial.correct for trial in trials)} of {KILLS} answers are right.")


def _run_trial(cluster: LoopbackCluster, seed: int, losses: _LostWorkerCounter) -> _Trial:
    """Kill something at a random moment of a run. If that was too late to matter, try an earlier moment."""
    rng = np.random.default_rng(seed)
    algorithm = LOOPS[seed % len(LOOPS)]
    target = TARGETS[seed // len(LOOPS) % len(TARGETS)]
    problem, options, is_right = fault_case(algorithm, seed)
    undisturbed = sc.solve(problem, workers=0, **options)
    options |= {"address": cluster.address, "workers": WORKERS}

    for attempt in range(1, MAX_ATTEMPTS + 1):
        iteration = int(rng.integers(1, max(undisturbed.iterations // attempt, 2)))
        delay = rng.uniform(0, undisturbed.seconds / undisturbed.iterations) / attempt**2
        if target == "the master":
            with tempfile.TemporaryDirectory() as folder:
                saving = options | {"checkpoint": folder}
                killed = _kill_master(algorithm, seed, iteration, delay, saving)
                in_time = killed and any(Path(folder).iterdir())  # and it left a checkpoint
                result = sc.solve(problem, **saving | {"workers": 1 + seed % WORKERS})
        else:
            losses_before = losses.count
            callback = _DelayedKill(iteration, delay, lambda: _kill_workers(cluster, target, rng))
            result = sc.solve(problem, callback=callback, **options)
            in_time = losses.count > losses_before
            callback.wait()
        while len(cluster.raylets) < WORKERS:
            cluster.add_node()
        correct = result.status == "solved" and is_right(result) and not cluster.actors_left()
        if in_time or not correct:
            return _Trial(algorithm, target, correct)
    raise AssertionError(f"no kill came before the end of the run with seed {seed}")


def _kill_workers(cluster: LoopbackCluster, target: str, rng: np.random.Generator) -> None:
    """Kill a random node, a random actor, or every actor of the cluster."""
    if target == "a node":
        cluster.remove_node(cluster.raylets[rng.integers(WORKERS)])
        return
    actors = cluster.actors()
    if actors:
        kill(actors if target == "every actor" else [actors[rng.integers(len(actors))]])


def _kill_master(algorithm: str, seed: int, iteration: int, delay: float, options: dict[str, Any]) -> bool:
    """Run a master that kills itself, in a new process, and return whether it died before it finished."""
    arguments = (algorithm, seed, iteration, delay, options)
    master = multiprocessing.get_context("spawn").Process(target=_solve_until_killed, args=arguments)
    master.start()
    master.join()
    return master.exitcode == -signal.SIGKILL


def _solve_until_killed(
    algorithm: str, seed: int, iteration: int, delay: float, options: dict[str, Any]
) -> None:
    checkpointer.SECONDS_BETWEEN_SAVES = 0.0  # these runs are over in seconds
    problem, _, _ = fault_case(algorithm, seed)
    callback = _DelayedKill(iteration, delay, lambda: os.kill(os.getpid(), signal.SIGKILL))
    sc.solve(problem, callback=callback, **options)


def checkpoints() -> None:
    """Print the time and the space that checkpoints take in three long runs."""
    runs: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
        "storm, 20,000 samples": (TwoStageCase("storm").problem, {"samples": 20_000}),
        "Six-node market, 300,000 scenarios": (lambda: network_market(300_000, 6), {}),
        "Stochastic MPCC, 100,000 scenarios": (lambda: planted_sqpcc(100_000).problem(), {}),
    }
    print_header(
        "Problem", "Run", "Iterations", "Saves", "Saving, before the last save", "The last save", "File"
    )
    for name, (make_problem, options) in runs.items():
        with tempfile.TemporaryDirectory() as folder, one_core(), _timed_saves() as save_seconds:
            result = solve_checked(make_problem(), workers=0, checkpoint=folder, **options)
            file_bytes = max(path.stat().st_size for path in Path(folder).iterdir())
        print_row(
            name,
            duration(result.seconds),
            result.iterations,
            len(save_seconds),
            f"{sum(save_seconds[:-1]) / result.seconds:.1%}",
            duration(save_seconds[-1]),
            f"{file_bytes / 1e6:.0f} MB",
        )


@contextmanager
def _timed_saves() -> Iterator[list[float]]:
    """Within this context, list the seconds of each save that writes a checkpoint."""
    seconds: list[float] = []
    save = Saver.save

    def timed_save(saver: Saver) -> None:
        will_write = saver.has_unsaved_snapshot
        started = time.perf_counter()
        save(saver)
        if will_write:
            seconds.append(time.perf_counter() - started)

    with patch.object(Saver, "save", timed_save):
        yield seconds


def rebalancing() -> None:
    """Print what moving scenarios gains if one of two workers is stopped for three quarters of the time."""
    problem = planted_sqpcc(40_000).problem()
    with _loopback_cluster(2) as cluster, shared_pool():
        options = {"address": cluster.address, "workers": 2}
        sc.solve(problem, max_iterations=2, **options)  # starts the actors
        with _throttled(cluster.actors()[0]):
            with patch.object(remote, "plan_moves", lambda *_: {}):
                fixed = solve_checked(problem, **options)
            # Or the scenarios would be divided by the workers' speeds from the start.
            with patch.object(balancing, "UNEVEN_PACES", np.inf):
                rebalanced = solve_checked(problem, **options)
    print_header("Fixed halves", "Rebalanced", "Gain (at most 2.5×)", "Same bits")
    print_row(
        duration(fixed.seconds),
        duration(rebalanced.seconds),
        f"{fixed.seconds / rebalanced.seconds:.2f}×",
        fixed.x.tolist() == rebalanced.x.tolist(),
    )


@contextmanager
def _throttled(process: Any) -> Iterator[None]:
    """Within this context, suspend a process for 30 ms of every 40, as a busy machine might."""
    done = threading.Event()

    def throttle() -> None:
        while not done.wait(0.01):
            process.suspend()
            time.sleep(0.03)
            process.resume()

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
