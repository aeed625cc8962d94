"""The job client against servers that misbehave, and what it packs. test_cluster.py has the real cluster."""

import io
import json
import signal
import socket
import threading
import zipfile
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import pytest

import scenarist as sc
from scenarist.jobs import dashboard, events, package, runner
from scenarist.master.twostage.outcomes import RecourseOutcomes
from scenarist.reports.stored import result_from_dict

from support.commands import run_cli
from support.loopback_cluster import free_port
from support.marks import one_in
from support.paths import MICROGRID, ROOT
from support.stored_runs import game, lognormal, mpcc, newsvendor

TOKEN = "a1" * 32
RAY_VERSION_ANSWER = {"/api/version": (200, {"ray_version": version("ray")})}


class SeenRequest(NamedTuple):
    path: str
    authorization: str
    body: bytes


@pytest.fixture(autouse=True)
def token(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("RAY_AUTH_TOKEN_PATH", raising=False)


@pytest.fixture
def serve():
    """A function that sets a mock server's answers, and returns its URL and the list of requests it sees.

    A request gets the answer of the longest route that begins its path.
    """
    answers = {}
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(SeenRequest(self.path, self.headers["Authorization"], body))
            code, content = answers[max((route for route in answers if self.path.startswith(route)), key=len)]
            self.send_response(code)
            self.end_headers()
            self.wfile.write(content.encode() if isinstance(content, str) else json.dumps(content).encode())

        do_GET = do_POST = do_PUT = answer

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:

        def answer_with(given):
            answers.update(given)
            return f"http://127.0.0.1:{server.server_port}", seen

        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield answer_with
        server.shutdown()


@pytest.mark.parametrize(
    "command", one_in(2, [["job", "list"], ["job", "submit", MICROGRID], ["solve", MICROGRID]])
)
def test_an_unreachable_cluster(command):
    done = run_cli(*command, "--address", f"127.0.0.1:{free_port()}")
    assert done.returncode == 2
    assert "cannot be reached" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_cluster_that_never_answers(monkeypatch):
    monkeypatch.setattr(dashboard, "SECONDS_TO_ANSWER", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(sc.PoolError, match="did not answer within"),
    ):
        sc.Jobs(f"127.0.0.1:{silent.getsockname()[1]}").list()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, {"ray_version": "2.9.3"}), "runs Ray 2.9.3, but this Scenarist needs"),
        ((200, "<html>"), "does not answer as a Ray dashboard does"),
        ((200, [1]), "does not answer as a Ray dashboard does"),
        ((404, ""), "does not answer as a Ray dashboard does"),
        ((302, ""), "answered 302"),
        ((500, f"Traceback\nbad header Bearer {TOKEN}"), r"answered 500: bad header Bearer \[token\]"),
    ],
)
def test_servers_that_are_not_the_right_ray(serve, answer, message):
    url, seen = serve({"/": answer})
    with pytest.raises(sc.PoolError, match=message):
        sc.Jobs(url).submit(MICROGRID)
    assert len(seen) == 1


def test_a_job_that_never_starts_is_withdrawn(serve, monkeypatch):
    monkeypatch.setenv("SCENARIST_START_SECONDS", "0.3")
    pending = {"submission_id": "a", "status": "PENDING", "metadata": {"scenarist_name": "a"}}
    url, seen = serve(RAY_VERSION_ANSWER | {"/api/packages": (200, ""), "/api/jobs": (200, pending)})
    with pytest.raises(sc.PoolError, match=r"did not start job .* within 0\.3 s"):
        sc.Jobs(url).submit(MICROGRID, name="a; b", cuts=3)
    assert seen[-1].path.endswith("/stop")
    assert all(TOKEN.encode() not in request.body for request in seen)
    assert json.loads(seen[2].body)["entrypoint"] == "exec sh start.sh"


def test_the_token_is_found_as_ray_finds_it_and_is_never_left_out(serve, monkeypatch, tmp_path):
    url, seen = serve(RAY_VERSION_ANSWER | {"/api/jobs": (200, [])})
    (tmp_path / ".ray").mkdir()
    for path, text in ((tmp_path / ".ray" / "auth_token", "home\n"), (tmp_path / "named", "named")):
        path.write_text(text)
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "named"))
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    for expected, variable in ((TOKEN, "RAY_AUTH_TOKEN"), ("named", "RAY_AUTH_TOKEN_PATH"), ("home", "NONE")):
        assert sc.Jobs(url).list() == []
        assert seen[-1].authorization == f"Bearer {expected}"
        monkeypatch.delenv(variable, raising=False)
    (tmp_path / ".ray" / "auth_token").unlink()
    with pytest.raises(sc.PoolError, match="found no authentication token"):
        sc.Jobs(url)


