"""Real Ray, always on loopback."""

import ipaddress
import json
import os
import signal
import subprocess
import sys
from contextlib import closing, suppress
from functools import cache

import numpy as np
import psutil
import pytest
from scipy import sparse, stats

import scenarist as sc
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.nonlinear.generators import planted_qpcc
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.pool import elastic
from scenarist.workers.pool.base import LocalPool
from scenarist.workers.pool.opening import one_pool, open_pool
from scenarist.workers.pool.relay import _loopback_only

from support.bilevel_cases import SMALL, entry_game
from support.commands import COMMAND, SLOW, alive, run_cli
from support.oracle import random_problem
from support.paths import MICROGRID, ROOT


def trace(result):
    return (
        result.status,
        result.message,
        result.objective,
        result.x.tolist(),
        [e.lower_bound for e in result.history],
    )


def exact_and_sampled_runs():
    law = sc.TwoStageQP(c=[1], d=[-3], T=[[-1], [0]], W=[[1], [1]], h_upper=[0, stats.lognorm(0.5)])
    exact = [(sc.read(MICROGRID), {"cuts": 7}), (law, {"samples": 500, "seed": 2})]
    exact += [(sc.TwoStageQP(**random_problem(seed, "tight")), {}) for seed in range(4)]
    own = sc.TwoStageQP(c=[1], d=[5], T=[[1]], W=[[1]], h_lower=lambda rng, size: rng.gamma(2, size=size))
    solvable = [
        (own, {"tol": 0.03}),
        (law, {"method": "cut-sampling", "sampling": "importance", "cvar_weight": 0.5}),
        (planted_lcp(3000, rank=6).problem, {}),
        (planted_lcp(3000).problem, {"subset": "residual-weighted"}),
        *(
            (planted_lcp(2500, free=2, bounded=True, varying="MN", seed=seed).problem, {})
            for seed in range(3)
        ),
        (SMALL["HJS1"][0], {"starts": 6}),
        (entry_game(np.linspace(20, 120, 600)), {"starts": 2}),
    ]
    return law, exact, solvable


@cache
def answers(workers):
    """Of a run of each kind."""
    (law, exact, solvable), planted = exact_and_sampled_runs(), planted_qp(65536)
    results = [
        sc.solve(problem, method="lshaped", workers=workers, **options)
        for problem, options in [(planted.problem, {}), *exact]
    ]
    assert results[0].objective == pytest.approx(planted.objective, rel=1e-6)
    for problem, options in solvable:
        results.append(sc.solve(problem, workers=workers, **options))
        assert results[-1].status == "solved"
    market = sc.read(ROOT / "examples" / "markets" / "loop.toml")
    nonconvex = sc.TwoStageQP(c=[1], d=[1], D=[[stats.norm(1, 1)]], y_upper=1)
    with pytest.raises(sc.InputError, match="D in scenario"):
        sc.solve(nonconvex, method="lshaped", samples=100, workers=workers)
    return (
        [trace(result) for result in results],
        sc.evaluate(law, [1], workers=workers, samples=100_000, cvar_level=0.9, evpi=True),
        sc.solve(market, samples=3000, workers=workers).tables,
    )


@pytest.mark.more
def test_one_worker_gives_the_local_answers_to_the_last_bit():
    with one_pool():
        assert answers(1) == answers(0)


class TestTwoWorkers:
    """One Ray serves all these, since it takes seconds to start."""

    @pytest.fixture(scope="class")
    @classmethod
    def pool(cls):
        with closing(open_pool(2, None, 8, np.inf)) as pool:
            assert len(pool._hosts) == 2
            yield pool

    @pytest.fixture(autouse=True)
    def opened(self, pool, monkeypatch):
        """The times that a run took to Ray."""
        times = []

        def open_shared(workers, *_):
            times.extend([workers] if workers else [])
            return pool if workers else LocalPool()

        monkeypatch.setattr(elastic, "open_pool", open_shared)
        monkeypatch.setattr(elastic, "_cores", lambda: 2)
        monkeypatch.setattr(pool, "close", lambda: None)
        yield times
        assert times

    def test_they_give_the_local_answers_to_the_last_bit(self):
        assert answers(0) == answers(2)  # in this order, kernels compile once and not on each worker

    @pytest.mark.parametrize("engine", ["kernel", "HiGHS"])
    def test_a_long_run_moves_to_them_with_its_warm_starts(self, monkeypatch, opened, engine):
        problem = sc.read(MICROGRID)
        if engine == "HiGHS":
            columns = 2001  # enough rows that the workers, too, choose HiGHS
            demand = np.random.default_rng(0).uniform(1, 9, (6, columns))
            data = {"d": np.full(columns, 3 / columns), "W": sparse.eye(columns), "T": np.ones((columns, 1))}
            problem = sc.TwoStageQP(c=[1], h_lower=demand, **data)
        local, moves = sc.solve(problem, method="lshaped", workers=0), []

        def grow_impatient(entry):
            moves.append(len(opened))
            monkeypatch.setattr(elastic, "SECONDS_WORTH_RAY", 0.0)

        moved = sc.solve(problem, method="lshaped", callback=grow_impatient)
        assert moves[:2] == [0, 1]
        assert trace(moved) == trace(local)
        assert [entry.work for entry in moved.history] == [entry.work for entry in local.history]

    def test_multistart_gives_one_answer(self):
        problem = planted_qpcc(3, 12, seed=2).problem()
        here, there = (sc.solve(problem, starts=9, workers=workers) for workers in (0, 2))
        assert trace(here) == trace(there)
        assert [entry.solves for entry in here.history] == [entry.solves for entry in there.history]

    @pytest.mark.parametrize("subset", ["all", "residual-weighted"])
    def test_scenario_blocks_give_one_answer_there_or_after_moving(self, monkeypatch, subset):
        problem = planted_sqpcc(3000).problem()
        here = sc.solve(problem, workers=0, subset=subset)

        def move(entry):
            if entry.iteration == 2:
                monkeypatch.setattr(elastic, "SECONDS_WORTH_RAY", 0)

        there = sc.solve(
            problem, subset=subset, **({"workers": 2} if subset == "all" else {"callback": move})
        )
        assert trace(here) == trace(there)
        assert [entry.objective for entry in here.history] == [entry.objective for entry in there.history]


