"""The cut model and the solver of many-cut masters."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from scenarist.master.twostage.lshaped import bundle_solver
from scenarist.master.twostage.lshaped.cuts import FORGOTTEN, Cuts


@pytest.mark.parametrize("solver", ["piqp", "elimination"])
@pytest.mark.parametrize("seed", range(6))
def test_the_bundle_solvers_agree_with_cvxpy(monkeypatch, solver, seed):
    rng, n, groups = np.random.default_rng(seed), 8, 15
    owners = np.repeat(np.arange(groups), rng.integers(1, 5, groups))
    root, general = rng.normal(size=(n, 3 * (seed % 2))), rng.normal(size=(5, n))
    general[1] = 2 * general[0]  # dependent equalities
    equal = np.arange(5 + 2 * n) < (seed % 3) * 1.5
    rows, room = np.vstack([general, np.eye(n), -np.eye(n)]), np.where(equal, 0, rng.random(5 + 2 * n))
    slopes, shortfalls = 0.3 * rng.normal(size=(len(owners), n)), 0.1 * rng.random(len(owners))
    bundle = bundle_solver.Bundle(
        rng.normal(size=n), root @ root.T, slopes, shortfalls, owners, rows, room, equal
    )

    u, theta = cp.Variable(n), cp.Variable(groups, nonneg=True)
    objective = bundle.gradient @ u + 0.5 * cp.quad_form(u, bundle.hessian, assume_PSD=True) + cp.sum(theta)
    constraints = [
        theta[owners] >= slopes @ u - shortfalls,
        rows @ u + room >= 0,
        cp.multiply(equal, rows @ u) == 0,
    ]
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")

    monkeypatch.setattr(bundle_solver, "_in_null_space" if solver == "piqp" else "_by_piqp", lambda *_: None)
    point = bundle_solver.solve_bundle(bundle, 1.0, lambda value, gap: gap <= 1e-8)
    u.value, theta.value = (
        point.u,
        [max(0, *(slopes @ point.u - shortfalls)[owners == g]) for g in range(groups)],
    )
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert max(constraint.violation().max() for constraint in constraints) < 1e-8
    gradient = bundle.gradient + bundle.hessian @ point.u + point.cut_weights @ slopes
    assert gradient == pytest.approx(point.row_weights @ rows, abs=1e-6)


def tangents(centres, x):
    """A round in which group g's share is ½‖x − centre_g‖²."""
    return SimpleNamespace(x=x, lower=0.5 * ((x - centres) ** 2).sum(axis=1), slopes=x - centres)


def test_merged_groups_stay_below_the_function_and_touch_it_at_the_trial_points():
    rng = np.random.default_rng(0)
    centres, points, cuts = rng.normal(size=(8, 3)), rng.normal(size=(7, 3)), Cuts(3, 8)
    for i, x in enumerate(points):
        cuts.add(tangents(centres, x))
        if i in (2, 4):
            cuts.merge_pairs(points[0])
    assert cuts.groups == 2
    for x in points:
        assert cuts.values_at(x)[1].sum() == pytest.approx(tangents(centres, x).lower.sum())
    assert all(
        cuts.values_at(x)[1].sum() < tangents(centres, x).lower.sum() for x in rng.normal(size=(50, 3))
    )


def test_only_cuts_that_have_long_been_slack_are_forgotten():
    centres, cuts = np.zeros((1, 1)), Cuts(1, 1)
    for level in range(2 * FORGOTTEN):
        cuts.add(tangents(centres, np.array([float(level)])))
    cuts.mark_useful([0])
    assert cuts.forget_slack().sum() == len(cuts) == FORGOTTEN + 1
    assert cuts.values_at(np.zeros(1))[1] == [0]
