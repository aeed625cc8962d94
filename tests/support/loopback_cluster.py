"""A real Ray cluster of several nodes, on loopback, in a separate process group.

Run as a script, this file is the child process that holds the cluster, and takes commands on its input.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from scenarist.workers.pool.relay import loopback_only_environment

NODE = {"node_ip_address": "127.0.0.1", "num_gpus": 0, "resources": {"TPU": 0}}


def free_port():
    """Return a loopback port that nothing listens on now."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class LoopbackCluster:
    """A head with no CPUs and `nodes` further nodes, so that every worker is on a node that may be removed.

    `address` is that of the head, `url` that of its dashboard, and `environment` is what a client needs.
    """

    def __init__(self, nodes, cpus=1, dashboard=False, **environment):
        self.home = Path(tempfile.mkdtemp(prefix="scn", dir="/tmp"))
        self._usage = socket.socket()  # takes the head's one usage notice, and refuses it
        self._usage.bind(("127.0.0.1", 0))
        private = loopback_only_environment(dict(os.environ), self.home) | {
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{self._usage.getsockname()[1]}",
            "RAY_TMPDIR": str(self.home),
            "NO_PROXY": "127.0.0.1",
        }
        self.environment = private | environment
        self.token = private["RAY_AUTH_TOKEN"]
        with (self.home / "cluster.log").open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__],
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,
            )
        self.raylets = []  # the process id of each node but the head
        try:
            self.address, self.url = self._ask("head", dashboard)
            for _ in range(nodes):
                self.add_node(cpus)
        except BaseException:
            self.close()
            raise

    def add_node(self, cpus=1):
        self.raylets.append(self._ask("add", cpus))

    def remove_node(self, raylet):
        """Kill a node and its workers with no warning, as when a machine is pre-empted."""
        workers = psutil.Process(raylet).children(recursive=True)
        self.raylets.remove(raylet)
        self._ask("remove", raylet)
        kill(workers)

    def processes(self):
        """Return all the processes of the cluster."""
        return psutil.Process(self._process.pid).children(recursive=True)

    def actors(self):
        """Return the processes that are workers of a pool."""
        found = []
        for process in self.processes():
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith("ray::_Worker"):
                    found.append(process)
        return found

    def actors_left(self, seconds=30):
        """Wait for the workers to end, and return those that have not."""
        deadline = time.monotonic() + seconds
        while (left := self.actors()) and time.monotonic() < deadline:
            time.sleep(0.1)
        return left

    def close(self):
        with suppress(psutil.Error):
            kill(self.processes())
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        self._usage.close()
        shutil.rmtree(self.home, ignore_errors=True)

    def _ask(self, *command):
        """Send the child a command and its argument, and return the answer."""
        print(json.dumps(command), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, (self.home / "cluster.log").read_text()[-3000:]
        return json.loads(answer)


def kill(processes):
    """Kill those of the processes that still run."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _serve():
    """Carry out the commands on standard input. What Ray prints goes to the log."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    nodes = {}
    for line in sys.stdin:
        command, argument = json.loads(line)
        if command == "head":
            ports = {"dashboard_port": free_port(), "dashboard_agent_listen_port": free_port()}
            cluster.add_node(
                num_cpus=0, include_dashboard=argument, dashboard_host="127.0.0.1", **ports, **NODE
            )
            answer = cluster.address, f"http://{cluster.webui_url}"
        elif command == "add":
            node = cluster.add_node(num_cpus=argument, **NODE)
            answer = node.all_processes["raylet"][0].process.pid
            nodes[answer] = node
        else:
            answer = cluster.remove_node(nodes.pop(argument), allow_graceful=False)
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