@pytest.mark.parametrize(
    ("address", "problem", "options", "message"),
    [
        ("ray://127.0.0.1:1", MICROGRID, {}, "expected the URL of a Ray dashboard"),
        ("http://me:secret@127.0.0.1:1", MICROGRID, {}, "with no credentials in it$"),
        ("127.0.0.1:port", MICROGRID, {}, "expected the URL of a Ray dashboard"),
        ("127.0.0.1:1", "absent.py", {}, "no such file"),
        ("127.0.0.1:1", 3, {}, "problem: is a int"),
        ("127.0.0.1:1", MICROGRID, {"tol": 2}, "tol: expected"),
        ("127.0.0.1:1", MICROGRID, {"callback": print}, "callback: is not an option of a job"),
        ("127.0.0.1:1", MICROGRID, {"checkpoint": "here"}, "expected an absolute path on the cluster"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sent(address, problem, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Jobs(address).submit(problem, **options)


def shipped(path, token_file):
    """Return the names of the problem's files in the archive of a job."""
    names = zipfile.ZipFile(io.BytesIO(package.build_archive(path, {}, token_file))).namelist()
    return {name.removeprefix("problem/") for name in names if name.startswith("problem/")}


def test_what_is_shipped(tmp_path, monkeypatch):
    kept = {"model.py", "data/a b.csv", "m.nl", "m.col"}
    for name in (*kept, "token", ".env", ".git/config", "env/pyvenv.cfg", "env/lib.py", "__pycache__/a.pyc"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    assert shipped(tmp_path / "model.py", tmp_path / "token") == kept
    assert shipped(tmp_path / "m.nl", tmp_path / "token") == {"m.nl", "m.col"}
    monkeypatch.setattr(package, "MAX_FOLDER_FILES", 2)
    with pytest.raises(sc.InputError, match="its folder is shipped with it, and holds too much"):
        shipped(tmp_path / "model.py", tmp_path / "token")


def test_events_are_taken_out_of_a_log():
    log = f"one\nno newline{events.event_line('a', 'solving')}\n{events.event_line('a', 'result', [1])}"
    assert events.parse_log("a", log, ended=False) == ("one\nno newline\n", {"solving": None})
    assert events.parse_log("a", log, ended=True).events["result"] == [1]
    assert "result" not in events.parse_log("a", log[:-2], ended=True).events


@pytest.mark.parametrize(
    "problem",
    [
        lognormal,
        game,
        mpcc,
        lambda: sc.read(ROOT / "examples" / "markets" / "two_node.toml"),
        lambda: newsvendor(-1),
    ],
)
def test_a_result_comes_back_from_its_json(problem):
    result = sc.solve(problem(), workers=0)
    back = result_from_dict(json.loads(json.dumps(result.to_dict())))
    assert type(back) is type(result)
    assert back.to_dict() == result.to_dict()
    assert back.lower_bound <= result.lower_bound
    assert np.array_equal(back.x, result.x)
    with pytest.raises(sc.InputError):
        back.recourse(0)


@pytest.mark.parametrize(
    ("stage", "status", "distributions_sought"),
    [("solving", "interrupted", 0), ("distribution", "solved", 1)],
)
def test_a_job_stopped_at_any_stage_tells_its_result(
    stage, status, distributions_sought, monkeypatch, capsys
):
    sought = []

    def stop(*_):
        signal.raise_signal(signal.SIGTERM)

    def stop_in_distribution(_):
        sought.append(1)
        stop()

    monkeypatch.setattr(runner, "_load_problem", lambda _: sc.read(MICROGRID))
    monkeypatch.setattr(RecourseOutcomes, "distribution", stop_in_distribution)
    if stage == "solving":
        monkeypatch.setattr(runner.live, "progress_display", lambda: nullcontext(stop))
    runner.run_job(
        {"job": "a", "scenarist": version("scenarist"), "options": {"workers": 0, "method": "lshaped"}}
    )
    result = result_from_dict(
        events.parse_log("a", capsys.readouterr().out, ended=True).events[events.RESULT]
    )
    assert result.status == status
    assert result.x is not None
    assert len(sought) == distributions_sought
