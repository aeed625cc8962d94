"""Evaluating a given decision in a two-stage program, and finding VSS and EVPI."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import scenarist as sc

from support.commands import run_cli
from support.oracle import optimum, random_problem, scenario
from support.paths import ROOT

FARMER = ROOT / "examples" / "farmer"


def seller(demand):
    """Return the problem of a newsvendor who buys at 1 and sells at 3."""
    return sc.TwoStageQP(c=[-1], d=[3], T=[[-1], [0]], W=[[1], [1]], h_upper=[0, demand], maximize=True)


def test_the_farmer_has_the_textbook_values_whichever_decision_is_evaluated():
    problem = sc.read(FARMER)
    assert sc.solve(problem).objective == pytest.approx(108_390)
    for x, mean in ((None, 108_390), ([120, 80, 300], 107_240)):
        found = sc.evaluate(problem, x, vss=True, evpi=True)
        assert (found.mean, found.vss, found.evpi) == pytest.approx((mean, 1150, 7015.56), abs=0.005)
        assert found.interval == (found.mean, found.mean)
        assert found.sampling is None
    assert list(found.quantiles.values()) == pytest.approx([55_120, 55_120, 118_600, 148_000, 148_000])


@pytest.mark.parametrize("kind, seed", [("complete", 0), ("complete", 3), ("tight", 5), ("integer", 2)])
def test_perfect_information_agrees_with_cvxpy(kind, seed):
    data = random_problem(seed, kind)
    wait_and_see = [
        optimum(data | scenario(data, k) | {"probabilities": np.ones(1)})
        for k in range(len(data["probabilities"]))
    ]
    expected = optimum(data) - data["probabilities"] @ wait_and_see
    assert sc.evaluate(sc.TwoStageQP(**data), evpi=True).evpi == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", ["auto", "monte-carlo", "importance"])
def test_a_continuous_distribution_meets_the_closed_forms(sampling):
    options = {"vss": True, "evpi": True, "cvar_level": 0.8, "samples": 100_000, "sampling": sampling}
    found = sc.evaluate(seller(stats.uniform(0, 90)), [30], quantiles=[0.1, 0.2, 0.9], **options)
    truths = [
        (found.interval, 45),
        (found.cvar_interval, -3),
        (found.vss_interval, 3.75),
        (found.evpi_interval, 30),
    ]
    for (lower, upper), truth in truths:
        assert lower <= truth <= upper < lower + 1.5
    assert found.quantiles == pytest.approx({0.1: -3, 0.2: 24, 0.9: 60}, abs=1)
    assert (found.scenarios, found.infeasible_share) == (100_000, 0)


@pytest.mark.parametrize("count, error", [(1000, 1e-9), (200_000, 0.01)])
def test_the_quantiles_of_a_table_are_those_of_numpy(count, error):
    demand = np.random.default_rng(0).lognormal(3, 1, count)
    weights = np.linspace(1, 3, count) / (2 * count)
    problem = sc.TwoStageQP(c=[1], d=[1], W=[[1]], h_lower=demand[:, None], probabilities=weights)
    levels = [0, 0.013, 0.5, 0.9, 1]
    expected = np.quantile(demand, levels, weights=weights, method="inverted_cdf")
    quantiles = sc.evaluate(problem, [0], quantiles=levels).quantiles
    assert list(quantiles.values()) == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("D", [None, [[1]]])
def test_infeasible_scenarios_are_counted_and_never_averaged_away(D):
    def capacity(demand):
        return sc.TwoStageQP(c=[1], d=[1], D=D, T=[[1], [0]], W=[[-1], [1]], h_lower=[0, demand])

    found = sc.evaluate(capacity(stats.uniform(0, 100)), [70], samples=1024)
    assert found.infeasible_share == pytest.approx(0.3, abs=0.01)
    assert found.mean == found.quantiles[0.75] == np.inf > found.quantiles[0.5]
    found = sc.evaluate(capacity(sc.Discrete([1, 5, 9], [0.2, 0.7, 0.1])), [6], vss=True)
    assert (found.mean, found.vss, found.infeasible_share) == (np.inf, np.inf, pytest.approx(0.1))
    assert "infeasible in 1 of 3" in found.message
    assert found.to_dict()["mean"] is None
    found = sc.evaluate(capacity(sc.Discrete([1, 9], [1 - 1e-8, 1e-8])), [6], samples=100)
    assert found.mean == np.inf
    assert "too rare" in found.message


@pytest.mark.parametrize("many", [1_200_000, pytest.param(4_000_000, marks=pytest.mark.more)])
def test_memory_does_not_grow_with_the_sample(many):
    def peak(samples):
        tracemalloc.start()
        sc.evaluate(seller(stats.uniform(0, 90)), [30], samples=samples, sampling="monte-carlo", workers=0)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(100)
    assert peak(many) < 1.2 * peak(400_000)


@pytest.mark.parametrize(
    "x, message",
    [
        ([1, 2], "expected 3 values"),
        ([400, 200, 0], r"row LAND is 600, outside \[-inf, 500\]"),
        ([-1, 0, 0], "ACRES_WHEAT is -1"),
        ([np.nan, 0, 0], r"x\[0\] is NaN"),
        ({"ACRES_WHEAT": 1}, "no value for 'ACRES_CORN'"),
        ({"RYE": 1}, "no first-stage variable 'RYE'"),
    ],
)
def test_a_bad_decision_is_named(x, message):
    with pytest.raises(sc.InputError, match=message):
        sc.evaluate(sc.read(FARMER), x)


def test_the_command_evaluates_a_saved_result(tmp_path):
    saved = tmp_path / "result.json"
    done = run_cli("solve", FARMER, "--cvar-level", 0.7, "--cvar-weight", 0.5, "--output", saved)
    assert done.returncode == 0
    found = json.loads(run_cli("evaluate", FARMER, "--decision", saved, "--cvar-level", 0.7, "--json").stdout)
    assert found["x"] == json.loads(saved.read_text())["x"]
    assert (found["mean"] + found["cvar"]) / 2 == pytest.approx(json.loads(saved.read_text())["objective"])
    assert "EVPI         7015.55" in run_cli("evaluate", FARMER, "--x", "170,80,250", "--evpi").stdout
    assert run_cli("evaluate", FARMER, "--decision", saved, "--output", saved).returncode == 2
    saved.write_text('{"ACRES_WHEAT": 1,\n}')
    done = run_cli("evaluate", FARMER, "--decision", saved)
    assert done.returncode == 2
    assert "result.json: line 2: is not JSON" in done.stderr
