"""Plans, the table of their runs, and resuming an experiment."""

import csv
import json
import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import scenarist as sc
from scenarist.experiments import analysis, sweep
from scenarist.experiments.plan import PlannedRun, read_plan
from scenarist.experiments.table import FORMAT, RunTable
from scenarist.master.run.options import Options

from support.commands import COMMAND, run_cli
from support.marks import one_in
from support.paths import ROOT
from support.smps_texts import OPTIMUM
from support.stored_runs import FORMATS

IN_PROCESS = Options(workers=0)
PLAN = """
title = "Prices in $ and \\\\frac"
problems = [{ generator = "planted_qp", first = [2, 3] }]
sizes = [20, 200]
methods = ["lshaped", { name = "=one; cut", cuts = "single" }]
seeds = [0, 1]
options = { tol = 1e-8 }
"""


@pytest.fixture
def plan(tmp_path):
    """A function that writes a plan, and returns its path."""

    def write(text=PLAN):
        (tmp_path / "plan.toml").write_text(text)
        return tmp_path / "plan.toml"

    return write


@pytest.fixture
def made(monkeypatch):
    """The runs that are made. No figures are drawn."""
    runs = []
    perform = sweep.perform

    def perform_and_list(run, *arguments):
        runs.append(run)
        return perform(run, *arguments)

    monkeypatch.setattr(sweep, "perform", perform_and_list)
    draw_no_figures(monkeypatch)
    return runs


@pytest.fixture(scope="module")
def finished_table(tmp_path_factory):
    """The bytes of the table of PLAN, with all eight of its runs made."""
    folder = tmp_path_factory.mktemp("finished")
    (folder / "plan.toml").write_text(PLAN)
    with pytest.MonkeyPatch.context() as monkeypatch:
        draw_no_figures(monkeypatch)
        assert run_plan(folder / "plan.toml", folder)
    assert len(rows_in(folder)) == 8
    return (folder / "runs.csv").read_bytes()


def draw_no_figures(monkeypatch):
    monkeypatch.setattr("scenarist.experiments.figures.write_figures", lambda *_: [])


def run_plan(path, folder, retry=False):
    """Carry out the plan in a file, and return whether every run is solved."""
    return sweep.run_experiment(read_plan(path), folder, IN_PROCESS, retry)


