"""What can be checked of deploy/ without Docker, Kubernetes, a cloud or Slurm."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from importlib.metadata import distribution, version
from pathlib import Path

import jsonschema
import psutil
import pytest
import yaml

from scenarist.workers.pool.relay import loopback_only_environment

from support.commands import SLOW, alive
from support.loopback_cluster import free_port, kill
from support.paths import ROOT

DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent
PARSE = """
import json, sys
from ray.scripts.scripts import start
for arguments in json.loads(sys.argv[1]):
    start.make_context("start", arguments)
"""


def loaded(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def test_the_launcher_file_fits_rays_schema():
    schema = json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    jsonschema.validate(loaded("launcher.yaml"), schema)
    assert loaded("launcher.yaml")["auth_mode"] == "token"


def test_ray_start_takes_the_flags_that_it_is_given():
    launcher, script = loaded("launcher.yaml"), (DEPLOY / "solve.sbatch").read_text()
    text = "\n".join([*launcher["head_start_ray_commands"], *launcher["worker_start_ray_commands"], script])
    calls = [shlex.split(re.sub(r"\$\w+", "1", call)) for call in re.findall(r"ray start ([^&\n]*)", text)]
    assert len(calls) == 4
    subprocess.run([sys.executable, "-c", PARSE, json.dumps(calls)], check=True)


def test_the_scripts_pass_shellcheck():
    subprocess.run(
        [BIN / "shellcheck", DEPLOY / "solve.sbatch", ROOT / "scenarist/jobs/start.sh"], check=True
    )


@pytest.mark.parametrize("name", ["raycluster.yaml", "rayjob.yaml"])
def test_the_manifests_have_authentication_the_right_versions_and_no_root(name):
    spec = loaded(name)["spec"].get("rayClusterSpec", loaded(name)["spec"])
    assert spec["authOptions"] == {"mode": "token"}
    assert spec["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]
    user = re.search(r"^USER (\d+)$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    for pod in (group["template"]["spec"] for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"])):
        assert pod["securityContext"]["runAsUser"] == int(user) > 0
        assert pod["containers"][0]["image"] == f"scenarist:{version('scenarist')}"


@pytest.mark.more
def test_the_slurm_script_saves_when_out_of_time_and_resumes(tmp_path):
    """On one node, with a stand-in for scontrol."""
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > requeued\n')
    (tmp_path / "scontrol").chmod(0o755)
    with tempfile.TemporaryDirectory(prefix="scn", dir="/tmp") as home, socket.socket() as usage:
        usage.bind(("127.0.0.1", 0))
        environment = loopback_only_environment(dict(os.environ), Path(home)) | {
            "PATH": os.pathsep.join([str(tmp_path), str(BIN), os.environ["PATH"]]),
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{usage.getsockname()[1]}",
            "RAY_TMPDIR": home,
            "SCENARIST_PORT": str(free_port()),
            "SLURMD_NODENAME": "127.0.0.1",
            "SLURM_JOB_ID": "7",
            "SLURM_JOB_NUM_NODES": "1",
            "SLURM_CPUS_PER_TASK": "1",
        }
        command = [shutil.which("bash"), DEPLOY / "solve.sbatch", *SLOW]
        with subprocess.Popen(
            command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True
        ) as script:
            processes = []
            try:
                next(line for line in script.stderr if line.split()[:1] == ["2"])
                processes = psutil.Process(script.pid).children(recursive=True)
                script.send_signal(signal.SIGUSR1)
                assert script.wait(100) == 1
                assert not alive(processes)
            finally:
                kill(processes)
                script.terminate()
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    stopped = json.loads((tmp_path / "scenarist-7.json").read_text())
    command = [
        BIN / "scenarist",
        "solve",
        *SLOW,
        "--checkpoint",
        "scenarist-7.checkpoint",
        "--max-iterations",
        "1",
    ]
    resumed = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True).stdout)
    assert stopped["status"] == "interrupted"
    assert resumed["history"][:2] == stopped["history"][:2]
