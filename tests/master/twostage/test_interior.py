"""The interior-point method for two-stage programs, against CVXPY, planted solutions and closed forms."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse, stats

import scenarist as sc
from scenarist.master.twostage.interior import schur_system
from scenarist.master.twostage.interior.schur_system import SchurSystem
from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.twostage.interior import steps

from support.marks import one_in
from support.oracle import assert_agrees, optimum, random_problem, rescaled, with_huge_numbers

LARGER = {"sizes": ((6, 30), (0, 6), (10, 25), (5, 15), (10, 30)), "density": 0.3}
KINDS = ["complete", "tight", "degenerate", "wild"]


def solved_without_help(problem, **options):
    result = sc.solve(problem, method="interior", **options)
    assert (result.status, result.method, result.certificate) == ("solved", "interior", "global")
    return result


@pytest.mark.parametrize(("kind", "seed"), one_in(5, product(KINDS, range(1, 11))))
def test_bounds_enclose_the_optimum_in_any_units(kind, seed):
    data = random_problem(seed, kind, **(LARGER if seed % 4 == 0 else {}))
    best = optimum(data)
    for arguments, factor in ((data, 1.0), rescaled(data, seed)):
        assert_agrees(sc.solve(sc.TwoStageQP(**arguments), method="interior"), best, factor)


@pytest.mark.more
def test_it_seldom_needs_the_lshaped_method():
    problems = [sc.TwoStageQP(**random_problem(seed, kind)) for kind, seed in product(KINDS[:3], range(20))]
    results = [sc.solve(problem, method="interior") for problem in problems]
    assert all(result.status == "solved" for result in results)
    assert sum(result.method == "interior" for result in results) >= 0.95 * len(results)


@pytest.mark.parametrize("seed", one_in(3, range(12)))
def test_huge_bounds_and_penalties_give_no_false_bound(seed):
    data = random_problem(seed, "complete")
    assert_agrees(sc.solve(sc.TwoStageQP(**with_huge_numbers(data, seed)), method="interior"), optimum(data))


@pytest.mark.more
def test_an_iterate_far_out_on_the_optimal_face_gives_no_false_bound(monkeypatch):
    """From this start the variables reach 1e8, where the objective is lost in rounding."""
    monkeypatch.setattr(steps, "MAX_COST_OVER_MULTIPLIER", np.inf)
    data = random_problem(20, "complete", **LARGER)
    result = sc.solve(sc.TwoStageQP(**with_huge_numbers(data, 20)), method="interior", max_iterations=45)
    best = optimum(data)
    assert all(entry.lower_bound - 1e-6 <= best <= entry.upper_bound + 1e-6 for entry in result.history)


@pytest.mark.parametrize("varying", ["", "DWT"])
def test_a_planted_solution_of_many_chunks(varying):
    planted = planted_qp(3001, varying=varying)
    result = solved_without_help(planted.problem, tol=1e-9)
    assert result.objective == pytest.approx(planted.objective, rel=1e-8)
    assert result.x == pytest.approx(planted.x, abs=1e-3)


def shared_store(products, scenarios, shared):
    """Newsvendors whose first `shared` products share a counter. Return the arguments and the optimum."""
    rng = np.random.default_rng(products)
    cost, price = rng.uniform(1, 2, products), rng.uniform(3, 5, products)
    demands = rng.uniform(10, 100, (scenarios, products))
    at_counter = (np.arange(products) < shared).astype(float)
    capacity = 45.0 * shared
    identity = sparse.eye_array(products)
    arguments = {
        "c": cost,
        "A": np.ones((1, products)),
        "b_upper": [60.0 * products],
        "d": -price,
        "T": sparse.vstack([-identity, sparse.csr_array((1, products))]),
        "W": sparse.vstack([identity, sparse.csr_array(at_counter[None])]),
        "h_upper": np.append(np.zeros(products), capacity),
        "y_upper": demands,
    }
    x, y = cp.Variable(products, nonneg=True), cp.Variable((scenarios, products), nonneg=True)
    rows = [y <= demands, y <= cp.vstack([x] * scenarios), y @ at_counter <= capacity]
    objective = cp.Minimize(cost @ x - cp.sum(y @ price) / scenarios)
    return arguments, cp.Problem(objective, [*rows, cp.sum(x) <= 60 * products]).solve(solver="HIGHS")


@pytest.mark.parametrize(
    ("products", "scenarios", "shared", "steps"),
    [
        (40, 20, 40, {"_by_cholesky"}),
        (100, 5, 100, {"_by_cholesky"}),
        (700, 5, 30, {"_by_sparse_ldl"}),
        (700, 5, 700, {"_by_sparse_ldl"}),
    ],
    ids=["dense", "dense from low rank", "block diagonal", "diagonal and low rank"],
)
def test_each_form_of_the_schur_complement(monkeypatch, products, scenarios, shared, steps):
    used = set()
    for name in ("_by_cholesky", "_by_sparse_ldl"):

        def noted(*arguments, name=name, original=getattr(SchurSystem, name)):  # noqa: B008
            used.add(name)
            return original(*arguments)

        monkeypatch.setattr(SchurSystem, name, noted)
    arguments, best = shared_store(products, scenarios, shared)
    assert solved_without_help(sc.TwoStageQP(**arguments)).objective == pytest.approx(best, rel=1e-6)
    assert used == steps


def test_a_dense_complement_within_a_sparse_first_stage(monkeypatch):
    monkeypatch.setattr(schur_system, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(schur_system, "DENSE_SPEED", 1e-9)
    arguments, best = shared_store(40, 20, 40)
    assert solved_without_help(sc.TwoStageQP(**arguments)).objective == pytest.approx(best, rel=1e-6)


def newsvendor(demands, **others):
    """Buy at 1, and sell at 3 no more than was bought, and than the demand."""
    y_upper = np.array(demands, float)[:, None]
    return sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=y_upper, **others)


def test_a_bound_may_be_absent_in_some_scenarios_and_leave_no_room_in_others():
    result = solved_without_help(newsvendor([0, 10, 20, np.inf]))
    assert (result.objective, *result.x) == pytest.approx((20 - 3 * 50 / 4, 20), abs=1e-3)


def test_a_scenario_of_no_probability_costs_nothing_but_must_be_feasible():
    arguments = {"c": [1], "d": [5], "T": [[1]], "W": [[1]], "y_upper": [2], "h_lower": [[3], [9]]}
    result = sc.solve(sc.TwoStageQP(**arguments, probabilities=[1, 0]), method="interior")
    assert result.status == "solved"
    assert result.objective == pytest.approx(7, rel=1e-6)


def test_a_problem_with_no_inequality_at_all():
    free = {"x_lower": [-np.inf], "y_lower": [-np.inf]}
    targets = np.array([[1.0], [3.0]])
    problem = sc.TwoStageQP(c=[0], d=[0], D=[[2]], T=[[1]], W=[[1]], h_lower=targets, h_upper=targets, **free)
    result = solved_without_help(problem)
    assert (result.objective, *result.x) == pytest.approx((1, 2))


def test_a_sample_is_solved_as_the_other_methods_solve_it():
    problem = sc.TwoStageQP(c=[1], d=[3], T=[[1]], W=[[1]], h_lower=stats.lognorm(0.5))
    expected = sc.solve(problem, method="extensive", samples=500, seed=2)
    assert solved_without_help(problem, samples=500, seed=2).objective == pytest.approx(expected.objective)


def test_the_lshaped_method_proves_infeasibility_and_unboundedness():
    infeasible = sc.TwoStageQP(c=[1], x_upper=[4], d=[1], T=[[1]], W=[[1]], y_upper=[1], h_lower=[[2], [7]])
    result = sc.solve(infeasible, method="interior")
    assert (result.status, result.method) == ("infeasible", "lshaped")
    assert "scenario 1" in result.message
    assert "interior-point method stalled" in result.message
    assert sc.solve(newsvendor([np.inf, np.inf]), method="interior").status == "unbounded"


def test_a_run_that_is_cut_short_has_a_feasible_decision_and_true_bounds():
    arguments, best = shared_store(40, 20, 40)
    problem = sc.TwoStageQP(**arguments)
    result = sc.solve(problem, method="interior", callback=lambda entry: entry.upper_bound < np.inf)
    assert (result.status, result.certificate) == ("interrupted", "feasible")
    assert result.lower_bound <= best <= sc.evaluate(problem, result).mean <= result.upper_bound


def test_what_it_cannot_solve_is_refused_by_name():
    with pytest.raises(sc.InputError, match="interior takes no integer variables"):
        sc.solve(newsvendor([1, 2], integer=True), method="interior")
    with pytest.raises(sc.InputError, match="CVaR of a quadratic recourse"):
        sc.solve(planted_qp(4).problem, method="interior", cvar_weight=0.5)
    wide = sc.TwoStageQP(c=[1], d=np.ones(999), T=[[1]], W=np.ones((1, 999)), h_lower=stats.uniform())
    with pytest.raises(sc.InputError, match=r"would need [\d,]+ GB"):
        sc.solve(wide, method="interior", samples=10**9)
