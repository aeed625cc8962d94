"""CVXPY models with callbacks, squares of parameters and logical atoms."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import scenarist as sc

from support.marks import one_in


def profit(demand, price, scenarios):
    """Return the best expected profit of a newsvendor who buys at 1, for an approximate comparison."""
    stock, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    day = cp.Problem(cp.Maximize(price * sold - stock), [sold <= stock, sold <= demand])
    return pytest.approx(sc.solve(sc.from_cvxpy(day, [stock], scenarios)).objective)


@pytest.mark.parametrize(
    "prices", [[2, 4], sc.Discrete([2, 4]), stats.rv_discrete(values=([2, 4], [0.5] * 2))]
)
@pytest.mark.parametrize("present", [None, 2.0])
def test_a_callback_of_a_random_parameter_is_computed_in_each_scenario(prices, present):
    price = cp.Parameter(name="price", value=present)
    demand = cp.CallbackParam(lambda: (5 * price).value, name="demand")
    assert profit(demand, price, {price: prices}) == 0.5 * 2 * 10 + 0.5 * 4 * 20 - 20
    assert price.value == present


def test_a_callback_may_read_other_callbacks_and_parameters_outside_the_model():
    people, appetite = cp.Parameter(name="people", value=1), cp.Parameter(name="appetite", value=1)
    total = cp.CallbackParam(lambda: people.value * appetite.value)
    demand = cp.CallbackParam(lambda: total.value + 1)
    independent = {people: sc.Discrete([1, 2]), appetite: sc.Discrete([10, 30])}
    assert profit(demand, 3, independent) == 3 * (11 + 21 + 31 + 31) / 4 - 31
    assert profit(demand, 3, pd.DataFrame({"people": [1, 2], "appetite": [10, 30]})) == 3 * 36 - 61


def test_a_parameter_that_a_callback_reads_in_some_scenarios_only_is_followed():
    wet, flood = cp.Parameter(value=0), cp.Parameter(value=0)
    demand = cp.CallbackParam(lambda: flood.value if wet.value else 10)
    scenarios = {wet: sc.Discrete([0, 1]), flood: sc.Discrete([20, 40])}
    assert profit(demand + 0 * flood, 3, scenarios) == 3 * (10 + 10 + 20 + 20) / 4 - 20


def test_a_callback_of_fixed_parameters_is_a_constant():
    price, base = cp.Parameter(name="price"), cp.Parameter(value=5)
    assert profit(cp.CallbackParam(lambda: 2 * base.value), price, {price: [2, 4]}) == 20


def test_a_callback_of_a_table_goes_with_a_continuous_distribution_elsewhere():
    noise, size, x = cp.Parameter(), cp.Parameter(), cp.Variable()
    area = cp.CallbackParam(lambda: size.value**2)
    model = cp.Problem(cp.Minimize(cp.square(x - area - noise)))
    problem = sc.from_cvxpy(model, [x], {noise: stats.norm(0, 0.1), size: sc.Discrete([1, 3])})
    assert sc.solve(problem, samples=256).x == pytest.approx([5], abs=0.05)


def test_a_callback_that_cannot_be_computed_is_named():
    price = cp.Parameter(name="price", value=2.0)
    demand = cp.CallbackParam(lambda: 1 / float(price.value), name="demand")
    with pytest.raises(sc.InputError, match="CallbackParam demand depends on price, whose outcomes cannot"):
        profit(demand, price, {price: stats.uniform(2, 2)})
    with pytest.raises(sc.InputError, match=r"demand raised ZeroDivisionError.* in scenario 1"):
        profit(demand, price, {price: [2, 0]})
    assert "value" not in cp.Parameter.__dict__


TARGETS = np.array([[1.0, -2], [3, 0.5]])


@pytest.mark.parametrize(
    "term",
    [
        lambda p: cp.square(p[0]),
        lambda p: cp.sum(p**2),
        lambda p: cp.sum(cp.square(2 * p + 1)),
        lambda p: cp.square(cp.abs(p[1])),
        lambda p: cp.square(cp.maximum(p[0], p[1], 2)),
        lambda p: cp.power(p[0], 1),
        cp.sum_squares,
        lambda p: cp.quad_over_lin(p, 2),
        lambda p: cp.sum(cp.huber(p)),
    ],
)
def test_a_quadratic_in_random_parameters_alone_adds_its_mean(term):
    x, y, p = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter(2, name="target")
    model = cp.Problem(cp.Minimize(cp.square(y) - 2 * p[0] * y + x + term(p)), [y <= x])
    mean = np.mean([term(cp.Constant(target)).value for target in TARGETS])
    assert sc.solve(sc.from_cvxpy(model, [x], {p: TARGETS})).objective == pytest.approx(-2.5 + mean, abs=1e-5)


def test_the_square_of_a_continuous_parameter_has_its_second_moment():
    x, p = cp.Variable(), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.square(x) - 2 * p * x + cp.square(p)))
    result = sc.solve(sc.from_cvxpy(model, [x], {p: stats.norm(3, 2)}), samples=1024)
    assert result.objective == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, p: (x, [x >= cp.square(p)]),
        lambda x, p: (-x, [x <= cp.square(p)]),
        lambda x, p: (x + p**3, []),
        lambda x, p: (x + p**4, []),
        lambda x, p: (x - cp.sqrt(p), []),
        lambda x, p: (x + cp.exp(p), []),
        lambda x, p: (x * cp.square(p), []),
    ],
)
def test_other_functions_of_random_parameters_are_refused_by_name(model):
    x, p = cp.Variable(nonneg=True), cp.Parameter(name="target", nonneg=True)
    cost, constraints = model(x, p)
    with pytest.raises(sc.InputError, match="target"):
        sc.from_cvxpy(cp.Problem(cp.Minimize(cost), constraints), [x], {p: [1, 3]})


LOGICAL_ATOMS_WITH_TRUTH = [
    (lambda a, b, c: cp.logic.Or(a, b), lambda a, b, c: a or b),
    (lambda a, b, c: cp.logic.And(a, b, c), lambda a, b, c: a and b and c),
    (lambda a, b, c: cp.logic.Xor(a, b, c), lambda a, b, c: (a + b + c) % 2),
    (lambda a, b, c: (~a & b) ^ c, lambda a, b, c: (not a and b) != c),
    (lambda a, b, c: cp.logic.implies(a, b), lambda a, b, c: not a or b),
]
LOGIC_CASES = [(*case, method) for method in ("extensive", "lshaped") for case in LOGICAL_ATOMS_WITH_TRUTH]


@pytest.mark.parametrize(("atom", "truth", "method"), one_in(2, LOGIC_CASES))
def test_logic_on_first_stage_booleans_matches_its_truth_table(atom, truth, method):
    flags = [cp.Variable(boolean=True) for _ in range(3)]
    sold, demand = cp.Variable(), cp.Parameter()
    for seed in range(3):
        costs = np.random.default_rng(seed).normal(size=3)
        weight = 2 * (-1) ** seed
        objective = costs @ cp.hstack(flags) + weight * atom(*flags) - sold
        model = cp.Problem(cp.Minimize(objective), [sold <= demand, sold <= 2 * atom(*flags)])
        problem = sc.from_cvxpy(model, flags, {demand: [1, 3]})
        values = {
            point: costs @ point + (weight - 1.5) * truth(*point) for point in product((0, 1), repeat=3)
        }
        assert sc.solve(problem, method).objective == pytest.approx(min(values.values()), abs=1e-6)
    assert [sc.evaluate(problem, point).mean for point in values] == pytest.approx(list(values.values()))


def test_logic_takes_a_random_parameter_only_if_it_is_binary():
    built, works = cp.Variable(boolean=True), cp.Parameter(boolean=True, name="works")
    model = cp.Problem(cp.Maximize(8 * cp.logic.And(built, works) - built))
    assert sc.solve(sc.from_cvxpy(model, [built], {works: [0, 1, 1, 1]})).objective == pytest.approx(5)
    with pytest.raises(sc.InputError, match=r"scenarios\[works\]: .* must always be 0 or 1"):
        sc.from_cvxpy(model, [built], {works: [0, 0.5]})