def test_a_local_ray_stays_on_loopback_and_leaves_no_trace(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(elastic, "_cores", lambda: 2)
    before = dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook
    processes, hosts, homes = [], set(), set()

    def look(entry):
        monkeypatch.setattr(elastic, "SECONDS_WORTH_RAY", 0.0)  # so the run starts Ray of its own accord
        if entry.iteration == 2:
            processes.extend(psutil.Process().children(recursive=True))
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    ends = [
                        end for link in process.net_connections("inet") for end in (link.laddr, link.raddr)
                    ]
                    hosts.update(ipaddress.ip_address(end.ip.removeprefix("::ffff:")) for end in ends if end)
                    if process.name() == "raylet":
                        homes.add(process.environ()["HOME"])
                        assert process.environ()["RAY_AUTH_MODE"] == "token"

    result = sc.solve(sc.read(MICROGRID), method="lshaped", callback=look)
    assert result.status == "solved"
    assert hosts and all(host.is_loopback for host in hosts)
    assert len(homes) == 1 and not os.path.exists(homes.pop())
    assert not alive(processes)
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook) == before
    assert not (tmp_path / ".ray").exists() and "ray" not in sys.modules


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_no_ray_process_outlives_its_master(sent):
    command = [*COMMAND, "solve", *map(str, SLOW), "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as master:
        while (line := master.stderr.readline()) and line.split()[0] != "1":
            pass
        master.send_signal(signal.SIGSTOP)  # or a fast run could end while its processes are listed
        processes = psutil.Process(master.pid).children(recursive=True)
        master.send_signal(sent)
        master.send_signal(signal.SIGCONT)
        output, _ = master.communicate(timeout=60)
    assert len(processes) > 3 and not alive(processes)
    if sent == signal.SIGINT:
        assert json.loads(output)["status"] == "interrupted"


CALLER = """
import sys, ray, scenarist as sc
context = ray.init(address="local", _node_ip_address="127.0.0.1", include_dashboard=False, num_cpus=5,
                   num_gpus=0, resources={"TPU": 0})
try:
    problem = sc.read(sys.argv[1])
    free = []
    local = sc.solve(problem, method="lshaped", workers=0)
    for options in ({"workers": 2}, {"address": context.address_info["address"], "workers": 1}):
        watch = lambda entry: free.append(ray.available_resources().get("CPU", 0))
        assert sc.solve(problem, method="lshaped", callback=watch, **options).objective == local.objective
        assert min(free) < 5, "the cluster was not used"
        free.clear()
    from scenarist.workers.pool import actors
    actors.MOST_CALLED_DIRECTLY = 2  # five workers form a team of three and a team of two
    answers = [sc.solve(problem, samples=10**5, workers=count).x.tolist() for count in (0, 5)]
    assert answers[0] == answers[1]
    try:
        sc.solve(problem, workers=6, samples=10**5)
    except sc.PoolError as error:
        print(error)
    print(ray.get(ray.remote(num_cpus=5)(lambda: "still running").remote(), timeout=60))
finally:
    ray.shutdown()
"""


def test_the_callers_ray_is_used_and_left_running(tmp_path):
    environment = _loopback_only(dict(os.environ), tmp_path)
    command = [sys.executable, "-P", "-c", CALLER, MICROGRID]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert "the Ray cluster has 5 CPUs" in done.stdout and "still running" in done.stdout, done.stderr


def test_a_model_file_and_its_helpers_need_not_exist_on_the_workers(tmp_path):
    (tmp_path / "weather.py").write_text(
        "SHAPE = 2\ndef wind(rng, size):\n    return rng.gamma(SHAPE, size=size)\n"
    )
    (tmp_path / "model.py").write_text(
        "import cvxpy as cp, scenarist as sc, weather\n"
        "print('building')\n"
        "x, p = cp.Variable(name='x'), cp.Parameter()\n"
        "model = cp.Problem(cp.Minimize(x + 4 * cp.pos(p - x)))\n"
        "player = sc.from_cvxpy(model, [x], {p: lambda rng, size: 1 + weather.wind(rng, size)})\n"
        "problem = sc.NashGame([player, player])\n"
    )
    done = run_cli("solve", tmp_path / "model.py", "--workers", 2, "--tol", 0.05, "--json")
    assert done.returncode == 0 and "building" in done.stderr
    assert json.loads(done.stdout)["x"]["player1.x"] == pytest.approx(1 + stats.gamma(2).ppf(0.75), abs=0.2)