def rows_in(folder):
    with (folder / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_grid_gives_a_row_for_each_run_and_figures(plan, tmp_path):
    done = run_cli("experiment", plan())
    assert done.returncode == 0, done.stderr
    assert "=one; cut: iterations" in done.stdout
    folder = tmp_path / "plan-results"
    rows = rows_in(folder)
    assert [(row["size"], row["seed"], row["method"]) for row in rows] == [
        (size, seed, method)
        for size in ("20", "200")
        for seed in "01"
        for method in ("lshaped", "'=one; cut")
    ]
    for row in rows:
        assert float(row["objective"]) == pytest.approx(float(row["planted"]), abs=1e-6)
        assert json.loads(row["options"])["tol"] == 1e-8
        assert json.loads(row["versions"])["numpy"] == np.__version__
    assert len({row["planted"] for row in rows}) == 4
    for name in ("scaling-seconds", "profile-seconds", "scaling-iterations", "profile-iterations"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_failed_runs_are_recorded_and_passed(plan, smps, tmp_path, made):
    smps()
    (tmp_path / "broken.py").write_text("raise ValueError('no data\\ntoday')")
    text = 'problems = ["absent", "broken.py", {generator = "planted_qp", active = 7, sizes = 5}, "news"]\n'
    path = plan(text + 'methods = ["newton", "auto"]')
    folder = tmp_path / "out"
    assert not run_plan(path, folder)
    rows = {(row["problem"], row["method"]): row for row in rows_in(folder)}
    assert [key for key, row in rows.items() if row["status"] != "error"] == [("news", "auto")]
    assert len(rows) == 8
    assert float(rows["news", "auto"]["objective"]) == pytest.approx(OPTIMUM)
    assert "broken.py:1: ValueError: no data today" in rows["broken.py", "auto"]["message"]
    for retry, count in ((False, 8), (True, 15)):
        run_plan(path, folder, retry)
        assert len(rows_in(folder)) == count


def test_only_new_or_changed_runs_are_made(plan, tmp_path, made):
    small = PLAN.replace("[20, 200]", "[4, 8]")
    other_seed = small.replace("[0, 1]", "[1, 2]")
    other_option = small.replace('"single"', "2")
    steps = ((small, 8), (small, 0), (other_seed, 4), (other_option, 4))
    for text, count in steps:
        made.clear()
        assert run_plan(plan(text), tmp_path / "out")
        assert len(made) == count
    assert len(rows_in(tmp_path / "out")) == 16


def test_a_changed_file_is_run_again(plan, smps, tmp_path, made):
    path = plan('problems = "news"')
    for cost in ("-3", "-3", "-4"):
        core = smps() / "news.cor"
        core.write_text(core.read_text().replace("-3", cost))
        run_plan(path, tmp_path / "out")
    assert [float(row["objective"]) for row in rows_in(tmp_path / "out")] == pytest.approx([-25, -40])


@pytest.mark.parametrize("sent", one_in(2, [signal.SIGTERM, signal.SIGKILL]))
def test_an_experiment_resumes_where_it_stopped(plan, tmp_path, made, sent):
    path = plan(PLAN.replace("[20, 200]", "[20, 20000]"))  # the signal lands before the larger runs end
    with subprocess.Popen(
        [*COMMAND, "experiment", path, "--workers", "0"], stderr=subprocess.PIPE, text=True
    ) as first:
        next(line for line in first.stderr if line.startswith("2/8"))
        first.send_signal(sent)
    folder = tmp_path / "plan-results"
    before = rows_in(folder)
    assert run_plan(path, folder)
    assert 2 <= len(before) == 8 - len(made) < 8
    assert rows_in(folder)[: len(before)] == before
    assert [row["status"] for row in rows_in(folder)] == ["solved"] * 8


def test_a_line_cut_short_is_made_again(plan, tmp_path, finished_table, made):
    half_a_character = "é".encode()[:1]
    (tmp_path / "runs.csv").write_bytes(finished_table[:-40] + half_a_character)
    with pytest.warns(sc.InputWarning, match="line 9: was cut short"):
        run_plan(plan(), tmp_path)
    assert len(made) == 1
    assert [row["format"] for row in rows_in(tmp_path)] == ["1"] * 8


@pytest.mark.parametrize(("delimiter", "encoding"), [(";", "cp1252"), ("\t", "utf-16")])
def test_a_table_that_a_spreadsheet_saved_goes_on(plan, tmp_path, finished_table, made, delimiter, encoding):
    (tmp_path / "runs.csv").write_bytes(finished_table)
    rows = [{"note": "déjà vu"} | row | {"seconds": "1,5"} for row in rows_in(tmp_path)[:6]]
    with (tmp_path / "runs.csv").open("w", encoding=encoding, newline="") as file:
        file.write("My runs\r\n\r\n")
        writer = csv.DictWriter(file, rows[0], delimiter=delimiter)
        writer.writeheader()
        writer.writerows([*rows, {"run": "Total", "format": 6}])
    assert run_plan(plan(), tmp_path)
    assert len(made) == 2
    assert [row["note"] for row in RunTable(tmp_path / "runs.csv").rows.values()] == ["déjà vu"] * 6 + [
        ""
    ] * 2
    assert " 1.5 |" in (tmp_path / "summary.md").read_text()


def test_a_number_that_was_reformatted_is_not_misread(tmp_path):
    text = (FORMATS / "experiment-1" / "runs.csv").read_text(encoding="utf-8")
    (tmp_path / "runs.csv").write_text(text.replace(",108390.0,", ',"108,390",', 1), encoding="utf-8")
    with pytest.warns(sc.InputWarning, match="'108,390', which is no plain number"):
        assert len(RunTable(tmp_path / "runs.csv").rows) == 4


def test_another_file_is_not_taken_for_a_table(plan, tmp_path):
    (tmp_path / "runs.csv").write_text("mine,yours\n1,2\n")
    with pytest.raises(sc.InputError, match="is not an experiment's table"):
        run_plan(plan(), tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "mine,yours\n1,2\n"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_stored_tables_are_resumed(tmp_path, made, number):
    folder = shutil.copytree(FORMATS / f"experiment-{number}", tmp_path / "copy")
    before = (folder / "runs.csv").read_bytes()
    assert run_plan(folder / "plan.toml", folder)
    assert not made
    assert (folder / "runs.csv").read_bytes() == before


def test_performance_ratios():
    costs = {0: (2, 4), 1: (9, 3), 2: (None, 5), 3: (None, None), 4: (1,)}
    records = [
        analysis.RecordedRun(
            PlannedRun("p", 1, method, seed, source={}, options={}),
            {"status": "solved" if cost else "stalled", "work": str(cost or 1)},
        )
        for seed, by_method in costs.items()
        for method, cost in zip("ab", by_method, strict=False)
    ]
    ratios = analysis.performance_ratios(records, "work")
    assert ratios["a"].tolist() == [1, 3, np.inf, np.inf]
    assert ratios["b"].tolist() == [2, 1, 1, np.inf]


@pytest.mark.parametrize("table", ["2.2", "2.3", "3.1", "4.1", "4.2", "5.4"])
def test_the_thesis_plans_solve_their_first_size(tmp_path, made, table):
    whole = read_plan(ROOT / "examples" / "experiments" / f"table-{table}.toml")
    runs = [run for run in whole.runs if run.size == whole.runs[0].size and "workers" not in run.options]
    assert sweep.run_experiment(replace(whole, runs=runs), tmp_path, IN_PROCESS, retry=False)
    assert all(row[measure] for row in rows_in(tmp_path) for measure in whole.measures)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sizes", "size", "size: unknown key; did you mean 'sizes'"),
        ("sizes = [20, 200]", "", "problem 'planted_qp': needs sizes"),
        ("[20, 200]", "[20, 2.5]", "sizes: expected whole numbers of at least 1, got 2.5"),
        ("[0, 1]", "[0, 0]", "seeds: has a number twice"),
        ("[0, 1]", "[]", "seeds: is empty"),
        ("[0, 1]", "[0, 1", "Unclosed array"),
        ("planted_qp", "planted_pq", "did you mean 'planted_qp'"),
        ("first", "firsts", "unexpected keyword argument 'firsts'"),
        ("[2, 3]", "2026-01-01", "not JSON serializable"),
        ("cuts", "cut", "method '=one; cut': cut: unknown key"),
        ('"lshaped"', '"l-shaped"', "method 'l-shaped': method: expected one of"),
        ('"=one; cut"', '"lshaped"', "methods, entry 2: needs a name of its own"),
        ("tol = 1e-8", "tol = 3", "options: tol: expected"),
        ("options =", 'measures = ["speed"]\noptions =', "'speed' is not a column"),
    ],
)
def test_bad_plans_are_refused(plan, old, new, message):
    with pytest.raises(sc.InputError, match=f"plan.toml: .*{message}"):
        read_plan(plan(PLAN.replace(old, new)))
