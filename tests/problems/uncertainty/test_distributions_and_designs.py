"""Distributions, and the samples that each design draws from them."""

import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.problems.uncertainty import designs
from scenarist.problems.uncertainty.importance import ImportanceDensity, QuantileCells
from scenarist.problems.uncertainty.scenarios import Sample

DESIGNS = ["monte-carlo", "antithetic", "latin-hypercube", "sobol"]
COVARIANCE = np.array([[4.0, -1.5], [-1.5, 1.0]])


def costs_of(size=20_000, scheme="sobol", **arguments):
    """Return draws of the cost vector d of the problem with these arguments, one per row."""
    model = sc.TwoStageQP(c=[1], **arguments).numerical_model.sampled(size, 0, scheme)
    return model.second.field("d", model.second.realise(model.scenarios.block(0, size)[0])).T


def factors(*distributions):
    """Return the random factors of a vector whose entries have these distributions."""
    return sc.TwoStageQP(c=[1], d=list(distributions)).numerical_model.scenarios.factors


@pytest.mark.parametrize("scheme", DESIGNS)
@pytest.mark.parametrize("batches", [1, 7])
def test_a_draw_does_not_depend_on_the_block_it_is_made_in(monkeypatch, scheme, batches):
    monkeypatch.setattr(designs, "NUMBERS_PER_DESIGN", 512)
    population = factors(stats.norm(), sc.Discrete([1, 2, 5]), lambda rng, size: rng.gamma(2, size=size))
    sample = Sample(population, 3001, 5, scheme, (1, 2), batches)
    whole, weights = sample.block(0, 3001)
    parts = [sample.block(start, min(start + 333, 3001))[0] for start in range(0, 3001, 333)]
    assert np.array_equal(np.hstack(parts), whole)
    assert weights.sum() == pytest.approx(1)
    assert len(np.unique(whole[0])) == len(np.unique(whole[2])) == 3001
    assert stats.kstest(whole[0], stats.norm.cdf).pvalue > 1e-3
    assert not np.isin(
        Sample(population, 3001, 5, scheme, (1, 3), batches).block(0, 3001)[0][0], whole[0]
    ).any()


def test_each_design_has_the_balance_that_defines_it():
    def points(scheme):
        return costs_of(256, scheme, d=[stats.uniform()] * 2)

    assert points("antithetic").reshape(-1, 2, 2).sum(axis=1) == pytest.approx(1)
    for scheme in ("latin-hypercube", "sobol"):
        assert (np.arange(256) == np.sort((256 * points(scheme)).astype(int), axis=0).T).all()
    assert len(np.unique((16 * points("sobol")).astype(int), axis=0)) == 256


def test_a_tilted_sample_is_unbiased_and_rich_in_the_outcomes_it_favours():
    population = factors(sc.Discrete([0, 1], [1 - 1e-6, 1e-6]), stats.norm())
    cells = QuantileCells.from_factors(population)
    tilt = ImportanceDensity(cells, np.where(cells.probabilities < 2e-4, 1e4, 0.0))
    xi, weights = Sample(population, 2**17, 0, "sobol", importance_density=tilt).block(0, 2**17)
    assert xi[0].sum() > 200
    assert weights @ xi[0] == pytest.approx(1e-6, rel=0.05)
    assert weights @ (xi[1] > 4) == pytest.approx(stats.norm.sf(4), rel=0.02)
    assert weights @ xi[1] ** 2 == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    "distribution, mean, covariance",
    [
        (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
        (stats.multivariate_normal([1, 2], np.ones((2, 2)), allow_singular=True), [1, 2], np.ones((2, 2))),
        (stats.multivariate_t([1, 2], COVARIANCE, df=10), [1, 2], 1.25 * COVARIANCE),
        (stats.dirichlet([1, 1]), [0.5, 0.5], np.array([[1, -1], [-1, 1]]) / 12),
        (stats.multinomial(4, [0.5, 0.5]), [2, 2], [[1, -1], [-1, 1]]),
        (stats.Normal(mu=[1, 2], sigma=[2, 1]), [1, 2], np.diag([4, 1])),
        ([stats.Uniform(a=0, b=6), stats.rv_histogram(([1], [0, 6]))], [3, 3], 3 * np.eye(2)),
        (lambda rng, size: rng.multivariate_normal([1, 2], COVARIANCE, size), [1, 2], COVARIANCE),
    ],
)
def test_multivariate_distributions_and_samplers_keep_their_moments(distribution, mean, covariance):
    drawn = costs_of(d=distribution)
    assert drawn.mean(axis=0) == pytest.approx(mean, abs=0.04)
    assert np.cov(drawn.T) == pytest.approx(np.array(covariance), rel=0.05, abs=0.04)


def test_a_sampler_of_numbers_draws_each_entry_anew():
    drawn = costs_of(d=lambda rng, size: rng.normal(size=size), W=np.eye(2), h_lower=0)
    assert np.cov(drawn.T) == pytest.approx(np.eye(2), abs=0.04)


def test_a_joint_distribution_is_drawn_once_for_all_its_parts():
    # The cost is price × demand, whose mean includes their covariance.
    price, demand = sc.Joint(sc.Discrete([[1, 10], [3, 30]]))
    problem = sc.TwoStageQP(c=[1], d=[price], W=[[1]], h_lower=[demand])
    assert problem.scenario_count == 2
    assert sc.solve(problem).objective == pytest.approx(50)
    joint = sc.Joint(stats.multivariate_normal([20, 30], COVARIANCE))
    problem = sc.TwoStageQP(c=[1], d=joint[:1], W=[[1]], h_lower=joint[1:])
    lower, upper = sc.evaluate(problem, [0]).interval
    assert 598.4 < lower < 598.5 < upper < 598.6


@pytest.mark.parametrize(
    "distribution, message",
    [
        (lambda rng: 1.0, r"d: the sampler, called as f\(rng, \d+\), raised TypeError"),
        (lambda rng, size: rng.random((2, size)), "along its first axis"),
        (lambda rng, size: np.random.default_rng().random((size, 2)), "generator that it is given"),
        (lambda rng, size: np.full((size, 2), np.nan), "is NaN"),
        (lambda rng, size: np.full((size, 2), np.inf), "infinite"),
        (stats.multivariate_normal([0, 0, 0]), r"d: expected shape \(2,\)"),
        ([stats.multivariate_normal([0, 0]), 1], "index a Joint"),
        (stats.norm, "frozen"),
    ],
)
def test_bad_distributions_are_named(distribution, message):
    with pytest.raises(sc.InputError, match=message):
        sc.TwoStageQP(c=[1], d=distribution, W=np.eye(2), h_lower=0)


def test_distributions_of_one_family_keep_their_parameters():
    distributions = [
        stats.norm(1, 2),
        stats.gamma(2, scale=3),
        stats.norm(5, 0.1),
        stats.norm(scale=4),
        stats.gamma(5, scale=1),
    ]
    distributions += [stats.norm(), stats.norm(), stats.poisson(3), stats.poisson(30)]
    assert costs_of(d=distributions).mean(axis=0) == pytest.approx(
        [distribution.mean() for distribution in distributions], abs=0.01
    )
    assert costs_of(d=distributions).std(axis=0) == pytest.approx(
        [distribution.std() for distribution in distributions], rel=0.01
    )
