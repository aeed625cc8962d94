"""A model, not a measurement, of one round on up to 1,000 workers, from costs measured here.

    round = subproblems × ⌈chunks / workers⌉ / chunks + hops × trip + calls × call + replies + master

`calls` are those that one sender makes in turn: every worker's, or with team leaders those of the master
and then those of one leader.
"""

import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from unittest.mock import patch

from benchmarks.measure import Case, one_core, row, solved, warm_kernels
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.workers.pool.relay import _loopback_only
from scenarist.workers.twostage.partition import chunk_count
from scenarist.workers.twostage.shard import RecourseShard

MEASURED, MODELLED = Case("storm", 10_000), Case("storm", 1_000_000)
NETWORK_BYTES_PER_SECOND = 1.25e9  # assumed: 10 Gbit/s into the master


def _ray_costs() -> None:
    """In a process with the loopback-only environment: prints the seconds per trip and per call."""
    import ray

    from scenarist.workers.pool.actors import RayActors
    from scenarist.workers.pool.driver import _connect
    from scenarist.workers.pool.host import Errand, Request

    _connect(None, 1, os.environ["HOME"])
    try:
        actors = RayActors(1, 1, math.inf)
        messages = {
            0: pickle.dumps(Errand(None, [], None, [], Request("none", (bytes(1000),), False).packed(), 1.0))
        }
        trip = min(timeit.repeat(lambda: actors.exchange(messages, True), number=100, repeat=5)) / 100
        started = time.process_time()
        ray.get([actors._crew.actors[0].handle.remote(1000 + serial, 0, messages) for serial in range(3000)])
        print(trip, (time.process_time() - started) / 3000)
    finally:
        ray.shutdown()


def report() -> None:
    from scenarist.workers.pool.actors import team_size

    problem, busy, summed = MEASURED.problem(), [0.0], []
    warm_kernels(problem)
    evaluate, add_up = RecourseShard.evaluate, RecourseOracle._sum

    def timed(*arguments: object) -> object:
        started = time.perf_counter()
        replies = evaluate(*arguments)
        busy[0] += time.perf_counter() - started
        return replies

    def kept(*arguments: object) -> object:
        summed[:] = arguments
        return add_up(*arguments)

    with (
        one_core(),
        patch.object(RecourseShard, "evaluate", timed),
        patch.object(RecourseOracle, "_sum", kept),
    ):
        result = solved(problem, samples=MEASURED.samples, workers=0, inexact=False)
    rounds, x, replies = summed
    solves, chunks = sum(entry.solves for entry in result.history), chunk_count(MODELLED.model())
    subproblems = busy[0] / solves * MODELLED.samples
    master = (
        result.seconds - busy[0]
    ) / result.iterations  # an overestimate: it includes the samples' masters
    # At the modelled size a chunk lies within one group, so its reply has one row.
    for reply in replies:
        reply.lower, reply.slopes = reply.lower[:1].copy(), reply.slopes[:1].copy()
    packed = pickle.dumps(replies, pickle.HIGHEST_PROTOCOL)
    unpacking = min(timeit.repeat(lambda: add_up(rounds, x, pickle.loads(packed)), number=3, repeat=5)) / 3
    size = len(packed) / len(replies) * chunks
    reading = unpacking / len(replies) * chunks + size / NETWORK_BYTES_PER_SECOND
    with tempfile.TemporaryDirectory(prefix="scn", dir="/tmp") as home:
        environment = _loopback_only(dict(os.environ), Path(home))
        command = [sys.executable, "-c", "from benchmarks.scaling_model import _ray_costs; _ray_costs()"]
        output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    trip, call = map(float, output.split()[-2:])

    print(
        f"Measured: {1e3 * trip:.2f} ms per round trip, {1e3 * call:.2f} ms of the sender's time per call, "
        f"{1e6 * busy[0] / solves:.0f} µs per subproblem, {1e3 * master:.0f} ms per master, and "
        f"{size / 1e6:.1f} MB of replies that take {1e3 * reading:.0f} ms to read. "
        f"Modelled: {MODELLED}, in {chunks} chunks.\n"
    )
    row(
        "Workers",
        "Subproblems",
        "Direct calls",
        "Calls through leaders",
        "Replies",
        "Master",
        "Speed-up, direct",
        "Speed-up, leaders",
        header=True,
    )
    for workers in (1, 10, 100, 1000):
        share, team = subproblems * math.ceil(chunks / workers) / chunks, team_size(workers)
        direct = trip + workers * call
        led = direct if team == 1 else 2 * trip + (math.ceil(workers / team) + team - 1) * call
        speed_ups = [
            (subproblems + reading + master) / (share + calls + reading + master) for calls in (direct, led)
        ]
        row(
            workers,
            *(f"{part:.3f} s" for part in (share, direct, led, reading, master)),
            *(f"{s:.0f}×" for s in speed_ups),
        )
