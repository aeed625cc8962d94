"""Seeded random kills on a loopback cluster, and what checkpoints and rebalancing cost or gain."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import scenarist as sc
from benchmarks.measure import Case, duration, one_core, row, solved
from scenarist.master.checkpoints import checkpointer as checkpointer
from scenarist.problems.markets.generators import network_market
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.workers.pool import pieces, remote
from scenarist.workers.pool.opening import one_pool
from tests.support.fault_cases import LOOPS, case
from tests.support.loopback_cluster import LoopbackCluster, kill

KILLS, WORKERS = 50, 3
VICTIMS = ("one actor", "every actor", "a node", "the master")


class _Losses(logging.Handler):
    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += "Its work goes to others" in record.getMessage()


def _striker(
    iteration: int, delay: float, strike: Callable[[], None], timers: list[Any]
) -> Callable[..., None]:
    def callback(entry: sc.Iteration) -> None:
        if entry.iteration == iteration:
            timers.append(threading.Timer(delay, strike))
            timers[-1].start()

    return callback


def _doomed_master(loop: str, seed: int, iteration: int, delay: float, options: dict[str, Any]) -> None:
    checkpointer.SECONDS_BETWEEN_SAVES = 0.0  # these runs are over in seconds
    callback = _striker(iteration, delay, lambda: os.kill(os.getpid(), signal.SIGKILL), [])
    sc.solve(case(loop, seed)[0], callback=callback, **options)


def _trial(cluster: LoopbackCluster, seed: int, losses: _Losses) -> tuple[str, str, bool]:
    """The moment is drawn again, earlier, until the kill lands within the run."""
    rng, loop, victim = np.random.default_rng(seed), LOOPS[seed % len(LOOPS)], VICTIMS[seed // len(LOOPS) % 4]
    problem, options, is_right = case(loop, seed)
    calm = sc.solve(problem, workers=0, **options)
    options |= {"address": cluster.address, "workers": WORKERS}

    def strike() -> None:
        if victim == "a node":
            cluster.remove_node(cluster.raylets[rng.integers(WORKERS)])
        elif actors := cluster.actors():
            kill(actors if victim == "every actor" else [actors[rng.integers(len(actors))]])

    for attempt in range(1, 10):
        iteration, before, timers = int(rng.integers(1, max(calm.iterations // attempt, 2))), losses.count, []
        delay = rng.uniform(0, calm.seconds / calm.iterations) / attempt**2
        with tempfile.TemporaryDirectory() as folder:
            if victim == "the master":
                arguments = loop, seed, iteration, delay, options | {"checkpoint": folder}
                master = multiprocessing.get_context("spawn").Process(target=_doomed_master, args=arguments)
                master.start()
                master.join()
                landed = master.exitcode == -signal.SIGKILL and any(Path(folder).iterdir())
                result = sc.solve(problem, checkpoint=folder, **options | {"workers": 1 + seed % WORKERS})
            else:
                result = sc.solve(problem, callback=_striker(iteration, delay, strike, timers), **options)
                landed = losses.count > before
        for timer in timers:
            timer.join()
        while len(cluster.raylets) < WORKERS:
            cluster.add_node()
        right = result.status == "solved" and is_right(result) and not cluster.actors_left()
        if landed or not right:
            return loop, victim, right
    raise AssertionError(f"no kill landed with seed {seed}")


def kills() -> None:
    losses, tally = _Losses(), Counter[tuple[str, str, bool]]()
    logging.getLogger("scenarist").addHandler(losses)
    with (
        closing(LoopbackCluster(WORKERS)) as cluster,
        patch.dict(os.environ, cluster.environment, clear=True),
    ):
        tally.update(_trial(cluster, seed, losses) for seed in range(KILLS))
    row("Right answers, after killing", *VICTIMS, header=True)
    for loop in LOOPS:
        counts = [(tally[loop, victim, True], tally[loop, victim, False]) for victim in VICTIMS]
        row(f"`{loop}`", *(f"{right} of {right + wrong}" for right, wrong in counts))
    print(f"\n{sum(count for (*_, right), count in tally.items() if right)} of {KILLS} answers are right.")


def checkpoints() -> None:
    runs: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
        "storm, 20,000 samples": (Case("storm").problem, {"samples": 20_000}),
        "Six-node market, 300,000 scenarios": (lambda: network_market(300_000, 6), {}),
        "Stochastic MPCC, 100,000 scenarios": (lambda: planted_sqpcc(100_000).problem(), {}),
    }
    row(
        "Problem",
        "Run",
        "Iterations",
        "Saves",
        "Saving, before the last save",
        "The last save",
        "File",
        header=True,
    )
    for name, (problem, options) in runs.items():
        seconds, save = list[float](), checkpointer._Saver.save

        def timed(saver: Any, seconds: list[float] = seconds, save: Any = save) -> None:
            started, due = time.perf_counter(), saver.unsaved
            save(saver)
            seconds += [time.perf_counter() - started] * due

        with (
            tempfile.TemporaryDirectory() as folder,
            one_core(),
            patch.object(checkpointer._Saver, "save", timed),
        ):
            result = solved(problem(), workers=0, checkpoint=folder, **options)
            size = max(path.stat().st_size for path in Path(folder).iterdir())
        share = f"{sum(seconds[:-1]) / result.seconds:.1%}"
        row(
            name,
            duration(result.seconds),
            result.iterations,
            len(seconds),
            share,
            duration(seconds[-1]),
            f"{size / 1e6:.0f} MB",
        )


def rebalancing() -> None:
    """One of two workers is stopped for three quarters of the time, as a busy neighbour might cause."""
    problem, done = planted_sqpcc(40_000).problem(), threading.Event()

    def throttle(actor: Any) -> None:
        while not done.wait(0.01):
            actor.suspend()
            time.sleep(0.03)
            actor.resume()

    with (
        closing(LoopbackCluster(2)) as cluster,
        patch.dict(os.environ, cluster.environment, clear=True),
        one_pool(),
    ):
        options = {"address": cluster.address, "workers": 2}
        sc.solve(problem, max_iterations=2, **options)
        neighbour = threading.Thread(target=throttle, args=cluster.actors()[:1])
        neighbour.start()
        with patch.object(remote, "moves", lambda *_: {}):
            fixed = solved(problem, **options)
        with patch.object(pieces, "UNEVEN_PACES", np.inf):  # or it would be dealt well from the start
            moved = solved(problem, **options)
        done.set()
        neighbour.join()
    row("Fixed halves", "Rebalanced", "Gain (at most 2.5×)", "Same bits", header=True)
    same = fixed.x.tolist() == moved.x.tolist()
    row(duration(fixed.seconds), duration(moved.seconds), f"{fixed.seconds / moved.seconds:.2f}×", same)
