"""A claim of optimality does not depend on the units in which a problem is posed."""

import casadi as ca
import numpy as np
import pytest

import scenarist as sc

from support import rescaled_problems as rescaled
from support.marks import one_in

x, y, xi = (ca.SX.sym(name) for name in ("x", "y", "xi"))

# A generator, its method, and how many seeds `make test` and `make test-more` give it.
FAMILIES = [
    (rescaled.nonlinear, "auto", 6, 100),
    (rescaled.allocation, "auto", 6, 100),
    (rescaled.complementarity_constrained, "auto", 4, 100),
    (rescaled.stochastic_nonlinear, "auto", 2, 60),
    (rescaled.saving, "auto", 3, 60),
    (rescaled.two_stage, "extensive", 6, 100),
    (rescaled.two_stage, "lshaped", 6, 100),
    (rescaled.two_stage, "interior", 6, 100),
    (rescaled.game, "auto", 6, 100),
    (rescaled.complementarity, "newton", 6, 100),
    (rescaled.complementarity, "splitting", 3, 60),
    (rescaled.market, "auto", 2, 40),
    (rescaled.bilevel, "auto", 1, 24),
    (rescaled.leaders, "auto", 1, 24),
    (rescaled.bidding, "auto", 3, 40),
]


def seeded_runs():
    for generator, method, few, many in FAMILIES:
        name = f"{generator.__name__}-{method}"
        yield pytest.param(generator, method, range(few), id=name)
        yield pytest.param(generator, method, range(few, many), id=f"{name}-more", marks=pytest.mark.more)


@pytest.mark.parametrize(("generator", "method", "seeds"), list(seeded_runs()))
def test_rescaled_problems_are_solved_and_never_wrongly(generator, method, seeds):
    solved = 0
    for seed in seeds:
        case = generator(np.random.default_rng(seed))
        result = sc.solve(case.problem, method, workers=0)
        assert result.status not in ("infeasible", "unbounded"), seed
        if result.status == "solved":
            assert case.is_right(result), seed
            solved += 1
    assert solved >= 0.95 * len(seeds)


@pytest.mark.more
@pytest.mark.parametrize(
    ("generator", "seed"),
    [
        (rescaled.stochastic_nonlinear, 123),
        (rescaled.complementarity_constrained, 205),
        (rescaled.complementarity_constrained, 240),
    ],
)
def test_rare_draws_whose_scales_mislead(generator, seed):
    case = generator(np.random.default_rng(seed))
    result = sc.solve(case.problem, workers=0)
    assert result.status == "solved"
    assert case.is_right(result)


@pytest.mark.parametrize(("weight", "floor"), [(1e4, 1), (1e6, 0), (1e-3, 1)])
def test_a_flat_slope_is_followed_to_the_optimum(weight, floor):
    """On the budget line y = 2x, and the objective is 9 weight / budget."""
    problem = sc.MPCC([x, y], weight / x + 4 * weight / y, constraints=x + y, upper=1e6, x_lower=floor)
    result = sc.solve(problem)
    assert result.status == "solved"
    assert result.objective == pytest.approx(9 * weight / 1e6, rel=1e-5)
    assert result.x == pytest.approx([1e6 / 3, 2e6 / 3], rel=1e-2)


@pytest.mark.parametrize("wealth", [1, 1e5])
def test_saving_under_power_utility_in_any_currency(wealth):
    """With u(c) = −1 / 2c², the share consumed now is 1 / (1 + E[R⁻²]^⅓)."""
    returns = np.array([0.9, 1.3])
    problem = sc.StochasticMPCC(
        x, y, xi, returns, objective=-(x**-2 + y**-2) / 2, constraints=y - xi * (wealth - x),
        upper=0, x_lower=1e-3, y_lower=1e-3, maximize=True,
    )  # fmt: skip
    result = sc.solve(problem)
    assert result.status == "solved"
    assert result.x[0] == pytest.approx(wealth / (1 + np.mean(returns**-2.0) ** (1 / 3)), rel=2e-3)


