"""A real cluster of several nodes on loopback: faults, resuming, and jobs."""

import ipaddress
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest
import requests
import yaml

import scenarist as sc
from scenarist.jobs import package
from scenarist.workers.pool.opening import one_pool

from support.commands import COMMAND, run_cli
from support.fault_cases import case
from support.loopback_cluster import LoopbackCluster, kill
from support.marks import one_in
from support.paths import MICROGRID, ROOT
from support.smps_texts import OPTIMUM

ENDLESS = """
from scipy import stats
import scenarist as sc
problem = sc.TwoStageQP(c=[1], d=[3], T=[[1]], W=[[1]], h_lower=stats.lognorm(0.5))
"""


@pytest.fixture(scope="module")
def running():
    with closing(LoopbackCluster(2, dashboard=True)) as cluster:
        yield cluster


@pytest.fixture
def cluster(running, monkeypatch):
    for name in os.environ.keys() - running.environment.keys() - {"PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    for name, value in running.environment.items():
        monkeypatch.setenv(name, value)
    yield running
    assert not running.actors_left()


def test_it_is_on_loopback(cluster):
    hosts = set()
    for process in cluster.processes():
        with suppress(psutil.NoSuchProcess):
            hosts |= {
                end.ip for link in process.net_connections("inet") for end in (link.laddr, link.raddr) if end
            }
    assert hosts and all(ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback for host in hosts)


@pytest.mark.parametrize("loop", one_in(3, ["lshaped", "sampled", "splitting", "interior"]))
def test_a_killed_actor_and_a_removed_node_cost_time_only(cluster, caplog, loop):
    problem, options, is_right = case(loop)

    def strike(entry):
        if entry.iteration == 1:  # the one survivor takes both shards ...
            cluster.remove_node(cluster.raylets[0])
        elif entry.iteration == 2:  # ... and then dies too
            kill(cluster.actors())
            cluster.add_node()

    result = sc.solve(problem, address=cluster.address, workers=2, callback=strike, **options)
    assert result.status == "solved" and is_right(result)
    assert caplog.text.count("Its work goes to others") >= 2


def test_hung_workers_are_replaced_but_busy_ones_are_not(cluster, monkeypatch, caplog, tmp_path):
    monkeypatch.setenv("SCENARIST_HUNG_SECONDS", "1.5")
    master, orders = os.getpid(), {name: str(tmp_path / name) for name in ("compute", "sleep")}

    def demand(rng, size):
        for order, path in orders.items() if os.getpid() != master else ():
            with suppress(FileNotFoundError):
                os.unlink(path)
                deadline = time.monotonic() + (3.5 if order == "compute" else 1000)
                while time.monotonic() < deadline:
                    time.sleep(1000) if order == "sleep" else sum(range(10**6))
        return rng.random(size)

    def freeze(entry):
        if entry.iteration == 1:
            cluster.actors()[0].send_signal(signal.SIGSTOP)

    problem = sc.TwoStageQP(c=[1], d=[4], T=[[1]], W=[[1]], h_lower=demand)
    options = {"samples": 20_000, "address": cluster.address, "workers": 2}
    with one_pool():
        for order, callback, hangs in (("compute", None, 0), (None, freeze, 1), ("sleep", None, 2)):
            if order:
                (tmp_path / order).touch()
            assert sc.solve(problem, callback=callback, **options).x[0] == pytest.approx(0.75, abs=0.02)
            assert caplog.text.count("hung") == hangs and not any(map(os.path.exists, orders.values()))


TEAMS = """
import sys, os, psutil, ray, scenarist as sc
from support.fault_cases import case
from scenarist.workers.pool import actors, crew
ray.init(address=sys.argv[1], log_to_driver=False)
actors.MOST_CALLED_DIRECTLY, made, begin = 1, [], crew.Crew.__init__
crew.Crew.__init__ = lambda self, *arguments: (made.append(self), begin(self, *arguments))[1]

def strike(entry):
    if entry.iteration in (2, 4):  # a member, and then the leader
        os.kill(list(made[0].places.values())[-(entry.iteration == 2)].pid, 9)

problem, options, _ = case("splitting")
results = [sc.solve(problem, workers=n, callback=strike if n else None, **options) for n in (0, 3)]
print("same:", results[0].x.tolist() == results[1].x.tolist())
"""


def test_team_leaders_and_members_may_die(cluster):
    cluster.add_node()
    done = subprocess.run(
        [sys.executable, "-c", TEAMS, cluster.address],
        cwd=ROOT / "tests",
        capture_output=True,
        text=True,
        timeout=200,
    )
    cluster.remove_node(cluster.raylets[-1])
    assert "same: True" in done.stdout and done.stderr.count("Its work goes to others") == 2, done.stderr


MASTER = """
import os, sys, time, scenarist as sc
from support.fault_cases import case
problem, options, _ = case("interior")

def linger(entry):
    if entry.iteration == 4:
        time.sleep(2.1)
    if entry.iteration == 5:
        os.kill(os.getpid(), 9)

sc.solve(problem, address=sys.argv[1], workers=2, checkpoint=sys.argv[2], callback=linger, **options)
"""


def test_a_master_killed_outright_resumes_on_another_pool(cluster, tmp_path):
    killed = subprocess.run(
        [sys.executable, "-c", MASTER, cluster.address, tmp_path], cwd=ROOT / "tests", timeout=200
    )
    assert killed.returncode == -signal.SIGKILL and not cluster.actors_left()
    (problem, options, _), seen = case("interior"), []
    resumed = sc.solve(problem, workers=0, checkpoint=tmp_path, callback=seen.append, **options)
    whole = sc.solve(problem, workers=0, **options)
    assert seen[0].iteration == 6 and resumed.iterations == whole.iterations
    assert resumed.x.tolist() == whole.x.tolist()


def test_sigterm_amid_calls_to_workers_saves_the_last_iteration(cluster, tmp_path):
    (problem, options, is_right), seen = case("interior"), []
    options |= {"address": cluster.address, "workers": 2, "checkpoint": tmp_path}

    def strike(entry):
        seen.append(entry.iteration)
        if entry.iteration in (2, 5, 8):
            threading.Timer(entry.iteration / 1000, os.kill, (os.getpid(), signal.SIGTERM)).start()

    with one_pool():
        results = [sc.solve(problem, callback=strike, **options) for _ in range(4)]
    assert [own.status for own in results] == ["interrupted"] * 3 + ["solved"] and is_right(results[-1])
    assert len(seen) == len(set(seen))


def job(cluster, *arguments):
    return run_cli("job", *arguments, "--address", cluster.url)


def test_a_job_is_submitted_followed_and_fetched(cluster, smps, tmp_path):
    name = "$(touch pwned); `touch pwned` 'é\" [red]"
    folder = smps().rename(tmp_path / name)
    submitted = job(cluster, "submit", folder, "--name", name, "--workers", 1)
    assert submitted.returncode == 0, submitted.stderr
    shutil.rmtree(folder)
    own = submitted.stdout.strip()
    followed = job(cluster, "logs", own, "--follow").stdout
    assert "lower bound" in followed and "The bounds meet" in followed and '"format"' not in followed
    fetched = job(cluster, "result", own, "--json", "--output", tmp_path / "x.csv")
    assert fetched.returncode == 0 and json.loads(fetched.stdout)["objective"] == pytest.approx(OPTIMUM)
    assert '"X",20' in (tmp_path / "x.csv").read_text()
    status = json.loads(job(cluster, "status", own, "--json").stdout)
    assert (status["state"], status["name"], status["message"]) == (
        "finished",
        name,
        "solved. The bounds meet.",
    )
    assert name in job(cluster, "list").stdout and not list(cluster.home.rglob("pwned"))
    assert job(cluster, "status", "../" + own).returncode == 2


def test_problems_and_model_files_are_submitted_from_python(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:1")  # which must not replace the address given
    shutil.copytree(ROOT / "examples" / "newsvendor", tmp_path / "my model")
    with (tmp_path / "my model" / "newsvendor.py").open("a") as model:
        model.write("import os\nprint('leak:', os.environ['RAY_AUTH_TOKEN'])\n")
    jobs, market = sc.Jobs(cluster.url), sc.read(ROOT / "examples" / "markets" / "two_node.toml")
    script = jobs.submit(tmp_path / "my model" / "newsvendor.py", workers=0)
    built = jobs.submit(market, workers=0, seed=np.int64(3))
    assert jobs.result(built).tables == sc.solve(market, workers=0, seed=3).tables
    expected = sc.solve(sc.read(ROOT / "examples" / "newsvendor" / "newsvendor.py"), workers=0)
    assert jobs.result(script).x.tolist() == expected.x.tolist()
    assert "leak: [token]" in jobs.logs(script) and cluster.token not in jobs.logs(script)


def test_a_stopped_job_keeps_its_best_point_and_its_checkpoint(cluster, tmp_path):
    (tmp_path / "model.py").write_text(ENDLESS)
    options = {"tol": 1e-4, "sampling": "monte-carlo", "checkpoint": tmp_path / "saved"}
    jobs = sc.Jobs(cluster.url)
    own = jobs.submit(tmp_path / "model.py", **options)
    next(line for line in jobs.follow(own) if line.split()[:1] == ["2"])
    assert jobs.status(own).state == "running" and len(cluster.actors()) == 2
    with pytest.raises(TimeoutError):
        jobs.result(own, timeout=0)
    assert jobs.stop(own).state == "stopped"
    stopped = jobs.result(own)
    assert (stopped.status, stopped.certificate) == ("interrupted", "statistical")
    resumed = sc.solve(sc.read(tmp_path / "model.py"), workers=0, max_iterations=2, **options)
    assert resumed.history[:2] == stopped.history[:2]


def test_the_kuberay_jobs_entry_command_runs(cluster, tmp_path):
    entry = yaml.safe_load((ROOT / "deploy" / "rayjob.yaml").read_text())["spec"]["entrypoint"]
    shutil.copytree(ROOT / "examples" / "farmer", tmp_path / "problem")
    arguments = [word.replace("/data", str(tmp_path)) for word in entry.split()[1:]]
    subprocess.run([*COMMAND, *arguments], env=os.environ | {"RAY_ADDRESS": cluster.address}, check=True)
    assert json.loads((tmp_path / "result.json").read_text())["objective"] == pytest.approx(108390)


def test_requests_without_the_token_are_rejected(cluster, monkeypatch):
    assert (
        requests.post(f"{cluster.url}/api/jobs/", json={"entrypoint": "true"}, timeout=20).status_code == 401
    )
    monkeypatch.setenv("RAY_AUTH_TOKEN", "f" * 64)
    done = job(cluster, "submit", MICROGRID)
    assert done.returncode == 2 and "rejected the token" in done.stderr and "f" * 64 not in done.stderr
    done = run_cli("solve", MICROGRID, "--address", cluster.address)
    assert done.returncode == 2 and "needs its own token" in done.stderr, done.stderr


def test_what_the_cluster_cannot_run_is_an_error_of_the_submission(cluster, smps, monkeypatch):
    jobs = sc.Jobs(cluster.url)
    with pytest.raises(sc.PoolError, match="500 workers needs a CPU, but the Ray cluster has 2 CPUs"):
        jobs.submit(MICROGRID, workers=500)
    with pytest.raises(sc.InputError, match=r"news\.sto"):
        jobs.submit(smps(stoch="nonsense"), workers=0)
    monkeypatch.setattr(package, "version", lambda _: "9.9")
    with pytest.raises(sc.PoolError, match=r"the cluster has Scenarist .* but the client has 9\.9"):
        jobs.submit(MICROGRID)


def test_an_experiment_outlasts_a_killed_worker(cluster, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'problems = [{generator = "planted_lcp"}]\nsizes = [3000, 4000]\nseeds = [0, 1, 2, 3]\n'
    )
    command = [*COMMAND, "experiment", tmp_path / "plan.toml", "--address", cluster.address, "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as sweep:
        next(line for line in sweep.stderr if line.startswith("1/8"))
        kill(cluster.actors()[:1])
        rest = sweep.stderr.read()
    assert sweep.returncode == 0 and "Its work goes to others" in rest
    assert (tmp_path / "plan-results" / "runs.csv").read_text().count(",solved,") == 8
