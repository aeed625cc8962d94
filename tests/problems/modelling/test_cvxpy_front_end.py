"""Two-stage problems from CVXPY models: their optimal values, attributes, errors and examples."""

import json
import runpy

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.master.twostage import solve

from support.commands import run_cli
from support.paths import ROOT
from support.random_models import RandomModel

EXAMPLES = ROOT / "examples"
# Between them these seeds have every cost, constraint and attribute, both senses and both methods.
COVERING_SEEDS = {0, 4, 5, 6, 9, 14, 15, 16, 22, 23, 28, 32, 50, 52}
# These have every quadratic cost that can occur in a presolved model.
COVERING_PRESOLVED_SEEDS = {4, 12, 42, 62, 66, 74}
QUADRATIC_SEEDS = [seed for seed in range(2, 90, 2) if seed % 5]


def default_and_more(seeds, default):
    """Return the seeds as test cases, with the marker `more` on those that are not in `default`."""
    return [seed if seed in default else pytest.param(seed, marks=pytest.mark.more) for seed in seeds]


def check_random_model(seed):
    model = RandomModel(seed)
    problem, variables = model.problem()
    least = model.least_cost()
    result = sc.solve(problem, "lshaped" if seed // 2 % 2 else "extensive")
    if least == np.inf:
        assert result.status == "infeasible"
        assert variables["x"].value is None
        return
    sign = -1 if model.maximize else 1
    assert result.status == "solved"
    assert sign * result.objective == pytest.approx(least, rel=1e-5, abs=1e-5)
    assert sign * sc.evaluate(problem, result.x).mean == pytest.approx(least, rel=1e-5, abs=1e-5)
    # The values handed back, put into the user's expressions, are feasible and cost as much.
    costs = []
    for k in range(model.scenario_count):
        for variable, value in result.recourse(min(k, result.scenarios - 1)).items():
            variable.save_value(value)
        cost, constraints = model.cost_and_constraints(variables, model.parameter_values(k))
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-5
        costs.append(cost.value)
    assert model.probabilities @ costs == pytest.approx(least, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", default_and_more(range(60), COVERING_SEEDS))
def test_a_random_model_agrees_with_its_extensive_form(seed):
    check_random_model(seed)


@pytest.mark.parametrize("seed", default_and_more(QUADRATIC_SEEDS, COVERING_PRESOLVED_SEEDS))
def test_the_presolved_form_of_a_random_model_agrees_too(monkeypatch, seed):
    def presolved_if_any(problem):
        return problem.numerical_model if problem.presolved is None else problem.presolved.model

    monkeypatch.setattr(solve, "model_to_solve", presolved_if_any)
    check_random_model(seed)


@pytest.mark.parametrize("level, variables", [(1, 3), (1e4, 6)])
def test_squares_are_expanded_only_if_the_objective_survives_it(tmp_path, level, variables):
    x, y, p = cp.Variable(3), cp.Variable(3), cp.Parameter(3, name="p")
    table = level + np.random.default_rng(0).normal(size=(2000, 3))
    model = cp.Problem(cp.Minimize(cp.sum_squares(y - p)), [y <= x + 0.5, y >= x - 0.5])
    problem = sc.from_cvxpy(model, [x], {p: table})
    assert solve.model_to_solve(problem).second.n == variables
    result = sc.solve(problem)
    assert result.status == "solved"
    assert result.objective == pytest.approx(((abs(table - x.value) - 0.5).clip(0) ** 2).sum(axis=1).mean())
    result.outcomes_to_csv(tmp_path / "outcomes.csv")
    assert np.array_equal(sc.read_scenarios(tmp_path / "outcomes.csv")["p"], table)


@pytest.fixture
def parts():
    """The variables x and y, and a parameter p."""
    return cp.Variable(2, name="x"), cp.Variable(2, name="y"), cp.Parameter(2, name="p")


def test_auxiliary_variables_land_in_their_stage_and_stay_out_of_sight(parts):
    x, y, p = parts
    model = cp.Problem(cp.Minimize(cp.norm1(x - 3) + 2 * cp.norm1(y - p)), [cp.norm1(x) <= 4, y <= x, y >= 0])
    problem = sc.from_cvxpy(model, [x], {p: [[1, 2], [3, 0]]})
    first, second = problem.numerical_model.first, problem.numerical_model.second
    assert (first.n, second.n, second.m) == (6, 4, 6)
    result = sc.solve(problem, "lshaped")
    assert list(result.to_dict()["x"]) == ["x[0]", "x[1]"]
    assert np.array_equal(x.value, result.x)
    assert list(result.recourse(0)) == [y]
    assert result.recourse(0)["y"].shape == (2,)
    assert sc.evaluate(problem, {"x[0]": 1, "x[1]": 1}).mean == pytest.approx(7)
    with pytest.raises(sc.InputError, match="breaks the first stage: constraint0"):
        sc.evaluate(problem, [3, 3])
    assert y.value is None
    assert p.value is None


def test_a_parameter_used_twice_is_one_quantity_and_two_are_independent():
    x, y, p, q = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter(), cp.Parameter()
    distribution = sc.Discrete([1, 3])
    for other, expected in ((p, 5), (q, 4)):
        model = cp.Problem(cp.Minimize(x + p * y), [y >= other])
        problem = sc.from_cvxpy(model, [x], dict.fromkeys(model.parameters(), distribution))
        assert sc.solve(problem).objective == pytest.approx(expected)


def test_a_distribution_is_sampled_and_a_random_first_stage_cost_counts_in_cvar():
    x, price = cp.Variable(bounds=[1, 2]), cp.Parameter()
    problem = sc.from_cvxpy(cp.Problem(cp.Minimize(price * x)), x, {price: stats.uniform(-6, 10)})
    neutral = sc.solve(problem)
    assert neutral.lower_bound <= -2 <= neutral.upper_bound
    averse = sc.solve(problem, cvar_level=0.8, cvar_weight=1)
    assert averse.lower_bound <= 3 <= averse.upper_bound
    assert x.value == pytest.approx(1)


@pytest.mark.parametrize(
    "attributes",
    [
        {"symmetric": True},
        {"diag": True},
        {"sparsity": ([0, 1], [1, 1])},
        {"boolean": True},
        {"integer": ([0, 1], [1, 0])},
        {"nonpos": True},
        {"bounds": [np.array([[0, 1], [-1, -np.inf]]), 1.5]},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_a_variable_keeps_its_attributes(attributes):
    X, p = cp.Variable((2, 2), **attributes), cp.Parameter((2, 2))
    target = np.array([[-0.3, 2.4], [0.7, -1.2]])
    expected = cp.Problem(cp.Minimize(cp.sum(cp.abs(X - target)) + 0.1 * cp.sum(X))).solve(solver="HIGHS")
    X.value = None
    model = cp.Problem(cp.Minimize(cp.sum(cp.abs(X - p)) + 0.1 * cp.sum(X)))
    assert sc.solve(sc.from_cvxpy(model, [X], {p: [target]})).objective == pytest.approx(expected)
    p.value = target
    assert model.objective.value == pytest.approx(expected)


@pytest.mark.parametrize(
    "attributes", [{"symmetric": True}, {"diag": True}, {"sparsity": ([0, 2, 1], [1, 0, 1])}]
)
def test_a_structured_parameter_keeps_its_entries(attributes):
    x, M = cp.Variable(3, bounds=[1, 2]), cp.Parameter((3, 3), **attributes)
    tables = np.random.default_rng(0).normal(size=(2, 3, 3))
    model = cp.Problem(cp.Minimize(np.array([1, 10, 100]) @ (M @ x)))
    with pytest.raises(sc.InputError, match="as the Parameter declares"):
        sc.from_cvxpy(model, [x], {M: tables})
    mask = np.eye(3) if "diag" in attributes else np.array([[0, 1, 0], [0, 1, 0], [1, 0, 0]])
    tables = tables + tables.transpose(0, 2, 1) if "symmetric" in attributes else tables * mask
    costs = np.array([1, 10, 100]) @ tables.mean(axis=0)
    assert sc.solve(sc.from_cvxpy(model, [x], {M: tables})).objective == pytest.approx(
        np.minimum(costs, 2 * costs).sum()
    )


def test_a_random_parameter_may_bound_a_variable_and_a_fixed_one_is_a_constant():
    limit = cp.Parameter(2, name="cap_upper")
    discount = cp.exp(-cp.Parameter(value=0.1))
    x, y = cp.Variable(nonneg=True), cp.Variable(2, bounds=[0, limit])
    problem = sc.from_cvxpy(cp.Problem(cp.Maximize(discount * cp.sum(y) - x)), [x], {limit: [[1, 2], [3, 6]]})
    assert sc.solve(problem).objective == pytest.approx(6 * np.exp(-0.1))


def test_a_declared_sign_is_checked_against_the_scenarios(parts):
    x, y, _ = parts
    w = cp.Parameter(nonneg=True, name="w")
    weighted = cp.Problem(cp.Minimize(w * cp.norm1(y - x)))
    bounded = cp.Problem(cp.Minimize(cp.norm1(x)), [x <= w])
    for model, values in ((weighted, stats.norm(5, 1)), (bounded, [1, -1])):
        with pytest.raises(sc.InputError, match=r"scenarios\[w\]: in some scenario w is not nonneg"):
            sc.from_cvxpy(model, [x], {w: values})
    with pytest.warns(sc.InputWarning, match="does not rely"):
        sc.from_cvxpy(bounded, [x], {w: stats.norm(5, 1)})


@pytest.mark.parametrize(
    "model, message",
    [
        (
            lambda x, y, p: (p[0] * p[1] * y[0], []),
            r"objective: `p\[0\] . p\[1\]` breaks CVXPY's DPP.*of its own",
        ),
        (lambda x, y, p: (0, [y >= 0, y <= cp.abs(p)]), r"constraint 1: .*abs\(p\).* breaks CVXPY's DPP"),
        (lambda x, y, p: (x @ y, []), "`x @ y` is not convex"),
        (lambda x, y, p: (cp.norm1(y) + cp.norm(y - p, 2), []), r"(?i)`pnorm.*needs a cone.*sum_squares"),
        (lambda x, y, p: (cp.sum_squares(y) + cp.sum(cp.abs(y) + cp.exp(y)), []), r"`exp\(y\)` needs a cone"),
        (lambda x, y, p: (cp.sum(y**4), []), "only squares"),
        (lambda x, y, p: (cp.max(cp.square(y)), []), "quadratic term cannot be inside"),
        (
            lambda x, y, p: (0, [cp.sum_squares(y) <= 1]),
            "constraint 0: .*quadratic term cannot be in a constraint",
        ),
        (lambda x, y, p: (0, [cp.SOC(x[0], y)]), "of the kind SOC"),
        (lambda x, y, p: (cp.Variable(integer=True, name="n"), []), "n is integer but not in first_stage"),
        (lambda x, y, p: (cp.trace(cp.Variable((2, 2), PSD=True, name="S")), []), "S is a semidefinite"),
        (lambda x, y, p: (cp.Parameter(name="q") * y[0], []), "q has neither scenarios nor a value"),
        (lambda x, y, p: (cp.abs(cp.Variable(complex=True, name="z")), []), "`z` is complex"),
    ],
)
def test_what_cannot_be_compiled_is_named_with_a_way_out(parts, model, message):
    x, _, p = parts
    cost, constraints = model(*parts)
    with pytest.raises(sc.InputError, match=message):
        sc.from_cvxpy(cp.Problem(cp.Minimize(cost + p @ x), constraints), [x], {p: np.ones((3, 2))})


@pytest.mark.parametrize(
    "arguments, message",
    [
        (lambda x, y, p: ([x[0]], {p: [[1, 2]]}), "whole Variables"),
        (lambda x, y, p: ([x, x], {p: [[1, 2]]}), "x is listed twice"),
        (lambda x, y, p: ([cp.Variable(name="z")], {p: [[1, 2]]}), "z does not appear"),
        (lambda x, y, p: ([x], {y: [[1, 2]]}), "y is not a Parameter"),
        (lambda x, y, p: ([x], {p: [1, 2]}), r"scenarios\[p\]: expected shape \(scenarios, 2\)"),
        (lambda x, y, p: ([x], {p: [[1, 2], [3, np.nan]]}), r"scenarios\[p\]\[1, 1\] is NaN"),
        (lambda x, y, p: ([x], {p: [[1, 2]]}, [0.5, 0.5]), "probabilities"),
    ],
)
def test_bad_arguments_are_named(parts, arguments, message):
    x, y, p = parts
    with pytest.raises(sc.InputError, match=message):
        sc.from_cvxpy(cp.Problem(cp.Minimize(cp.norm1(x + y - p))), *arguments(*parts))


def test_the_newsvendor_example_agrees_with_its_extensive_form(tmp_path):
    path = EXAMPLES / "newsvendor" / "newsvendor.py"
    example = runpy.run_path(path)
    data = np.loadtxt(path.with_name("demand.csv"), delimiter=",", skiprows=1, usecols=range(1, 6))
    probabilities, demand, third_price = data[:, 0], data[:, 1:4], data[:, 4]
    baked, sold = cp.Variable(3, nonneg=True), cp.Variable((6, 3), nonneg=True)
    margins = np.column_stack([np.full(6, 3.5), np.full(6, 1.6), third_price]) - example["salvage"]
    profit = probabilities @ cp.sum(cp.multiply(margins, sold), axis=1)
    profit += (example["salvage"] - example["cost"]) @ baked
    limits = [example["oven_minutes"] @ baked <= 330, sold <= demand, *(row <= baked for row in sold)]
    best = cp.Problem(cp.Maximize(profit), limits).solve(solver="HIGHS")

    decision, days = tmp_path / "decision.csv", tmp_path / "days.csv"
    solved = json.loads(run_cli("solve", path, "--json", "--output", decision, "--outcomes", days).stdout)
    assert solved["objective"] == pytest.approx(best)
    assert list(solved["x"]) == ["baked[0]", "baked[1]", "baked[2]"]
    table = sc.read_scenarios(days)
    assert table.probabilities @ table["objective"] == pytest.approx(best)
    assert table.labels[2] == "Rainy day"
    assert np.array_equal(table["demand"], demand)
    assert table["sold"] == pytest.approx(np.minimum(demand, baked.value))
    evaluated = json.loads(run_cli("evaluate", path, "--decision", decision, "--json").stdout)
    assert evaluated["mean"] == pytest.approx(best)


@pytest.mark.more
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:cvxpy")
def test_the_dispatch_example_agrees_with_its_extensive_form():
    example = runpy.run_path(EXAMPLES / "dispatch.py")
    capacity = example["capacity"][:, 0]
    net_load = example["scenarios"][example["load"]] - example["scenarios"][example["wind"]]
    on, plan = cp.Variable(3, boolean=True), cp.Variable((3, 4), nonneg=True)
    threshold = cp.Variable()
    outputs = [cp.Variable((200, 4), nonneg=True) for _ in range(3)]
    hourly = 600 * cp.pos(net_load - sum(outputs))
    constraints = [cp.abs(cp.diff(plan, axis=1)) <= 40]
    for unit, output in enumerate(outputs):
        deviation = output - np.ones((200, 1)) @ plan[unit : unit + 1]
        hourly += example["fuel"][unit] * output + 8 * cp.abs(deviation)
        constraints += [output <= capacity[unit] * on[unit], plan[unit] <= capacity[unit] * on[unit]]
    daily = cp.sum(hourly, axis=1)
    cvar = threshold + 10 * cp.mean(cp.pos(daily - threshold))
    cost = example["start_up"] @ on + cp.mean(daily) / 2 + cvar / 2
    best = cp.Problem(cp.Minimize(cost), constraints).solve(solver="HIGHS", mip_rel_gap=0)

    averse = sc.solve(example["problem"], cvar_level=0.9, cvar_weight=0.5)
    assert averse.objective == pytest.approx(best, rel=2e-6)
    assert example["on"].value.sum() == 3  # the peaker is worth starting only to the risk averse
    assert sc.solve(example["problem"]).status == "solved"
    assert example["on"].value.sum() == 2


@pytest.mark.parametrize(
    "text, message",
    [
        ("x = 1\n1 / 0\n", r"model.py:2: ZeroDivisionError"),
        ("def f(:\n", r"model.py:1: SyntaxError"),
        ("import sys\nsys.exit(0)\n", r"model.py:2: SystemExit"),
        ("model = 1\n", "does not define `problem`"),
        (
            "import cvxpy\nproblem = cvxpy.Problem(cvxpy.Minimize(0))\n",
            "pass it through scenarist.from_cvxpy",
        ),
    ],
)
def test_a_model_file_that_fails_is_named_by_line(tmp_path, text, message):
    (tmp_path / "model.py").write_text(text)
    with pytest.raises(sc.InputError, match=message):
        sc.read(tmp_path / "model.py")
