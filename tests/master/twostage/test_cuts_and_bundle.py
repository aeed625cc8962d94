"""The cutting-plane model, and the solvers of the bundle problem."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from scenarist.master.twostage.lshaped import bundle_solver
from scenarist.master.twostage.lshaped.bundle import Bundle
from scenarist.master.twostage.lshaped.cuts import DELETION_AGE, Cuts


def random_bundle(seed, n=8, groups=15):
    """Return a bundle problem in a box. The seed sets whether it is linear, and its number of equalities."""
    rng = np.random.default_rng(seed)
    group_of = np.repeat(np.arange(groups), rng.integers(1, 5, groups))
    root = rng.normal(size=(n, 3 if seed % 2 else 0))
    general_rows = rng.normal(size=(5, n))
    general_rows[1] = 2 * general_rows[0]  # so that the equalities are dependent
    rows = np.vstack([general_rows, np.eye(n), -np.eye(n)])
    is_equality = np.arange(len(rows)) < (0, 2, 3)[seed % 3]
    return Bundle(
        rows=rows,
        row_slacks=np.where(is_equality, 0, rng.random(len(rows))),
        is_equality=is_equality,
        slopes=0.3 * rng.normal(size=(len(group_of), n)),
        errors=0.1 * rng.random(len(group_of)),
        group_of=group_of,
        gradient=rng.normal(size=n),
        hessian=root @ root.T,
    )


@pytest.mark.parametrize("disabled", ["_by_interior_point", "_by_piqp"], ids=["piqp", "interior point"])
@pytest.mark.parametrize("seed", range(6))
def test_the_bundle_solvers_agree_with_cvxpy(monkeypatch, disabled, seed):
    bundle = random_bundle(seed)
    u = cp.Variable(len(bundle.gradient))
    theta = cp.Variable(bundle.groups, nonneg=True)
    objective = bundle.gradient @ u + 0.5 * cp.quad_form(u, bundle.hessian, assume_PSD=True) + cp.sum(theta)
    constraints = [
        theta[bundle.group_of] >= bundle.slopes @ u - bundle.errors,
        bundle.rows @ u + bundle.row_slacks >= 0,
        cp.multiply(bundle.is_equality, bundle.rows @ u) == 0,
    ]
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")

    monkeypatch.setattr(bundle_solver, disabled, lambda *_: None)
    solution = bundle_solver.solve_bundle(bundle, 1.0, lambda value, gap: gap <= 1e-8)
    cut_values = bundle.slopes @ solution.u - bundle.errors
    u.value = solution.u
    theta.value = [max(0, *cut_values[bundle.group_of == g]) for g in range(bundle.groups)]
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert max(constraint.violation().max() for constraint in constraints) < 1e-8
    gradient = bundle.gradient + bundle.hessian @ solution.u + solution.cut_multipliers @ bundle.slopes
    assert gradient == pytest.approx(solution.row_multipliers @ bundle.rows, abs=1e-6)


def tangents(centres, x):
    """Return an evaluation at x, in which group g's part of the recourse is ½‖x − centre_g‖²."""
    return SimpleNamespace(x=x, lower=0.5 * ((x - centres) ** 2).sum(axis=1), slopes=x - centres)


def test_merged_groups_stay_below_the_function_and_touch_it_at_the_trial_points():
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(8, 3))
    points = rng.normal(size=(7, 3))
    cuts = Cuts(n=3, groups=8)
    for i, x in enumerate(points):
        cuts.add(tangents(centres, x))
        if i in (2, 4):
            cuts.merge_pairs(points[0])
    assert cuts.groups == 2
    for x in points:
        assert cuts.model_value(x) == pytest.approx(tangents(centres, x).lower.sum())
    assert all(cuts.model_value(x) < tangents(centres, x).lower.sum() for x in rng.normal(size=(50, 3)))


def test_only_cuts_that_have_long_been_inactive_are_deleted():
    centres = np.zeros((1, 1))
    cuts = Cuts(n=1, groups=1)
    for level in range(2 * DELETION_AGE):
        cuts.add(tangents(centres, np.array([float(level)])))
    cuts.mark_active([0])
    assert cuts.delete_old().sum() == len(cuts) == DELETION_AGE + 1
    assert cuts.values_at(np.zeros(1)).of_groups == [0]
