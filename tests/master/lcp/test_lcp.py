"""Stochastic linear complementarity problems, by both methods and both scenario solvers."""

import json
from itertools import product

import numpy as np
import pytest
from scipy import sparse, stats

import scenarist as sc
from scenarist.master.run.options import SUBSETS
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.lcp.scaling import scale_lcp
from scenarist.workers.lcp import batch_solver
from scenarist.workers.lcp.messages import LcpRequest
from scenarist.workers.lcp.shard import LcpShard

from support.marks import one_in
from support.paths import DATA

# Options of `planted_lcp`, for problems with one solution and for those that may have many.
UNIQUE = {
    "plain": {},
    "varying": {"varying": "MN", "free": 2},
    "bounded": {"bounded": True, "degenerate": 0.3},
    "singular B": {"first_rank": 0, "skew": 0},
}
SEMIDEFINITE = {
    "symmetric": {"rank": 4, "skew": 0, "degenerate": 0.2},
    "skew": {"rank": 2, "free": 1, "first_rank": 1, "bounded": True},
    "linear": {"n": 7, "rank": 0, "first_rank": 0, "degenerate": 0.3, "free": 2},
}


def residual(given, result):
    """The largest natural residual, from the user's arrays and what the result hands back."""
    f = result.x
    z = np.array([result.recourse(k) for k in range(result.scenarios)])
    w = np.einsum("...ij,...j->...i", given["M"], z) + given["N"] @ f + given["q"]
    equation = (
        given["B"] @ f - given["probabilities"] @ np.einsum("...ij,...j->...i", given["W"], z) - given["b"]
    )
    first = f - np.clip(f - equation, given["f_lower"], given["f_upper"])
    return max(np.abs(np.where(given["free"], w, np.minimum(z, w))).max(), np.abs(first).max())


@pytest.mark.parametrize("kind", UNIQUE | SEMIDEFINITE)
@pytest.mark.parametrize("seed, count", [(0, 1), (1, 5), (2, 40), (3, 300)])
def test_a_planted_problem_is_solved(kind, seed, count):
    planted = planted_lcp(count, seed=seed, **(UNIQUE | SEMIDEFINITE)[kind])
    result = sc.solve(planted.problem)
    assert (result.status, result.certificate, result.method) == ("solved", "equilibrium", "newton")
    assert residual(planted.arguments, result) == pytest.approx(result.residual, abs=1e-12)
    assert result.residual <= 1e-8
    if kind in UNIQUE:
        assert result.iterations <= 15
    if kind in UNIQUE and count > 1:
        assert result.x == pytest.approx(planted.f, abs=1e-6)


# By default each kind of problem runs once, and so does each rule for subsets.
SPLITTING_CASES = one_in(5, product(UNIQUE, SUBSETS)) + one_in(4, product(["skew"], SUBSETS))


@pytest.mark.parametrize(("kind", "subset"), SPLITTING_CASES)
def test_splitting_solves_it_too(kind, subset):
    planted = planted_lcp(120, **(UNIQUE | SEMIDEFINITE)[kind])
    result = sc.solve(planted.problem, "splitting", 1e-6, subset=subset)
    assert result.status == "solved"
    assert residual(planted.arguments, result) <= 1e-6
    assert result.history[0].solves == (120 if subset == "all" else 15)
    assert result.history[-1].solves == 120


def test_splitting_is_safeguarded_where_the_plain_iteration_circles():
    # z is free and f − 1 = 0; then −z = −2.
    problem = sc.StochasticLCP([[0]], [[1]], [-1], [[1]], [[0]], [-2], free=[True])
    result = sc.solve(problem, "splitting")
    assert result.status == "solved"
    assert [*result.x, *result.recourse(0)] == pytest.approx([1, 2])


@pytest.mark.parametrize("subset", one_in(3, SUBSETS[1:]))
def test_a_subset_gives_an_unbiased_estimate(subset):
    model, units = scale_lcp(planted_lcp(40).problem.numerical_model)

    def coupling(**sampling):
        shard = LcpShard.of_all_scenarios(model, units, 1)
        shard.evaluate(LcpRequest(np.zeros(4)))
        return shard.evaluate(LcpRequest(np.array([3.0, -2, 1, 2]), **sampling))[0].coupling

    estimates = np.array(
        [coupling(subset_rule=subset, subset_share=0.25, subset_seed=(seed,)) for seed in range(400)]
    )
    assert (np.abs(estimates.mean(axis=0) - coupling()) < 4 * stats.sem(estimates)).all()
    assert stats.sem(estimates).min() > 1e-4


@pytest.mark.parametrize(
    "kind", ["varying", "bounded", "symmetric", "skew", pytest.param("linear", marks=pytest.mark.more)]
)
def test_the_sparse_solver_needs_no_kernel(monkeypatch, kind):
    monkeypatch.setattr(batch_solver, "MAX_SMALL_ROWS", 0)
    monkeypatch.setattr(batch_solver, "MAX_LEMKE_ROWS", 0)
    planted = planted_lcp(3, **(UNIQUE | SEMIDEFINITE)[kind])
    result = sc.solve(planted.problem)
    assert result.status == "solved"
    assert residual(planted.arguments, result) <= 1e-8


def test_a_large_sparse_block():
    n = 5000
    rng = np.random.default_rng(0)
    M = sparse.diags_array([-1.5, 2.1, -0.5], offsets=[-1, 0, 1], shape=(n, n))
    N = rng.normal(size=(n, 2)) / 70
    z, w = rng.random((2, 3, n))
    basic = rng.random((3, n)) < 0.5
    z[~basic] = 0
    w[basic] = 0
    problem = sc.StochasticLCP(M, N, w - z @ M.T - N @ [1, 2], N.T, np.eye(2), [1, 2] - z.mean(axis=0) @ N)
    result = sc.solve(problem)
    assert result.x == pytest.approx([1, 2])
    assert result.recourse(2) == pytest.approx(z[2], abs=1e-7)


