import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest

from support.commands import COMMAND, SLOW, run_cli, run_cli_process
from support.paths import MICROGRID
from support.smps_texts import CORE, OPTIMUM, STOCH, stoch_file


def test_solve_prints_the_decision_and_plain_progress(smps):
    done = run_cli("solve", smps(), "--method", "lshaped")
    assert done.returncode == 0
    assert re.search(rf"objective +{OPTIMUM}\nlower bound +{OPTIMUM}\nupper bound +{OPTIMUM}\n", done.stdout)
    assert re.search(r"X +20\n", done.stdout)
    assert done.stderr.split()[:3] == ["iteration", "lower", "bound"]
    assert "\x1b" not in done.stderr


def test_json_is_one_strict_object_and_warnings_stay_out_of_it(smps, tmp_path):
    folder = smps(stoch=STOCH.replace("0.5", "0.499"))
    done = run_cli_process(
        "solve", folder, "--method", "lshaped", "--json", "--output", tmp_path / "out.json"
    )
    record = json.loads(done.stdout, parse_constant=pytest.fail)
    assert record == json.loads((tmp_path / "out.json").read_text())
    assert (record["format"], record["status"], record["certificate"]) == (1, "solved", "global")
    assert record["x"] == {"X": pytest.approx(20)}
    assert record["interval"] is None
    assert record["lower_bound"] <= record["objective"] == record["upper_bound"] == pytest.approx(OPTIMUM)
    assert len(record["history"]) == record["iterations"]
    assert record["seconds"] > 0
    assert record["options"]["tol"] == 1e-6
    assert done.stderr.startswith("warning: ")


def test_not_solved_exits_with_1(smps):
    body = "SCENARIOS\n SC CALM ROOT .5 TWO\n SC STORM ROOT .5 TWO\n RHS DEMAND -1"
    done = run_cli("solve", smps(stoch=stoch_file(body)), "--json")
    record = json.loads(done.stdout)
    assert (done.returncode, record["status"], record["x"], record["lower_bound"]) == (
        1,
        "infeasible",
        None,
        None,
    )
    assert "scenario 1 (STORM)" in record["message"]


def test_bad_input_exits_with_2_and_no_traceback(smps, tmp_path):
    broken = smps(CORE.replace("-3", "three"))
    cases = [
        (["solve", broken], "line 10"),
        (["inspect", tmp_path / "absent"], "no such file"),
        (["solve", MICROGRID, "--tol", "-1"], "tol: expected"),
        (["solve", MICROGRID, "--output", tmp_path], "is a folder"),
        (["convert", MICROGRID, tmp_path / "out.lp"], "cannot write .lp"),
    ]
    for arguments, message in cases:
        done = run_cli(*arguments)
        assert (done.returncode, done.stdout) == (2, "")
        assert message in done.stderr
        assert "Traceback" not in done.stderr


def test_inspect_and_convert(tmp_path):
    assert re.search(r"scenarios +300\n", run_cli("inspect", MICROGRID).stdout)
    assert run_cli("convert", MICROGRID, tmp_path / "small", "--samples", 12, "--seed", 4).returncode == 0
    facts = json.loads(run_cli("inspect", tmp_path / "small", "--json").stdout)
    assert (facts["scenarios"], facts["first_stage"]["variables"], facts["second_stage"]["rows"]) == (
        12,
        4,
        7,
    )


def test_ctrl_c_returns_the_best_result_so_far():
    command = [*COMMAND, "solve", *map(str, SLOW), "--workers", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while (line := process.stderr.readline()) and line.split()[0] != "1":
            pass
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    record = json.loads(output)
    assert (process.returncode, record["status"], record["certificate"]) == (1, "interrupted", "feasible")
    assert record["objective"] > 14000
    assert "Traceback" not in errors


def test_a_terminal_gets_live_progress():
    ours, theirs = pty.openpty()
    command, environment = (
        [*COMMAND, "solve", MICROGRID, "--method", "lshaped"],
        os.environ | {"TERM": "xterm"},
    )
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as process:
        os.close(theirs)
        screen = b""
        with pytest.raises((OSError, EOFError)):  # the terminal closes when the program ends
            while chunk := os.read(ours, 4096):
                screen += chunk
            raise EOFError
    os.close(ours)
    assert process.returncode == 0
    assert b"upper bound" in screen
    assert b"14301.59" in screen
    assert b"\x1b[2K" in screen


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "--help"], capture_output=True
    )
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "ray", "highspy", "piqp", "clarabel", "cvxpy"}
