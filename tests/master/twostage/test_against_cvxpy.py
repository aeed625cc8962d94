"""Seeded random problems against their extensive form in CVXPY."""

from itertools import product

import numpy as np
import pytest

import scenarist as sc
from scenarist.master.twostage.lshaped import cuts, grouping, master_problem
from scenarist.master.twostage.lshaped import solve as lshaped_solve
from scenarist.workers.twostage import engines, partition

from support.marks import one_in
from support.oracle import (
    KINDS,
    assert_agrees,
    optimum,
    random_problem,
    rescaled,
    scenario,
    with_huge_numbers,
)

CONTINUOUS_KINDS = ["complete", "tight", "degenerate", "wild"]
SETTINGS = {
    "exact, single cut": {"method": "lshaped", "inexact": False, "cuts": "single"},
    "exact, multi-cut": {"method": "lshaped", "inexact": False, "cuts": "multi"},
    "very inexact, grouped": {"method": "lshaped", "epsilon": 0.3, "epsilon_decay": 2, "cuts": 3},
    "inexact": {"method": "lshaped"},
    "extensive": {"method": "extensive"},
}
# Each of these once exposed a fault.
REGRESSIONS = [
    ("wild", 79),
    ("tight", 133),
    ("wild", 37),
    ("degenerate", 279),
    ("wild", 236),
    ("wild", 424),
    ("degenerate", 290),
]
SLOW_REGRESSIONS = [pytest.param("integer", seed, marks=pytest.mark.more) for seed in (23, 112)]
SEEDED = [(kind, seed) for kind in KINDS for seed in range(30 if kind == "wild" else 12)]


@pytest.mark.parametrize(("kind", "seed"), one_in(6, SEEDED) + REGRESSIONS + SLOW_REGRESSIONS)
def test_bounds_enclose_the_optimum_at_every_iteration(kind, seed):
    data = random_problem(seed, kind)
    best = optimum(data)
    scaled, factor = rescaled(data, seed)
    for settings in SETTINGS.values():
        assert_agrees(sc.solve(sc.TwoStageQP(**data), **settings), best)
        assert_agrees(sc.solve(sc.TwoStageQP(**scaled), **settings), best, factor)


@pytest.mark.parametrize(
    ("kind", "seed"), one_in(5, [(kind, seed) for seed, kind in product(range(5), CONTINUOUS_KINDS)])
)
def test_the_parts_that_large_problems_use_keep_the_bounds_valid(monkeypatch, kind, seed):
    """Force starting samples, early rejection, the dense master, and the merging and deletion of cuts."""
    monkeypatch.setattr(lshaped_solve, "MIN_COST_FOR_SAMPLE", 0)
    monkeypatch.setattr(lshaped_solve, "SMALLEST_SAMPLE", 3)
    monkeypatch.setattr(grouping, "MASTER_SPEED", 0)
    monkeypatch.setattr(grouping, "BASE_GROUPS", 8)
    monkeypatch.setattr(partition, "chunk_count", lambda _: 8)
    monkeypatch.setattr(master_problem, "SIMPLEX_SIZE", 0 if seed % 2 else 10**9)
    monkeypatch.setattr(cuts, "DELETION_AGE", 4)
    data = random_problem(seed, kind, sizes=((6, 12), (0, 6), (10, 25), (5, 15), (32, 48)), density=0.3)
    best = optimum(data)
    assert_agrees(sc.solve(sc.TwoStageQP(**data), method="lshaped"), best)
    monkeypatch.setattr(engines, "LARGEST_KERNEL_LP", 0)
    monkeypatch.setattr(engines, "LARGEST_SHARED_QP", 0)
    assert_agrees(sc.solve(sc.TwoStageQP(**data), method="lshaped", epsilon=0.1), best)


@pytest.mark.parametrize("seed", one_in(4, range(24)))
def test_huge_bounds_and_penalties_do_not_hide_the_real_data(seed):
    data = random_problem(seed, "complete")
    problem = sc.TwoStageQP(**with_huge_numbers(data, seed))
    best = optimum(data)
    for method in ("lshaped", "auto"):
        assert_agrees(sc.solve(problem, method=method), best)


@pytest.mark.more
def test_a_large_integer_extensive_form_is_not_called_infeasible():
    data = random_problem(16, "integer", sizes=((2, 16), (0, 8), (5, 40), (3, 25), (20, 70)), density=0.3)
    result = sc.solve(sc.TwoStageQP(**data), method="extensive")
    assert_agrees(result, optimum(data, x_fixed=sc.solve(sc.TwoStageQP(**data), tol=1e-8).x))


@pytest.mark.more
def test_the_cases_include_every_outcome():
    values = [optimum(random_problem(seed, kind)) for kind, seed in SEEDED + REGRESSIONS if kind == "wild"]
    assert min(values.count(np.inf), values.count(-np.inf), np.isfinite(values).sum()) >= 3


@pytest.mark.parametrize("seed", one_in(2, range(6)))
def test_the_decision_and_its_recourse_attain_the_objective(seed):
    data = random_problem(seed, "complete")
    result = sc.solve(sc.TwoStageQP(**data), method="lshaped", max_iterations=2, epsilon=0.3)
    x = result.x
    total = data["c"] @ x + (0.5 * x @ data["Q"] @ x if "Q" in data else 0)
    for k, probability in enumerate(data["probabilities"]):
        stage = scenario(data, k)
        y = result.recourse(k)
        activity = stage["T"] @ x + stage["W"] @ y
        assert (stage["h_lower"] - 1e-6 <= activity).all()
        assert (activity <= stage["h_upper"] + 1e-6).all()
        total += probability * (stage["d"] @ y + (0.5 * y @ stage["D"] @ y if "D" in stage else 0))
    assert total == pytest.approx(optimum(data, x_fixed=x), abs=1e-6)
    assert total <= result.objective + 1e-7


def test_named_scenarios_are_infeasible_without_the_others():
    named = 0
    for seed in range(40):
        data = random_problem(seed, "wild")
        result = sc.solve(sc.TwoStageQP(**data))
        if result.status == "infeasible" and "more" not in result.message:
            at_fault = [int(part.split()[0].strip(".,")) for part in result.message.split("scenario ")[1:]]
            assert optimum(data, scenarios=at_fault) == np.inf
            if at_fault:
                named += 1
    assert named >= 3
