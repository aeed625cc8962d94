"""Complementarity constraints, against known solutions and an enumeration of their branches."""

import itertools

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

import scenarist as sc
from scenarist.master.nonlinear.assessment import assess_first_order
from scenarist.master.nonlinear.formulation import deterministic_block
from scenarist.master.nonlinear.presets import PRESETS
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.problems.nonlinear.generators import planted_qpcc
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.workers.nonlinear import active_set, initial_point
from scenarist.workers.nonlinear.branches import search_branches
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.messages import BarrierParameters
from scenarist.workers.nonlinear.scaling import gradient_norms

from support.marks import one_in
from support.nonlinear import solved, x, xy, y

EXAMPLE_E = sc.MPCC(xy, x**3 - x * y + y**3, complements=(y + 2, x - y))


@pytest.mark.parametrize("method", ["auto", "curvilinear-slow", "curvilinear-fast"])
def test_example_e_leaves_its_saddle_for_a_minimiser(method):
    result = solved(EXAMPLE_E, method=method)
    assert result.x == pytest.approx([1 / 3] * 2) or result.x == pytest.approx([-2, -2])
    assert result.certificate == "second_order"


def test_multistart_finds_the_global_minimiser_of_example_e():
    assert solved(EXAMPLE_E, starts=10).objective == pytest.approx(-20)


def test_a_saddle_beside_the_pairs():
    z = ca.SX.sym("z")
    problem = sc.MPCC([x, y, z], (x - 1) ** 2 + (y + 1) ** 2 + (z**2 - x) ** 2, complements=(x, y))
    assert sc.solve(problem, method="linear-fast").second_order is False
    assert solved(problem).objective == pytest.approx(1)


@pytest.mark.parametrize(
    "m", [*one_in(4, range(5, 46, 5)), *(pytest.param(m, marks=pytest.mark.more) for m in range(50, 101, 5))]
)
def test_the_thesis_sizes_reach_a_residual_of_1e_8(m):
    qpcc = planted_qpcc(10, m, seed=m)
    result = solved(qpcc.problem(), tol=1e-8)
    leader = result.x[:10]
    follower = result.x[10:]
    w = qpcc.N @ leader + qpcc.M @ follower + qpcc.q
    assert result.residual <= 1e-8
    assert np.abs(np.minimum(follower, w)).max() <= 1e-10
    assert (qpcc.G @ leader <= qpcc.a + 1e-10).all()
    assert ((follower == 0) | (np.abs(w) < 1e-10)).all()


@pytest.mark.parametrize("degenerate", [0, 3])
def test_the_planted_point_is_the_minimiser_of_its_branches(degenerate):
    qpcc = planted_qpcc(4, 8, degenerate=degenerate, seed=1)
    for opened in itertools.product([False, True], repeat=degenerate):
        assert branch_optimum(qpcc, np.append(opened, qpcc.y[degenerate:] > 0) > 0) == pytest.approx(
            qpcc.objective
        )


def branch_optimum(qpcc, positive):
    n = len(qpcc.c)
    z = cp.Variable(n + len(qpcc.d))
    w = qpcc.N @ z[:n] + qpcc.M @ z[n:] + qpcc.q
    rows = [
        qpcc.G @ z[:n] <= qpcc.a,
        w >= 0,
        z[n:] >= 0,
        cp.multiply(positive, w) + cp.multiply(~positive, z[n:]) == 0,
    ]
    objective = cp.quad_form(z, qpcc.P) / 2 + np.append(qpcc.c, qpcc.d) @ z
    return cp.Problem(cp.Minimize(objective), rows).solve(solver="CLARABEL")


