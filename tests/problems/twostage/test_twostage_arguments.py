"""The arguments of `TwoStageQP`: how bad ones are reported, and which scenarios good ones give."""

import itertools
import pickle
import re

import numpy as np
import pytest
from scipy import sparse, stats

import scenarist as sc
from scenarist.workers.twostage.partition import Partition, chunk_count
from scenarist.workers.twostage.shard import RecourseShard

from support.scenarios import realised

GOOD = {"c": [1, 2], "d": [1, 1, 1], "T": np.ones((2, 2)), "W": np.ones((2, 3)), "h_lower": [[1, 2], [3, 4]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": None}, "c is required"),
        ({"c": [1, np.nan]}, "c[1] is NaN"),
        ({"c": ["a", "b"]}, "c: expected real numbers"),
        ({"c": [stats.norm(), 1]}, "c: first-stage data cannot be random"),
        ({"d": [1, np.inf, 1]}, "d[1] is infinite"),
        ({"d": [1, 1]}, "d: expected shape (3,) or (scenarios, 3), got (2,)"),
        ({"d": [[1, 1, 1], [1, 1]]}, "d: expected real numbers in a rectangular array"),
        ({"d": np.ones((5, 3))}, "d has 5, h_lower has 2"),
        ({"T": np.ones((2, 3))}, "T: expected shape (2, 2) or (scenarios, 2, 2), got (2, 3)"),
        ({"W": sparse.csr_array([[1, 1, 1], [1, np.nan, 1]])}, "W[1, 1] is NaN"),
        ({"h_lower": [[1, 2], [np.nan, 4]]}, "h_lower[1, 0] is NaN"),
        ({"h_lower": [1, np.inf]}, "h_lower[1] is +inf"),
        ({"h_lower": None}, "W was given without h_lower or h_upper"),
        ({"h_lower": stats.norm(0, -1)}, "h_lower: the parameters of the norm distribution are not valid"),
        ({"b_upper": [1]}, "b_upper was given without A"),
        ({"x_upper": [1, 2, 3]}, "x_upper: expected a number or shape (2,)"),
        ({"probabilities": [0.5, 0.6]}, "probabilities sum to 1.1"),
        ({"probabilities": [1.5, -0.5]}, "probabilities[1] is negative"),
        ({"probabilities": [1]}, "probabilities: expected shape (2,)"),
        ({"h_lower": [1, 2], "probabilities": [0.5, 0.5]}, "no argument has a leading scenario axis"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semidefinite"),
        ({"Q": [[1e9, 0], [0, -1e-9]]}, "Q is not positive semidefinite"),
        ({"Q": [[0, 1e-9], [1e-9, 1]]}, "Q is not positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": np.eye(2), "maximize": True}, "Q is not positive semidefinite"),
        ({"D": [np.eye(3), -np.eye(3)]}, "D in scenario 1 is not positive semidefinite"),
        ({"integer": [True] * 5}, "only first-stage variables can be integer"),
        ({"integer": [0, 1]}, "could be flags or indices"),
        ({"x_names": ["a", "a"]}, "x_names: expected 2 different names"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(sc.InputError, match=re.escape(message)):
        sc.TwoStageQP(**GOOD | change)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
def test_a_distribution_that_makes_the_hessian_nonconvex_is_refused_when_drawn(method):
    problem = sc.TwoStageQP(c=[1], d=[1], D=[[stats.norm(1, 1)]], y_upper=1)
    with pytest.raises(sc.InputError, match=r"D in scenario \d+ is not positive semidefinite"):
        sc.solve(problem, method=method, samples=100)


def test_probabilities_near_one_are_normalised_with_a_warning():
    with pytest.warns(sc.InputWarning, match="0.995"):
        problem = sc.TwoStageQP(**GOOD, probabilities=[0.5, 0.495])
    assert realised(problem.numerical_model, "d")[1] == pytest.approx([0.5 / 0.995, 0.495 / 0.995])


def test_sparse_and_dense_matrices_mean_the_same():
    W = np.array([[[1.0, 0, 2], [0, 1, 0]], [[0, 3, 2], [1, 0, 0]]])
    dense = sc.solve(sc.TwoStageQP(**GOOD | {"W": W, "Q": np.eye(2), "c": [3, 4]}))
    given = {
        "W": [sparse.csr_array(part) for part in W],
        "Q": sparse.eye(2),
        "T": sparse.coo_matrix(GOOD["T"]),
    }
    assert sc.solve(sc.TwoStageQP(**GOOD | given | {"c": [3, 4]})).objective == pytest.approx(dense.objective)


def test_the_problem_keeps_a_copy_of_the_data():
    data = {name: np.array(value, dtype=float) for name, value in GOOD.items()}
    problem = sc.TwoStageQP(**data)
    before = sc.solve(problem).objective
    for value in data.values():
        value *= 2
    assert sc.solve(problem).objective == before


def test_independent_factors_enumerate_every_combination():
    distributions = {"d": [sc.Discrete([1, 2, 3], [0.2, 0.3, 0.5]), 7, stats.binom(1, 0.25)]}
    model = sc.TwoStageQP(**GOOD | distributions, probabilities=[0.4, 0.6]).numerical_model
    d, probabilities = realised(model, "d")
    h, _ = realised(model, "h_lower")
    parts = [(1, 0.4), (3, 0.6)], [(1, 0.2), (2, 0.3), (3, 0.5)], [(0, 0.75), (1, 0.25)]
    expected = [[a, b, 7, c, p * q * r] for (a, p), (b, q), (c, r) in itertools.product(*parts)]
    assert np.column_stack([h[:, 0], d, probabilities]) == pytest.approx(np.array(expected))


def test_draws_depend_on_seed_and_index_alone_and_follow_their_distributions():
    demand = stats.norm([5, 50], [1, 2])
    distributions = {
        "h_lower": demand,
        "h_upper": demand,
        "d": [stats.expon()] * 2 + [sc.Discrete([1, 2], [0.9, 0.1])],
    }
    model = sc.TwoStageQP(**GOOD | distributions).numerical_model
    sample = model.sampled(20000, seed=1)
    h, d = realised(sample, "h_lower")[0], realised(sample, "d")[0]
    assert np.array_equal(h, realised(sample, "h_upper")[0])
    assert np.array_equal(h[777:800], realised(model.sampled(10**9, seed=1), "h_lower", 777, 800)[0])
    assert not np.isin(realised(model.sampled(9, seed=2), "h_lower")[0], h).any()
    assert stats.kstest(h[:, 1], stats.norm(50, 2).cdf).pvalue > 0.001
    assert stats.kstest(d[:, 0], stats.expon().cdf).pvalue > 0.001
    assert d[:, 2].mean() == pytest.approx(1.1, abs=0.01)
    assert np.abs(np.corrcoef(np.hstack([h, d]).T) - np.eye(5)).max() < 0.03


def test_shards_carry_distributions_or_a_slice_of_the_table_and_reply_with_sums():
    def shard(model, chunks):
        return RecourseShard(model, Partition.of(model, 1), chunks, model.scenarios.mean())

    continuous = sc.TwoStageQP(**GOOD | {"h_lower": stats.norm(5, 1), "D": np.eye(3)}).numerical_model
    assert len(pickle.dumps(shard(continuous.sampled(10**9, 0), range(100)))) < 100_000
    table = sc.TwoStageQP(**GOOD | {"h_lower": np.random.default_rng(0).random((40_000, 2))}).numerical_model
    assert len(pickle.dumps(shard(table, range(1)))) < 1.01 / chunk_count(table) * len(pickle.dumps(table))
    replies = [
        shard(continuous.sampled(size, 0), range(1)).evaluate(np.ones(2), 0.0) for size in (80, 80_000)
    ]
    assert len(pickle.dumps(replies[1])) < 1.1 * len(pickle.dumps(replies[0]))


@pytest.mark.parametrize(
    ("distribution", "frozen"),
    [
        (stats.Binomial(n=20, p=0.5), stats.binom(20, 0.5)),
        (stats.Binomial(n=[20], p=0.5), stats.binom(20, 0.5)),
        (stats.poisson_binom([0.3, 0.3, 0.3]), stats.binom(3, 0.3)),
        (stats.poisson_binom(p=[[0.3, 0.3, 0.3]], loc=2), stats.binom(3, 0.3, 2)),
    ],
)
def test_scipys_discrete_distributions_are_enumerated_in_any_spelling(distribution, frozen):
    result = sc.solve(sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=distribution))
    stock = frozen.ppf(2 / 3)
    assert result.certificate == "global"
    assert result.objective == pytest.approx(stock - 3 * frozen.expect(lambda k: np.minimum(k, stock)))


def test_a_truncated_random_variable_is_sampled():
    demand = stats.truncate(stats.Normal(mu=10), 0, 20)
    result = sc.solve(
        sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=demand), samples=256
    )
    assert result.x == pytest.approx([stats.norm(10).ppf(2 / 3)], abs=0.05)
