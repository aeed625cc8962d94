"""The compiled kernels alone, so that the general solver cannot cover for them."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import scenarist as sc
from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.twostage import active_set_table
from scenarist.workers.twostage.batch import INFEASIBLE, OPTIMAL, BatchRequest
from scenarist.workers.twostage.subproblems import Subproblems

from support.marks import one_in
from support.oracle import random_problem


def prepared(problem):
    """Return the solver of a problem's second stage, its scenarios' random entries, and new warm starts."""
    model = problem.numerical_model
    values = model.second.realise(model.scenarios.block(0, len(model.scenarios))[0])
    subproblems = Subproblems(model.second)
    return subproblems, values, subproblems.engine.new_warm_starts(values.shape[1])


def by_linprog(program):
    """Return a linear program's optimal value by SciPy, or +∞ if it has none."""
    matrix = program.matrix.toarray()
    limits = np.concatenate([program.row_upper, -program.row_lower])
    finite = np.isfinite(limits)
    bounds = np.column_stack([program.lower, program.upper])
    found = linprog(program.cost, np.vstack([matrix, -matrix])[finite], limits[finite], bounds=bounds)
    return found.fun if found.status == 0 else np.inf


@pytest.mark.parametrize(("kind", "seed"), one_in(3, product(["complete", "tight", "degenerate"], range(8))))
def test_the_simplex_kernel_agrees_with_linprog_cold_and_warm(kind, seed):
    sizes = (3, 6), (0, 1), (30, 90), (20, 60), (8, 12)
    data = random_problem(seed, kind, sizes, density=0.5 if seed % 2 else 0.08) | {"D": None}
    subproblems, values, starts = prepared(sc.TwoStageQP(**data))
    rng = np.random.default_rng(seed)
    x = np.nan_to_num(np.clip(0, data["x_lower"], data["x_upper"]))
    for cold in (True, False, False):
        x = x + 0.1 * rng.normal(size=len(x))
        solved = subproblems.solve(values, x, starts, BatchRequest(cold=cold))
        expected = np.array([by_linprog(subproblems.stage.program(column, x)) for column in values.T])
        assert solved.fallbacks == 0
        assert solved.status.tolist() == np.where(np.isfinite(expected), OPTIMAL, INFEASIBLE).tolist()
        for bound in (solved.lower, solved.upper):
            assert bound[np.isfinite(expected)] == pytest.approx(expected[np.isfinite(expected)], abs=1e-6)


def test_bunching_pivots_once_per_basis_and_not_per_scenario():
    demand = np.random.default_rng(0).normal(size=(3000, 3))
    data = {"d": [1, 2, 3, 4, 5, 6], "W": np.hstack([np.eye(3), -np.eye(3)]), "T": np.zeros((3, 1))}
    subproblems, values, starts = prepared(sc.TwoStageQP(c=[0], h_lower=demand, h_upper=demand, **data))
    solved = subproblems.solve(values, np.zeros(1), starts, BatchRequest(cold=True))
    assert solved.lower == pytest.approx(demand.clip(0) @ [1, 2, 3] - demand.clip(None, 0) @ [4, 5, 6])
    assert solved.work <= 3 * 2**3


@pytest.mark.parametrize(
    "shape",
    [{}, {"varying": "dT"}, {"varying": "DW"}, {"second": (8, 8)}, {"second": (12, 20), "degenerate": 0.5}],
    ids=str,
)
def test_the_qp_kernels_find_the_planted_recourse(shape):
    planted = planted_qp(3000, **shape)
    subproblems, values, starts = prepared(planted.problem)
    subproblems.solve(values, planted.x + 1, starts, BatchRequest(cold=True))
    solved = subproblems.solve(values, planted.x, starts, BatchRequest())
    assert solved.fallbacks == 0
    assert pytest.approx(planted.y, abs=1e-6) == solved.y.T
    assert subproblems.solve(values, planted.x, starts, BatchRequest()).work < (0.5 * 3000 if shape else 30)


def test_a_full_table_of_active_sets_changes_no_answer():
    planted = planted_qp(6000, second=(8, 8))
    answers = []
    for used in (0, active_set_table.CAPACITY - 5):
        subproblems, values, starts = prepared(planted.problem)
        subproblems.engine.table.slots[-1] = used
        answers.append(subproblems.solve(values, planted.x, starts, BatchRequest(cold=True)).y)
    assert np.array_equal(*answers)


@pytest.mark.parametrize("varying", ["", "DWT"])
def test_the_hessian_is_the_derivative_of_the_slope(varying):
    planted = planted_qp(20, second=(5, 9), varying=varying)
    subproblems, values, starts = prepared(planted.problem)
    weights = np.random.default_rng(0).random(20)

    def slope_and_hessian(x):
        solved = subproblems.solve(values, x, starts, BatchRequest(hessian_weights=weights))
        slopes = subproblems.certifier.cut_slopes(values, solved.z, weights, edges=np.array([0, 20]))
        return slopes[0], solved.hessian

    slope, hessian = slope_and_hessian(planted.x)
    differences = [(slope_and_hessian(planted.x + 1e-6 * step)[0] - slope) / 1e-6 for step in np.eye(5)]
    assert hessian == pytest.approx(np.array(differences), rel=1e-4, abs=1e-4)