@pytest.mark.parametrize("seeds", one_in(2, [[0, 3], [1, 2]]), ids=str)
@pytest.mark.parametrize("method", PRESETS)
def test_no_branch_through_the_answer_is_better(method, seeds):
    for seed in seeds:
        qpcc = planted_qpcc(3, 6, degenerate=2 * (seed % 2), seed=seed)
        if seed > 1:  # move the optimum away from the planted point
            qpcc = qpcc._replace(d=qpcc.d + np.random.default_rng(seed).normal(size=6))
        result = solved(qpcc.problem(), method=method)
        w = qpcc.N @ result.x[:3] + qpcc.M @ result.x[3:] + qpcc.q
        choices = [
            [False, True] if max(a, b) < 1e-9 else [a > b] for a, b in zip(result.x[3:], w, strict=True)
        ]
        for positive in itertools.product(*choices):
            assert branch_optimum(qpcc, np.array(positive)) == pytest.approx(result.objective, abs=1e-6)


def test_a_minimiser_that_is_not_strongly_stationary():
    """The example is from Scheel and Scholtes (2000)."""
    z = ca.SX.sym("z")
    problem = sc.MPCC([x, y, z], x + y - z, [z - 4 * x, z - 4 * y], upper=0, complements=(x, y), start=1)
    for treatment in ("penalty", "relaxation"):
        result = solved(problem, complementarity=treatment)
        assert (result.x[:2].min(), result.objective, result.stationarity) == (
            0,
            pytest.approx(0, abs=1e-11),
            "M",
        )


@pytest.mark.parametrize(
    ("slope", "expected", "descends"),
    [((1, 1), "strong", False), ((-1, 0), "M", True), ((-1, -1), "C", True), ((1, -1), "weak", True)],
)
def test_the_class_of_a_corner_and_the_branch_that_leaves_it(slope, expected, descends):
    evaluator = Evaluator(sc.MPCC(xy, slope[0] * x + slope[1] * y, complements=(x, y)).numerical_model)
    block = deterministic_block(
        evaluator, gradient_norms(evaluator, np.zeros(2), NO_XI).scales(), PRESETS["interior"]
    )
    initial_point.set_interior_point(
        block, BarrierParameters(0.0), np.zeros((1, 2)), np.ones((1, 2), bool), 1e-9
    )
    assert assess_first_order(BlockSystem(block), 1e-6).stationarity == expected
    branches = search_branches(block, 1e-6)
    assert (branches.strongly_stationary, branches.descending_branch is not None) == (not descends, descends)
    if descends:
        assert np.array(slope)[~branches.descending_branch[0]] < 0
        active_set.enter_branch(block, 1e-3, branches.descending_branch)
        assert (block.iterate.point.v[0] == 0).tolist() == branches.descending_branch[0].tolist()


def test_a_symmetric_problem_does_not_stop_at_its_corner():
    for method in ("auto", "linear-fast", "argaez"):
        result = solved(sc.MPCC(xy, (x - 1) ** 2 + (y - 1) ** 2, complements=(x, y)), method=method)
        assert sorted(result.x) == [0, pytest.approx(1)]


def test_a_penalty_that_starts_unbounded():
    assert solved(
        sc.MPCC(xy, x**2 + y**2 - 40 * x * y, complements=(x, y), start=1)
    ).objective == pytest.approx(0)


@pytest.mark.parametrize(
    ("arguments", "optimum"),
    [
        ({"complements": (x, x)}, [0, 2]),
        ({"complements": ([x, x], [y, 2 * y])}, [0, 2]),
        ({"complements": (x, y), "x_lower": [0.5, -1]}, [1, 0]),
        ({"complements": (x, y), "x_upper": [5, 0]}, [1, 0]),
        ({"complements": (1, y)}, [1, 0]),
        ({"complements": (0, y)}, [1, 2]),
        ({"complements": (1e6 * x, 1e-6 * y)}, [0, 2]),
    ],
)
def test_odd_pairs(arguments, optimum):
    result = solved(sc.MPCC(xy, (x - 1) ** 2 + (y - 2) ** 2, **arguments), starts=4)
    assert result.x == pytest.approx(optimum, abs=1e-7)


def test_pairs_that_cannot_hold():
    result = sc.solve(sc.MPCC(xy, x + y, complements=(x, y), x_lower=1))
    assert (result.status, result.objective) == ("infeasible", None)
    assert "may exist elsewhere" in result.message


def test_an_unbounded_branch():
    assert sc.solve(sc.MPCC(xy, y - x, complements=(x, y))).status == "unbounded"
