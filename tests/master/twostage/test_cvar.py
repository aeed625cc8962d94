"""The mean-CVaR objective, by the exact and the statistical methods."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.problems.twostage.generators import planted_qp

from support.marks import one_in
from support.oracle import KINDS, optimum, random_problem

RISKS = [(0.5, 1.0), (0.9, 0.5), (0.3, 0.1), (0.99, 1.0)]  # levels and weights


@pytest.mark.parametrize(("kind", "seed"), one_in(5, product(KINDS, range(6))))
def test_agrees_with_cvxpy(kind, seed):
    data = random_problem(seed, kind)
    level, weight = RISKS[seed % 4]
    problem = sc.TwoStageQP(**data)
    best = optimum(data | {"cvar": (level, weight)})
    risk = {"cvar_level": level, "cvar_weight": weight}
    methods = ["lshaped"] if "D" in data else ["lshaped", "extensive"]
    if "D" not in data and kind != "integer":
        methods.append("interior")
    for method in methods:
        result = sc.solve(problem, method, **risk)
        assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "solved")
        if result.status == "solved":
            assert result.objective == pytest.approx(best, rel=3e-6, abs=3e-6)
            assert sc.evaluate(problem, result, **risk).objective == pytest.approx(best, rel=3e-6, abs=3e-6)


def test_a_large_problem_is_solved_from_starting_samples():
    planted = planted_qp(30_000)
    risk = {"cvar_level": 0.9, "cvar_weight": 0.5}
    result = sc.solve(planted.problem, **risk)
    averse, neutral = (sc.evaluate(planted.problem, x, **risk) for x in (result, planted.x))
    assert result.status == "solved"
    assert result.objective == pytest.approx(averse.objective, rel=2e-6)
    assert averse.cvar < neutral.cvar
    assert averse.mean > neutral.mean


@pytest.mark.parametrize("method", ["sampled", "cut-sampling"])
@pytest.mark.parametrize("sampling", ["auto", "importance"])
def test_a_sampled_profit_meets_the_closed_form(method, sampling):
    # Buy at 1 and sell at 3, with demand uniform on [0, 90]. The worst fifth of the demands is uniform on
    # [0, 18], so pure CVaR at 0.8 is the plain newsvendor of that demand: x = 12, and a profit of 12.
    rows = {"T": [[-1], [0]], "W": [[1], [1]], "h_upper": [0, stats.uniform(0, 90)]}
    problem = sc.TwoStageQP(c=[-1], d=[3], maximize=True, **rows)
    result = sc.solve(problem, method, cvar_level=0.8, cvar_weight=1, sampling=sampling)
    assert result.status == "solved"
    assert result.lower_bound <= 12 <= result.upper_bound
    assert result.x == pytest.approx([12], abs=1)


def test_pure_cvar_ignores_a_scenario_of_unlimited_gain():
    problem = sc.TwoStageQP(c=[1], d=[[-1], [2], [4]], y_lower=1)
    for method in ("lshaped", "extensive"):
        assert sc.solve(problem, method, cvar_level=0.5, cvar_weight=1).objective == pytest.approx(10 / 3)
        assert sc.solve(problem, method, cvar_level=0.5, cvar_weight=0.9).status == "unbounded"


def test_what_cannot_be_meant_or_done_is_refused():
    with pytest.raises(sc.InputError, match="also give cvar_weight"):
        sc.solve(planted_qp(5).problem, cvar_level=0.9)
    with pytest.raises(sc.InputError, match="use the L-shaped method"):
        sc.solve(planted_qp(5).problem, "extensive", cvar_weight=0.5)
