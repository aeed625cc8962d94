"""The public SMPS instances, found through SCENARIST_DATA."""

import json

import pytest

import scenarist as sc

from support.commands import run_cli
from support.paths import DATA

FOLDER = DATA / "smps"
if not (FOLDER / "optima.json").exists():
    pytest.skip(f"the public test problems are not in {DATA}; set SCENARIST_DATA", allow_module_level=True)

REFERENCE = json.loads((FOLDER / "optima.json").read_text())
SLOW_TO_SAMPLE = {"ssn": pytest.mark.long, "20term": pytest.mark.more, "storm": pytest.mark.more}


def instances(expect):
    """Return the instances that are meant to be solved, sampled or refused."""
    return [name for name, entry in REFERENCE.items() if entry["expect"] == expect]


@pytest.mark.filterwarnings("ignore::scenarist.InputWarning")
@pytest.mark.parametrize("name", instances("solve"))
@pytest.mark.parametrize("method", ["lshaped", pytest.param("interior", marks=pytest.mark.long)])
def test_reaches_the_reference_value(method, name):
    best = REFERENCE[name].get("objective_normalised", REFERENCE[name]["objective"])
    problem = sc.read(FOLDER / name)
    if method == "interior" and problem.numerical_model.first.integer.any():
        pytest.skip("it has integer variables")
    result = sc.solve(problem, method=method, workers=0)
    assert (result.status, result.method) == ("solved", method)
    assert result.objective == pytest.approx(best, rel=2e-6, abs=2e-6)
    noise = 2e-7 * max(1, abs(best))
    assert all(entry.lower_bound - noise <= best <= entry.upper_bound + noise for entry in result.history)


@pytest.mark.parametrize("name", instances("sample"))
def test_both_methods_agree_on_a_small_sample(name):
    problem = sc.read(FOLDER / name)
    results = [sc.solve(problem, method=method, samples=10, workers=0) for method in ("lshaped", "extensive")]
    assert [result.status for result in results] == ["solved", "solved"]
    assert results[0].objective == pytest.approx(results[1].objective, rel=2e-6, abs=2e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=SLOW_TO_SAMPLE.get(name, ())) for name in instances("sample")]
)
def test_with_no_options_the_bounds_agree_with_the_reference(name):
    result = sc.solve(sc.read(FOLDER / name))
    lower, upper = REFERENCE[name]["interval"] or [REFERENCE[name]["objective"]] * 2
    assert result.status == "solved"
    assert result.gap <= 0.01
    assert result.lower_bound <= upper + 1e-6
    assert lower - 1e-6 <= result.upper_bound


def test_all_of_lands3():
    result = sc.solve(sc.read(FOLDER / "lands3"))
    assert (result.status, result.scenarios) == ("solved", 10**6)
    assert result.objective == pytest.approx(REFERENCE["lands3"]["objective"], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", instances("sample"))
def test_both_methods_agree_on_a_sample_large_enough_to_start_from_a_smaller_one(name):
    problem = sc.read(FOLDER / name)
    results = [sc.solve(problem, method=method, samples=300) for method in ("lshaped", "extensive")]
    assert [result.status for result in results] == ["solved", "solved"]
    assert results[0].objective == pytest.approx(results[1].objective, rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("name", instances("refuse"))
def test_is_refused_by_name(name):
    done = run_cli("solve", FOLDER / name)
    assert done.returncode == 2
    causes = ("integer recourse", "more than two stages", "chance constraints")
    assert any(cause in done.stderr for cause in causes)
