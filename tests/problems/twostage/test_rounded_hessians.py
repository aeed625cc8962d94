"""Covariances that are indefinite only by rounding are repaired, and truly indefinite ones refused."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import scenarist as sc

from support.marks import one_in

ROUNDINGS = {
    "float32": lambda matrix: matrix.astype(np.float32),
    "8 decimals": lambda matrix: matrix.round(8),
}
REPAIRED = "indefinite, but only as much as rounding explains.* by at most .*e-"


def daily_returns(assets, seed=0):
    """Return the returns of fewer days than there are assets, so that their covariance is singular."""
    rng = np.random.default_rng(seed)
    days = assets // 3
    returns = (rng.normal(size=(days, assets)) + 2 * rng.normal(size=(days, 1)) + 3) * 0.003
    return returns * rng.uniform(0.5, 2, assets) / np.sqrt(days)


def least_variance(returns):
    """Return the variance of the minimum-variance portfolio, for an approximate comparison."""
    w = cp.Variable(returns.shape[1], nonneg=True)
    least = cp.Problem(cp.Minimize(cp.sum_squares(1e3 * returns @ w)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    return pytest.approx(least / 1e6, rel=2e-3)


def fixed_parameter(matrix):
    """Return a PSD Parameter with this value, bypassing CVXPY's check that it is semidefinite."""
    parameter = cp.Parameter(matrix.shape, PSD=True)
    parameter.save_value(matrix)
    return parameter


CVXPY_CASES = list(product(ROUNDINGS, [cp.psd_wrap, cp.Constant, fixed_parameter], [1, -1]))
SMALL_CASES = [(6, *case) for case in CVXPY_CASES]
LARGE_CASES = [(90, *case) for case in CVXPY_CASES]


@pytest.mark.parametrize(("assets", "rounding", "wrap", "sense"), SMALL_CASES + one_in(9, LARGE_CASES))
def test_a_rounded_covariance_in_cvxpy(assets, rounding, wrap, sense):
    returns = daily_returns(assets)
    w, short, need = cp.Variable(assets, nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    risk = cp.quad_form(w, wrap(ROUNDINGS[rounding](returns.T @ returns))) + short
    model = cp.Problem(
        cp.Minimize(risk) if sense > 0 else cp.Maximize(-risk), [cp.sum(w) == 1, short >= need]
    )
    with pytest.warns(sc.InputWarning, match=REPAIRED) as caught:
        problem = sc.from_cvxpy(model, [w], {need: [-1, -2]})
    assert len(caught) == 1
    assert sense * sc.solve(problem).objective == least_variance(returns)


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("place", ["Q", "D", "random D"])
def test_a_rounded_covariance_in_either_stage(place, rounding, method):
    returns = daily_returns(12)
    ones = np.ones((1, 12))
    hessian = 2 * ROUNDINGS[rounding](returns.T @ returns)
    arguments = {"c": [1], "W": ones, "h_lower": 1, "h_upper": 1, "D": hessian}
    if place == "Q":
        arguments = {"c": np.zeros(12), "A": ones, "b_lower": 1, "b_upper": 1, "Q": hessian, "d": [1]}
    if place == "random D":
        arguments["D"] = np.array([0.5 * hessian, 1.5 * hessian])
    with pytest.warns(sc.InputWarning, match=REPAIRED):
        result = sc.solve(sc.TwoStageQP(**arguments), method)
    assert result.status == "solved"
    assert result.objective == least_variance(returns)


def test_triangles_that_differ_by_rounding_are_averaged():
    hessian = [[2, 1 + 1e-7], [1 - 1e-7, 2]]
    problem = sc.TwoStageQP(c=[-3, -3], Q=hessian, d=[-3, -3], D=hessian)
    assert sc.solve(problem, "lshaped").objective == pytest.approx(-6)


def test_only_the_indefinite_block_is_changed():
    hessian = np.array([[1, 1 + 1e-6, 0], [1 + 1e-6, 1, 0], [0, 0, 1]])
    with pytest.warns(sc.InputWarning, match=REPAIRED):
        problem = sc.TwoStageQP(c=[1, 1, 1], Q=hessian, d=[1])
    change = problem.numerical_model.first.hessian.toarray() - hessian
    assert np.count_nonzero(change) == 2
    assert 1e-6 <= change[0, 0] <= 2e-6


@pytest.mark.parametrize("units", [[1, 1], [1e4, 1e-2], [1e6, 1e6]])
@pytest.mark.parametrize("correlation", [1.001, 1.1])
def test_more_than_rounding_is_refused_in_any_units(units, correlation):
    hessian = np.array([[1, correlation], [correlation, 1]]) * np.outer(units, units)
    with pytest.raises(sc.InputError, match="Q is not positive semidefinite"):
        sc.TwoStageQP(c=[1, 1], Q=hessian, d=[1])
    x = cp.Variable(2)
    with pytest.raises(sc.InputError, match=r"not convex"):
        sc.from_cvxpy(cp.Problem(cp.Minimize(cp.quad_form(x, hessian))), [x], {})