@pytest.mark.parametrize("n", [12, 60])
def test_pivoting_survives_ties_and_long_paths(n):
    murty = np.eye(n) + 2 * np.tri(n, k=-1)  # whose symmetric part has rank one
    for M, q in (
        (murty, -np.ones(n)),
        (np.ones((n, n)), -np.ones(n)),
        (murty - murty.T + np.eye(n), -np.arange(n) % 2 - 1.0),
    ):
        z = sc.solve(sc.StochasticLCP(M, q=q)).recourse(0)
        assert np.abs(np.minimum(z, M @ z + q)).max() < 1e-9


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_answer_does_not_depend_on_units(unit):
    planted = planted_lcp(30)
    given = planted.arguments | {name: unit * planted.arguments[name] for name in "qb"}
    result = sc.solve(sc.StochasticLCP(**given))
    assert result.status == "solved"
    assert result.x / unit == pytest.approx(planted.f, abs=1e-6)


def test_a_scenario_that_fails_at_the_start_moves_f_instead():
    # w = f − demand needs f ≥ 3, and its multipliers then pay for f.
    problem = sc.StochasticLCP([[0]], [[1]], [[-1], [-3]], [[1]], [[1]])
    result = sc.solve(problem)
    assert result.x == pytest.approx([3])
    assert [*result.recourse(0), *result.recourse(1)] == pytest.approx([0, 6])


@pytest.mark.parametrize("method", ["newton", "splitting"])
def test_what_has_no_solution_is_not_called_solved(method):
    capped = sc.solve(sc.StochasticLCP([[0]], [[1]], [[-1], [-3]], [[1]], [[1]], f_upper=2), method)
    assert (capped.status, capped.x) == ("infeasible", None)
    assert "scenario 1" in capped.message
    # Feasible, but z = 0 leaves w₁ < 0, and z₂ > 0 leaves w₂ > 0.
    odd = sc.solve(sc.StochasticLCP([[0, 1], [0, 0]], q=[[1, 1], [-1, 1]]), method)
    assert (odd.status, odd.certificate) == ("stalled", "none")
    assert "scenario 1" in odd.message
    unbalanced = sc.solve(sc.StochasticLCP([[1]], [[0]], [-1], [[1]], [[0]]), method)
    assert unbalanced.status == "stalled"
    assert "first stage" in unbalanced.message


def test_limits_return_the_best_point_with_its_residual():
    planted = planted_lcp(50)
    result = sc.solve(planted.problem, max_iterations=1)
    assert (result.status, result.certificate) == ("iteration_limit", "none")
    assert residual(planted.arguments, result) == pytest.approx(result.residual)
    assert sc.solve(planted.problem, time_limit=0).status == "time_limit"
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["history"][0]["residual"] == result.residual


def test_a_distribution_is_solved_on_a_sample():
    # z = (demand − f)⁺ and f = E[z], so f = (1 − f)² / 2.
    problem = sc.StochasticLCP([[1]], [[1]], [stats.uniform(-1, 1)], [[1]], [[1]])
    with pytest.raises(sc.InputError, match="samples"):
        sc.solve(problem)
    result = sc.solve(problem, samples=4096)
    assert result.x == pytest.approx([2 - 3**0.5], abs=1e-4)
    assert "sample-average" in result.message


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"M": np.ones((2, 3))}, {}, r"M: expected shape \(3, 3\)"),
        ({"W": np.ones((2, 2))}, {}, r"W: expected shape \(1, 2\)"),
        ({"B": np.eye(2)}, {}, r"B: expected shape \(1, 1\)"),
        ({"q": [1, np.nan]}, {}, r"q\[1\] is NaN"),
        ({"free": [5]}, {}, "free: expected"),
        ({"f_lower": 2, "f_upper": 1}, {}, "above f_upper"),
        ({}, {"method": "lshaped"}, "auto, newton or splitting"),
        ({}, {"method": "newton", "subset": "monte-carlo"}, "only splitting"),
        ({}, {"cvar_weight": 0.5}, "does not apply"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.solve(sc.StochasticLCP(**{"M": np.eye(2), "N": np.ones((2, 1))} | change), **options)


PUBLIC_PROBLEMS = [
    pytest.param(path, id=path.stem, marks=pytest.mark.more if path.stem == "mlcp_deltasigma" else ())
    for path in sorted((DATA / "lcp").glob("*.json"))
]


@pytest.mark.parametrize("path", PUBLIC_PROBLEMS)
def test_the_public_problems(path):
    given = json.loads(path.read_text())
    M = sparse.csc_array((given["M"]["val"], (given["M"]["row"], given["M"]["col"])), (given["n"],) * 2)
    free = np.isin(np.arange(given["n"]), given["free"])
    z = sc.solve(sc.StochasticLCP(M, q=given["q"], free=free)).recourse(0)
    assert np.abs(np.minimum(np.where(free, np.inf, z), M @ z + given["q"])).max() <= 1e-8


def test_a_nearby_bound_does_not_hide_that_f_must_move():
    options = {"rank": 0, "first_rank": 0, "skew": 0, "degenerate": 0.5, "free": 6, "bounded": True}
    planted = planted_lcp(1, 13, 2, varying="MN", seed=797, **options)
    assert residual(planted.arguments, sc.solve(planted.problem)) <= 1e-8
