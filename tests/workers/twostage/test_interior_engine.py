"""The interior-point engine for large recourse, against general solvers and finite differences."""

import numpy as np
import pytest

from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage.batch import OPTIMAL, BatchRequest
from scenarist.workers.twostage.interior_engine import InteriorEngine
from scenarist.workers.twostage.subproblems import Subproblems

COUNT = 11  # which leaves lanes spare


@pytest.fixture(scope="module")
def recourse():
    """Return a point, some scenarios' values, and a solver that gives them to the engine."""
    planted = planted_qp(COUNT, first=(3, 20), second=(15, 30), varying="dWT", density=0.3)
    model = planted.problem.numerical_model
    subproblems = Subproblems(model.second)
    subproblems.engine = InteriorEngine(model.second)
    values = np.ascontiguousarray(model.second.realise(model.scenarios.block(0, COUNT)[0]))
    return planted.x, values, subproblems


def solve(recourse, x, warm_starts=None, **request):
    _, values, subproblems = recourse
    if warm_starts is None:
        warm_starts = subproblems.engine.new_warm_starts(COUNT)
    solved = subproblems.solve(values, x, warm_starts, BatchRequest(**request))
    assert (solved.status == OPTIMAL).all()
    assert solved.fallbacks == 0
    return solved


def test_every_accuracy_encloses_the_cost_and_a_rougher_one_is_cheaper(recourse):
    x, values, subproblems = recourse
    costs = [solve_continuous(subproblems.stage.program(column, x)).value for column in values.T]
    work = []
    for epsilon in (1.0, 1e-3, 0.0):
        solved = solve(recourse, x, epsilon=epsilon)
        assert (solved.lower - 1e-7 <= costs).all()
        assert (solved.upper + 1e-7 >= costs).all()
        assert (solved.upper - solved.lower <= epsilon + 1e-6).all()
        work.append(solved.work)
    assert work[0] < work[1] < work[2]


def test_a_nearby_point_is_solved_sooner_from_the_last_iterates(recourse):
    x, _, subproblems = recourse
    warm_starts = subproblems.engine.new_warm_starts(COUNT)
    solve(recourse, x, warm_starts)
    warm, cold = solve(recourse, x + 1e-3, warm_starts), solve(recourse, x + 1e-3)
    assert warm.lower == pytest.approx(cold.lower, abs=1e-6)
    assert warm.work < 0.7 * cold.work


def test_the_hessian_is_the_derivative_of_the_slope(recourse):
    x, values, subproblems = recourse
    weights = np.linspace(0, 1, COUNT)
    step = 1e-3 * np.random.default_rng(0).normal(size=len(x))

    def slope(point):
        z = solve(recourse, point).z
        return subproblems.certifier.cut_slopes(values, z, weights, np.array([0, COUNT]))[0]

    hessian = solve(recourse, x, hessian_weights=weights).hessian
    difference = (slope(x + step) - slope(x - step)) / 2
    assert hessian @ step == pytest.approx(difference, abs=1e-3 * np.abs(difference).max())