NO_OPTIMUM = {
    "logarithm": lambda: sc.MPCC([x], ca.log(x), x_lower=1, maximize=True),
    "pole": lambda: sc.MPCC([x], -1 / x, x_lower=0),
    "valley": lambda: sc.MPCC([x, y], (x - y) ** 2 - ca.log(x), x_lower=1),
}


@pytest.mark.parametrize("name", one_in(3, NO_OPTIMUM))
def test_a_problem_with_no_optimum_is_not_solved(name):
    assert sc.solve(NO_OPTIMUM[name](), max_iterations=1500).status != "solved"


UNBOUNDED = {
    "exponential": lambda: sc.MPCC([x], -ca.exp(x), x_lower=0),
    "tiny slope": lambda: sc.MPCC([x], -1e-9 * x, x_lower=0),
    "concave": lambda: sc.MPCC([x], -(x**2), x_lower=0),
    "stochastic": lambda: sc.StochasticMPCC(x, y, xi, [1, 2], objective=(y - xi) ** 2 - ca.exp(x), x_lower=0),
    "bilevel": lambda: sc.Bilevel(x, y, -ca.exp(x) + y, (y - 1) ** 2, x_lower=0),
}


@pytest.mark.parametrize("name", one_in(3, UNBOUNDED))
def test_an_objective_that_falls_without_limit_is_unbounded(name):
    assert sc.solve(UNBOUNDED[name](), workers=0).status == "unbounded"


@pytest.mark.parametrize(
    ("objective", "limits", "optimum"),
    [
        (-ca.exp(x), {"x_upper": 300}, -np.exp(300)),
        (-x, {"x_upper": 1e18}, -1e18),
        (-x, {"constraints": x, "upper": 1e18}, -1e18),
    ],
    ids=["steep", "far bound", "far row"],
)
def test_a_far_optimum_is_not_taken_for_none(objective, limits, optimum):
    result = sc.solve(sc.MPCC([x], objective, x_lower=0, **limits))
    assert result.status == "solved"
    assert result.objective == pytest.approx(optimum, rel=1e-5)


def distance(a, b):
    return ca.sqrt((x - a) ** 2 + (y - b) ** 2)


TIPS = {
    "distance": (distance(1, 2), (1, 2), 0),
    "heaviest customer": (3 * distance(0, 0) + distance(3, 4) + distance(-5, 0), (0, 0), 10),
    "tilted": (distance(1, 2) + 0.5 * x + 1, (1, 2), 1.5),
    "norm": (ca.norm_2(ca.vertcat(x - 1e4, y + 3e4)) + 7, (1e4, -3e4), 7),
    "with a kink": (2 * distance(1, 2) + ca.fabs(x - 5), (1, 2), 4),
}


@pytest.mark.parametrize("name", one_in(2, TIPS))
def test_an_optimum_at_the_tip_of_a_distance(name):
    objective, point, optimum = TIPS[name]
    result = sc.solve(sc.MPCC([x, y], objective))
    assert result.status == "solved"
    assert result.objective == pytest.approx(optimum, abs=1e-5)
    assert result.x == pytest.approx(point, rel=1e-4, abs=1e-4)


def test_many_variables_that_outgrow_their_start():
    rng, count = np.random.default_rng(5), 1000
    setup, space, floor = rng.uniform(5e8, 4e10, count), rng.uniform(0.01, 0.5, count), 1e5 * count
    lots = ca.SX.sym("lots", count)
    problem = sc.MPCC(
        lots, ca.sum1(setup / lots), ca.dot(ca.DM(space), lots), upper=floor, x_lower=1e-3, start=1
    )
    result = sc.solve(problem)
    assert result.status == "solved"
    assert result.objective == pytest.approx(np.sqrt(setup * space).sum() ** 2 / floor)
