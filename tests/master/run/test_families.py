"""A family needs only its own file and a row in the table, and nothing falls through to another family."""

import json
import re
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np
import pytest

import scenarist as sc
from scenarist.master import families
from scenarist.reports.stored import result_from_dict

from support.commands import run_cli
from support.paths import ROOT
from support.stored_runs import FORMATS, lcp
from support.toy_family import NEAREST_POINT, NearestPoint, NearestPointResult

PROBLEM = NearestPoint(np.array([1.0, 2.0, 7.0]))
MEAN, LEAST_SQUARES = 10 / 3, 62 / 3
MODEL_FILE = """
import numpy as np
from support.toy_family import NearestPoint
problem = NearestPoint(np.array([1.0, 2.0, 7.0]))
"""


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", [*families.FAMILIES, NEAREST_POINT])


def test_a_class_without_a_family_is_refused():
    for call in (sc.solve, sc.evaluate):
        with pytest.raises(sc.InputError, match="is a NearestPoint; expected one of TwoStageQP, "):
            call(PROBLEM)


def test_a_new_family_is_solved(registered):
    result = sc.solve(PROBLEM, tol=1e-10)
    assert (result.status, result.method) == ("solved", "bisection")
    assert result.x == pytest.approx([MEAN], abs=1e-4)
    for entry in result.history:
        assert entry.lower_bound <= LEAST_SQUARES <= entry.upper_bound


def test_a_new_family_has_limits_callbacks_and_checkpoints(registered, tmp_path):
    assert sc.solve(PROBLEM, time_limit=0).status == "time_limit"
    assert sc.solve(PROBLEM, checkpoint=tmp_path, max_iterations=2).status == "iteration_limit"
    interrupted = sc.solve(PROBLEM, checkpoint=tmp_path, callback=lambda entry: entry.iteration == 4)
    assert (interrupted.status, interrupted.iterations) == ("interrupted", 4)
    seen = []
    resumed = sc.solve(PROBLEM, checkpoint=tmp_path, callback=seen.append)
    whole = sc.solve(PROBLEM)
    assert seen[0].iteration == 5
    assert (resumed.iterations, resumed.objective) == (whole.iterations, whole.objective)


def test_a_new_family_has_the_commands_and_reports(registered, tmp_path):
    model = tmp_path / "model.py"
    model.write_text(MODEL_FILE)
    assert "nearest point (minimize)" in run_cli("inspect", model).stdout
    assert run_cli("solve", model, "--method", "bisection", "--output", tmp_path / "out.json").returncode == 0
    assert type(result_from_dict(json.loads((tmp_path / "out.json").read_text()))) is NearestPointResult
    assert run_cli("report", tmp_path / "out.json").returncode == 0
    assert "proven optimal" in (tmp_path / "out.html").read_text()
    assert "is a nearest-point problem" in run_cli("convert", model, tmp_path / "out.mps").stderr


def test_methods_and_options_do_not_leak_between_families(registered):
    with pytest.raises(sc.InputError, match="expected auto or bisection for this problem, got 'lshaped'"):
        sc.solve(PROBLEM, method="lshaped")
    with pytest.raises(sc.InputError, match="expected auto, newton or splitting for this problem"):
        sc.solve(lcp(), method="bisection")
    with pytest.raises(sc.InputError, match="cuts: does not apply to a nearest-point problem"):
        sc.solve(PROBLEM, cuts="single")
    with pytest.raises(sc.InputError, match="cannot be evaluated"):
        sc.evaluate(PROBLEM)


def test_auto_resumes_with_the_method_that_wrote_the_checkpoint(monkeypatch, tmp_path):
    assert sc.solve(lcp(), checkpoint=tmp_path, max_iterations=1).method == "newton"
    changed = replace(families.family_of(lcp()), choose_method=lambda *_: "splitting")
    monkeypatch.setattr(families, "FAMILIES", [changed])
    assert sc.solve(lcp()).method == "splitting"
    resumed = sc.solve(lcp(), checkpoint=tmp_path)
    assert (resumed.status, resumed.method) == ("solved", "newton")


@pytest.mark.parametrize(
    "file, kind",
    [("exact", "basic"), *((name, name) for name in ("bilevel", "game", "leaders", "market", "nonlinear"))],
)
def test_a_results_kind_is_guessed_only_if_its_file_names_none(file, kind):
    record = json.loads((FORMATS / "result-1" / f"{file}.json").read_text())
    assert "kind" not in record
    written = result_from_dict(record).to_dict()
    assert written["kind"] == kind
    assert type(result_from_dict(written | {"local_solutions": []} | {"kind": "basic"})) is sc.Result
    with pytest.raises(sc.InputError, match="needs a later Scenarist"):
        result_from_dict(written | {"kind": "unheard of"})


def test_every_name_that_a_family_imports_lazily_exists():
    declarations = "".join(path.read_text() for path in ROOT.glob("master/*/family.py"))
    names = set(re.findall(r'"(scenarist\.[\w.]+:\w+)"', declarations))
    assert len(names) > 3 * len(families.FAMILIES)
    for name in names:
        assert callable(resolve_name(name))
