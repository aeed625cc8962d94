"""A real cluster of several nodes on loopback: faults, a caller's Ray, resuming, and jobs.

All the tests share one cluster. Each run on it still takes seconds to start, so most have the marker `more`.
"""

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
from scenarist.workers.pool.opening import shared_pool

from support.commands import COMMAND, run_cli
from support.fault_cases import fault_case
from support.loopback_cluster import LoopbackCluster, kill
from support.marks import one_in
from support.paths import MICROGRID, ROOT
from support.smps_texts import OPTIMUM

ENDLESS_MODEL = """
from scipy import stats
import scenarist as sc
problem = sc.TwoStageQP(c=[1], d=[3], T=[[1]], W=[[1]], h_lower=stats.lognorm(0.5))
"""


@pytest.fixture(scope="module")
def shared_cluster():
    with closing(LoopbackCluster(2, dashboard=True)) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster, monkeypatch):
    """The shared cluster, with this process in its environment. No worker may outlive the test."""
    for name in os.environ.keys() - shared_cluster.environment.keys() - {"PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    for name, value in shared_cluster.environment.items():
        monkeypatch.setenv(name, value)
    yield shared_cluster
    assert not shared_cluster.actors_left()


def test_the_cluster_is_on_loopback(cluster):
    hosts = set()
    for process in cluster.processes():
        with suppress(psutil.NoSuchProcess):
            hosts |= {
                end.ip for link in process.net_connections("inet") for end in (link.laddr, link.raddr) if end
            }
    assert hosts
    assert all(ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback for host in hosts)


CALLER_ON_A_CLUSTER = """
import sys, ray, scenarist as sc
ray.init(address=sys.argv[2], log_to_driver=False)
problem = sc.read(sys.argv[1])
local = sc.solve(problem, method="lshaped", workers=0)
free_cpus = []
watch = lambda entry: free_cpus.append(ray.available_resources().get("CPU", 0))
assert sc.solve(problem, method="lshaped", callback=watch).objective == local.objective
assert min(free_cpus) < 2, "the cluster was not used"
try:
    sc.solve(problem, workers=3, samples=10**5)
except sc.PoolError as error:
    print(error)
print(ray.get(ray.remote(lambda: "still running").remote(), timeout=60))
"""


@pytest.mark.more
def test_the_callers_connection_to_ray_is_used_and_left_open(cluster):
    """This comes before the tests that remove nodes, whose CPUs Ray goes on counting for a while."""
    command = [sys.executable, "-P", "-c", CALLER_ON_A_CLUSTER, MICROGRID, cluster.address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "the Ray cluster has 2 CPUs" in done.stdout, done.stderr
    assert "still running" in done.stdout, done.stderr


@pytest.mark.parametrize("loop", one_in(4, ["lshaped", "sampled", "splitting", "interior"]))
def test_a_killed_actor_and_a_removed_node_cost_time_only(cluster, caplog, loop):
    problem, options, is_right = fault_case(loop)

    def inject_fault(entry):
        if entry.iteration == 1:  # the one survivor takes both shards ...
            cluster.remove_node(cluster.raylets[0])
        elif entry.iteration == 2:  # ... and then dies too
            kill(cluster.actors())
            cluster.add_node()

    result = sc.solve(problem, address=cluster.address, workers=2, callback=inject_fault, **options)
    assert result.status == "solved"
    assert is_right(result)
    assert caplog.text.count("Its work goes to others") >= 2


@pytest.mark.more
def test_hung_workers_are_replaced_but_busy_ones_are_not(cluster, monkeypatch, caplog, tmp_path):
    monkeypatch.setenv("SCENARIST_HUNG_SECONDS", "1.5")
    master = os.getpid()
    compute_flag, sleep_flag = tmp_path / "compute", tmp_path / "sleep"

    def demand(rng, size):
        """Draw demands. The first worker to find a flag file removes it, and then computes or sleeps."""
        if os.getpid() != master:
            with suppress(FileNotFoundError):
                compute_flag.unlink()
                deadline = time.monotonic() + 3.5
                while time.monotonic() < deadline:
                    sum(range(10**6))
            with suppress(FileNotFoundError):
                sleep_flag.unlink()
                time.sleep(1000)
        return rng.random(size)

    def freeze_a_worker(entry):
        if entry.iteration == 1:
            cluster.actors()[0].send_signal(signal.SIGSTOP)

    problem = sc.TwoStageQP(c=[1], d=[4], T=[[1]], W=[[1]], h_lower=demand)

    def solve_and_check(hangs_so_far, callback=None):
        result = sc.solve(problem, samples=20_000, address=cluster.address, workers=2, callback=callback)
        assert result.x[0] == pytest.approx(0.75, abs=0.02)
        assert caplog.text.count("hung") == hangs_so_far
        assert not compute_flag.exists()
        assert not sleep_flag.exists()

    with shared_pool():
        compute_flag.touch()
        solve_and_check(hangs_so_far=0)
        solve_and_check(hangs_so_far=1, callback=freeze_a_worker)
        sleep_flag.touch()
        solve_and_check(hangs_so_far=2)


LOSING_A_TEAM = """
import sys, os, signal, ray, scenarist as sc
from support.fault_cases import fault_case
from scenarist.workers.pool import actors
ray.init(address=sys.argv[1], log_to_driver=False)
assert actors.MAX_CALLED_DIRECTLY
actors.MAX_CALLED_DIRECTLY = 1  # so the first worker leads the second
groups = []

class RecordedGroup(actors.ActorGroup):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        groups.append(self)

actors.ActorGroup = RecordedGroup

def inject_fault(entry):
    victims = {2: 1, 4: 0}  # by iteration: a member, and then the leader
    if entry.iteration in victims:
        locations = list(groups[0].locations.values())
        os.kill(locations[victims[entry.iteration]].pid, signal.SIGKILL)

problem, options, _ = fault_case("splitting")
local = sc.solve(problem, workers=0, **options)
disturbed = sc.solve(problem, workers=3, callback=inject_fault, **options)
print("same:", local.x.tolist() == disturbed.x.tolist())
"""


@pytest.mark.more
def test_team_leaders_and_members_may_die(cluster):
    cluster.add_node()
    command = [sys.executable, "-c", LOSING_A_TEAM, cluster.address]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True, timeout=200)
    cluster.remove_node(cluster.raylets[-1])
    assert "same: True" in done.stdout, done.stderr
    assert done.stderr.count("Its work goes to others") == 2, done.stderr


DYING_MASTER = """
import os, signal, sys, time, scenarist as sc
from support.fault_cases import fault_case
problem, options, _ = fault_case("interior")

def save_and_die(entry):
    if entry.iteration == 4:
        time.sleep(2.1)  # so that a checkpoint is due
    if entry.iteration == 5:
        os.kill(os.getpid(), signal.SIGKILL)

sc.solve(problem, address=sys.argv[1], workers=2, checkpoint=sys.argv[2], callback=save_and_die, **options)
"""


@pytest.mark.more
def test_a_master_killed_outright_resumes_on_another_pool(cluster, tmp_path):
    command = [sys.executable, "-c", DYING_MASTER, cluster.address, tmp_path]
    killed = subprocess.run(command, cwd=ROOT / "tests", timeout=200)
    assert killed.returncode == -signal.SIGKILL
    assert not cluster.actors_left()
    problem, options, _ = fault_case("interior")
    seen = []
    resumed = sc.solve(problem, workers=0, checkpoint=tmp_path, callback=seen.append, **options)
    uninterrupted = sc.solve(problem, workers=0, **options)
    assert seen[0].iteration == 6
    assert resumed.iterations == uninterrupted.iterations
    assert resumed.x.tolist() == uninterrupted.x.tolist()


@pytest.mark.more
def test_sigterm_amid_calls_to_workers_saves_the_last_iteration(cluster, tmp_path):
    problem, options, is_right = fault_case("interior")
    options |= {"address": cluster.address, "workers": 2, "checkpoint": tmp_path}
    seen = []

    def terminate_soon(entry):
        seen.append(entry.iteration)
        if entry.iteration in (2, 5, 8):
            threading.Timer(entry.iteration / 1000, os.kill, (os.getpid(), signal.SIGTERM)).start()

    with shared_pool():
        results = [sc.solve(problem, callback=terminate_soon, **options) for _ in range(4)]
    assert [result.status for result in results] == ["interrupted"] * 3 + ["solved"]
    assert is_right(results[-1])
    assert len(seen) == len(set(seen))


def job(cluster, *arguments):
    """Run the command `scenarist job` on the cluster."""
    return run_cli("job", *arguments, "--address", cluster.url)


@pytest.mark.more
def test_a_job_is_submitted_followed_and_fetched(cluster, smps, tmp_path):
    name = "$(touch pwned); `touch pwned` 'é\" [red]"
    folder = smps().rename(tmp_path / name)
    submitted = job(cluster, "submit", folder, "--name", name, "--workers", 1)
    assert submitted.returncode == 0, submitted.stderr
    shutil.rmtree(folder)
    job_id = submitted.stdout.strip()
    followed = job(cluster, "logs", job_id, "--follow").stdout
    assert "lower bound" in followed
    assert "The bounds meet" in followed
    assert '"format"' not in followed
    fetched = job(cluster, "result", job_id, "--json", "--output", tmp_path / "x.csv")
    assert fetched.returncode == 0
    assert json.loads(fetched.stdout)["objective"] == pytest.approx(OPTIMUM)
    assert '"X",20' in (tmp_path / "x.csv").read_text()
    status = json.loads(job(cluster, "status", job_id, "--json").stdout)
    assert status["state"] == "finished"
    assert status["name"] == name
    assert status["message"] == "solved. The bounds meet."
    assert name in job(cluster, "list").stdout
    assert not list(cluster.home.rglob("pwned"))
    assert job(cluster, "status", "../" + job_id).returncode == 2


@pytest.mark.more
def test_problems_and_model_files_are_submitted_from_python(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:1")  # which must not replace the address given
    shutil.copytree(ROOT / "examples" / "newsvendor", tmp_path / "my model")
    with (tmp_path / "my model" / "newsvendor.py").open("a") as model:
        model.write("import os\nprint('leak:', os.environ['RAY_AUTH_TOKEN'])\n")
    jobs = sc.Jobs(cluster.url)
    market = sc.read(ROOT / "examples" / "markets" / "two_node.toml")
    script = jobs.submit(tmp_path / "my model" / "newsvendor.py", workers=0)
    built = jobs.submit(market, workers=0, seed=np.int64(3))
    assert jobs.result(built).tables == sc.solve(market, workers=0, seed=3).tables
    expected = sc.solve(sc.read(ROOT / "examples" / "newsvendor" / "newsvendor.py"), workers=0)
    assert jobs.result(script).x.tolist() == expected.x.tolist()
    assert "leak: [token]" in jobs.logs(script)
    assert cluster.token not in jobs.logs(script)


@pytest.mark.more
def test_a_stopped_job_keeps_its_best_point_and_its_checkpoint(cluster, tmp_path):
    (tmp_path / "model.py").write_text(ENDLESS_MODEL)
    options = {"tol": 1e-4, "sampling": "monte-carlo", "checkpoint": tmp_path / "saved"}
    jobs = sc.Jobs(cluster.url)
    job_id = jobs.submit(tmp_path / "model.py", **options)
    next(line for line in jobs.follow(job_id) if line.split()[:1] == ["2"])
    assert jobs.status(job_id).state == "running"
    assert len(cluster.actors()) == 2
    with pytest.raises(TimeoutError):
        jobs.result(job_id, timeout=0)
    assert jobs.stop(job_id).state == "stopped"
    stopped = jobs.result(job_id)
    assert (stopped.status, stopped.certificate) == ("interrupted", "statistical")
    resumed = sc.solve(sc.read(tmp_path / "model.py"), workers=0, max_iterations=2, **options)
    assert resumed.history[:2] == stopped.history[:2]


@pytest.mark.more
def test_the_kuberay_jobs_entry_command_runs(cluster, tmp_path):
    entry = yaml.safe_load((ROOT / "deploy" / "rayjob.yaml").read_text())["spec"]["entrypoint"]
    shutil.copytree(ROOT / "examples" / "farmer", tmp_path / "problem")
    arguments = [word.replace("/data", str(tmp_path)) for word in entry.split()[1:]]
    subprocess.run([*COMMAND, *arguments], env=os.environ | {"RAY_ADDRESS": cluster.address}, check=True)
    assert json.loads((tmp_path / "result.json").read_text())["objective"] == pytest.approx(108390)


def test_requests_without_the_token_are_rejected(cluster, monkeypatch):
    response = requests.post(f"{cluster.url}/api/jobs/", json={"entrypoint": "true"}, timeout=20)
    assert response.status_code == 401
    monkeypatch.setenv("RAY_AUTH_TOKEN", "f" * 64)
    done = job(cluster, "submit", MICROGRID)
    assert done.returncode == 2
    assert "rejected the token" in done.stderr
    assert "f" * 64 not in done.stderr
    done = run_cli("solve", MICROGRID, "--address", cluster.address)
    assert done.returncode == 2, done.stderr
    assert "needs its own token" in done.stderr, done.stderr


@pytest.mark.more
def test_what_the_cluster_cannot_run_is_an_error_of_the_submission(cluster, smps, monkeypatch):
    jobs = sc.Jobs(cluster.url)
    with pytest.raises(sc.PoolError, match="500 workers needs a CPU, but the Ray cluster has 2 CPUs"):
        jobs.submit(MICROGRID, workers=500)
    with pytest.raises(sc.InputError, match=r"news\.sto"):
        jobs.submit(smps(stoch="nonsense"), workers=0)
    monkeypatch.setattr(package, "version", lambda _: "9.9")
    with pytest.raises(sc.PoolError, match=r"the cluster has Scenarist .* but the client has 9\.9"):
        jobs.submit(MICROGRID)


@pytest.mark.more
def test_an_experiment_outlasts_a_killed_worker(cluster, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'problems = [{generator = "planted_lcp"}]\nsizes = [3000, 4000]\nseeds = [0, 1, 2, 3]\n'
    )
    command = [*COMMAND, "experiment", tmp_path / "plan.toml", "--address", cluster.address, "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as sweep:
        next(line for line in sweep.stderr if line.startswith("1/8"))
        kill(cluster.actors()[:1])
        rest = sweep.stderr.read()
    assert sweep.returncode == 0
    assert "Its work goes to others" in rest
    assert (tmp_path / "plan-results" / "runs.csv").read_text().count(",solved,") == 8
