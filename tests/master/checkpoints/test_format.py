"""The checkpoint format: it has no Python names, it can be migrated, and stored samples resume."""

import json
import shutil
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pytest

import scenarist as sc
from scenarist.master import families
from scenarist.master.checkpoints import migrations, state
from scenarist.master.checkpoints.state import decoded, encoded, storable
from scenarist.problems.core.fingerprint import fingerprint

from support.stored_runs import FORMATS, RUNS, lcp, lognormal
from support.toy_family import NEAREST_POINT, Bisection, NearestPoint


@pytest.mark.parametrize(
    "stored", sorted(FORMATS.glob("checkpoint-*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_stored_checkpoints_resume(tmp_path, stored):
    problem, options, last = RUNS[stored.name]
    folder = shutil.copytree(stored, tmp_path / "copy")
    seen = []
    result = sc.solve(problem(), workers=0, checkpoint=folder, callback=seen.append, **options)
    fresh = sc.solve(problem(), workers=0, **options)
    assert result.status == "solved"
    assert seen[0].iteration == last + 1
    assert result.x == pytest.approx(fresh.x, rel=0.1 if fresh.interval else 1e-3, abs=1e-4)


@pytest.mark.parametrize(
    "name, other", [("lshaped", "extensive"), ("sampled", "cut-sampling"), ("newton", "splitting")]
)
def test_a_stored_checkpoint_that_names_no_method_keeps_the_one_that_wrote_it(
    tmp_path, monkeypatch, name, other
):
    problem, options, _ = RUNS[name]
    changed = replace(families.family_of(problem()), choose_method=lambda *_: other)
    monkeypatch.setattr(families, "FAMILIES", [changed])
    folder = shutil.copytree(FORMATS / "checkpoint-1" / name, tmp_path / "copy")
    assert sc.solve(problem(), workers=0, checkpoint=folder, **options).method == name


def test_the_present_format_is_stored_and_holds_no_pickle():
    files = list(FORMATS.glob(f"checkpoint-{migrations.FORMAT}/*/*.npz"))
    assert {file.parent.name for file in files} == RUNS.keys()
    for file in files:
        with np.load(file, allow_pickle=False) as archive:
            assert all(array.dtype.kind in "biuf" for array in archive.values())
            assert json.loads(archive["state"].tobytes())["format"] == migrations.FORMAT


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "FORMAT", 99)
        sc.solve(lcp(), checkpoint=tmp_path)
    with pytest.raises(sc.InputError, match="has format 99, which needs a later Scenarist"):
        sc.solve(lcp(), checkpoint=tmp_path)


def test_an_earlier_format_goes_through_its_migration(tmp_path, monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", [NEAREST_POINT])
    problem = NearestPoint(np.array([1.0, 2.0, 7.0]))
    whole = sc.solve(problem)
    sc.solve(problem, checkpoint=tmp_path, max_iterations=3)

    def rename_keys(record):
        loop = record["run"]["state"]["loop"]
        record["run"]["state"]["loop"] = {"low": loop["left"], "high": loop["right"]}
        return record

    monkeypatch.setattr(Bisection, "STORED", {"low": "_left", "high": "_right"})
    monkeypatch.setitem(migrations.MIGRATIONS, migrations.FORMAT, rename_keys)
    monkeypatch.setattr(migrations, "FORMAT", migrations.FORMAT + 1)
    seen = []
    resumed = sc.solve(problem, checkpoint=tmp_path, callback=seen.append)
    assert seen[0].iteration == 4
    assert (resumed.iterations, resumed.objective) == (whole.iterations, whole.objective)


def test_a_record_can_be_renamed_and_can_gain_a_field(monkeypatch):
    monkeypatch.setattr(state, "_SCHEMA_OF_TAG", {})
    monkeypatch.setattr(state, "_SCHEMA_OF_TYPE", {})

    @storable("Cut", "slope level")
    class Before(NamedTuple):
        slope: float
        level: float

    stored = encoded(Before(2.0, 3.0))
    monkeypatch.setattr(state, "_SCHEMA_OF_TAG", {})

    @storable("Cut", "slope level age")
    class After(NamedTuple):
        gradient: float
        intercept: float
        age: int = 0

    assert decoded(stored) == After(gradient=2.0, intercept=3.0, age=0)


def test_a_new_field_leaves_a_problems_fingerprint_as_it_was():
    model = lognormal().numerical_model

    @dataclass(frozen=True)
    class LaterModel(type(model)):
        stages: int = 2

    later = LaterModel(**{field.name: getattr(model, field.name) for field in fields(model)})
    assert fingerprint(later) == fingerprint(model)
    assert fingerprint(replace(model, first=replace(model.first, constant=1.0))) != fingerprint(model)
