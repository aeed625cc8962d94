"""Random two-stage problems, and their optimal values from an extensive form written directly in CVXPY.

A problem is a dictionary `data` of arguments for `TwoStageQP`, all of them dense arrays. Nothing here uses
Scenarist, so the values are an independent check on it.
"""

import warnings

import cvxpy as cp
import numpy as np
import pytest

# The arguments that may have a leading scenario axis, each with its number of axes in one scenario.
RANDOM_FIELDS = {"d": 1, "D": 2, "W": 2, "T": 2, "h_lower": 1, "h_upper": 1, "y_lower": 1, "y_upper": 1}
BOUNDS = ["x_lower", "x_upper", "b_lower", "b_upper", "y_lower", "y_upper", "h_lower", "h_upper"]
KINDS = ["complete", "tight", "degenerate", "wild", "integer"]

LOWER_ONLY, UPPER_ONLY, TWO_SIDED, EQUAL, FREE = range(5)
ACCURATE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
SOLVERS = [("CLARABEL", ACCURATE), ("CLARABEL", {}), ("HIGHS", {"time_limit": 5.0})]  # tried in turn


class _RandomArrays:
    """Draws the parts of a problem with `scenario_count` scenarios, as normal or as small whole numbers."""

    def __init__(self, rng, scenario_count, density, whole_numbers):
        self.rng = rng
        self.scenario_count = scenario_count
        self.density = density
        self.whole_numbers = whole_numbers

    def chance(self, probability):
        return self.rng.random() < probability

    def array(self, *shape, density=None):
        if self.whole_numbers:
            values = self.rng.integers(-2, 3, shape).astype(float)
        else:
            values = self.rng.normal(size=shape)
        nonzero = self.rng.random(shape) < (self.density if density is None else density)
        return values * nonzero

    def nonnegative(self, *shape):
        return np.abs(self.array(*shape, density=0.5))

    def hessian(self, n):
        root = self.array(n, int(self.rng.integers(1, n + 3)))
        return root @ root.T

    def perhaps_random(self, make):
        """Return make(), or at times a stack of one for each scenario."""
        if self.chance(0.35):
            return np.array([make() for _ in range(self.scenario_count)])
        return make()

    def bounds_around(self, point, free_share):
        """Return bounds that the point satisfies: one-sided, two-sided, equal or absent."""
        kinds = self.rng.choice(5, point.shape[-1], p=[0.35, 0.25, 0.35 - free_share, 0.05, free_share])
        below = np.where(kinds == EQUAL, 0.0, self.nonnegative(*point.shape))
        above = np.where(kinds == EQUAL, 0.0, self.nonnegative(*point.shape))
        lower = np.where(np.isin(kinds, (UPPER_ONLY, FREE)), -np.inf, point - below)
        upper = np.where(np.isin(kinds, (LOWER_ONLY, FREE)), np.inf, point + above)
        return lower, upper

    def multipliers(self, lower, upper, shape):
        """Return multipliers whose signs are dual feasible for these bounds."""
        of_lower = np.where(np.isfinite(lower), self.nonnegative(*shape), 0.0)
        of_upper = np.where(np.isfinite(upper), self.nonnegative(*shape), 0.0)
        return of_lower - of_upper


def random_problem(seed, kind, sizes=((1, 6), (0, 4), (1, 7), (1, 6), (1, 14)), density=0.75):
    """Return the data of a random problem of one of these kinds:

    complete: every x has a feasible recourse.
    tight: feasibility cuts are needed.
    degenerate: small whole numbers, repeated rows and ties.
    wild: often infeasible or unbounded.
    integer: some of x is integer.

    `sizes` are the ranges of the numbers of variables and rows in each stage, and of scenarios.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n1, m1, n2, m2, count = (int(rng.integers(*span)) for span in sizes)
    whole_numbers = kind == "degenerate" or (kind == "wild" and rng.random() < 0.5)
    draw = _RandomArrays(rng, count, density, whole_numbers)

    x = draw.array(n1).round() if kind == "integer" else draw.array(n1)
    y = draw.array(count, n2) if draw.chance(0.3) else draw.array(n2)
    data = {
        "c": draw.array(n1),
        "A": draw.array(m1, n1),
        "d": draw.perhaps_random(lambda: draw.array(n2)),
        "W": draw.perhaps_random(lambda: draw.array(m2, n2)),
        "T": draw.perhaps_random(lambda: draw.array(m2, n1)),
    }
    if kind == "degenerate":
        for name in ("W", "T"):
            data[name][..., -1, :] = data[name][..., 0, :]
    _add_bounds(data, draw, kind, x, y)
    if draw.chance(0.5):
        data["Q"] = draw.hessian(n1)
    if draw.chance(0.6):
        data["D"] = draw.perhaps_random(lambda: draw.hessian(n2))
    row_multipliers = None if kind == "wild" else _make_dual_feasible(data, draw)
    weights = rng.random(count) ** 3 + 1e-3 if draw.chance(0.5) else np.ones(count)
    data["probabilities"] = weights / weights.sum()
    if row_multipliers is not None:
        by_scenario = np.broadcast_to(row_multipliers @ data["T"], (count, n1))
        data["c"] = data["c"] + data["probabilities"] @ by_scenario
    if kind == "complete":
        _add_penalised_slacks(data, penalty=np.abs(row_multipliers).max() + 3)
    if kind == "integer":
        _make_partly_integer(data, draw, x)
    return data


def _add_bounds(data, draw, kind, x, y):
    """Add bounds under which x is feasible, unless the kind calls for a shift of the recourse rows."""
    data["x_lower"], data["x_upper"] = draw.bounds_around(x, free_share=0.15)
    data["b_lower"], data["b_upper"] = draw.bounds_around(data["A"] @ x, free_share=0.05)
    data["y_lower"], data["y_upper"] = draw.bounds_around(y, free_share=0.15)
    recourse = np.clip(y + draw.array(draw.scenario_count, y.shape[-1]), data["y_lower"], data["y_upper"])
    activity = data["T"] @ x + np.einsum("...ij,...j->...i", data["W"], recourse)
    if kind == "complete" or (kind == "wild" and draw.chance(0.5)):
        activity = activity + draw.array(*activity.shape)
    data["h_lower"], data["h_upper"] = draw.bounds_around(activity, free_share=0.05)


def _make_dual_feasible(data, draw):
    """Set the costs from multipliers, so that the problem is bounded, and return those of the recourse rows.

    The caller must add E[z'T] to c, where z are the multipliers that are returned.
    """
    z = draw.multipliers(data["h_lower"][0], data["h_upper"][0], data["h_lower"][0].shape)
    data["d"] = z @ data["W"] + draw.multipliers(data["y_lower"], data["y_upper"], data["d"].shape)
    data["c"] = draw.multipliers(data["x_lower"], data["x_upper"], data["c"].shape)
    return z


def _make_partly_integer(data, draw, x):
    """Make the first variable and some others integer, each with at most three values around x."""
    integer = draw.rng.random(len(x)) < 0.6
    integer[0] = True
    data["integer"] = integer
    data["x_lower"] = np.where(integer, np.maximum(data["x_lower"], x - 1.5), data["x_lower"])
    data["x_upper"] = np.where(integer, np.minimum(data["x_upper"], x + 1.5), data["x_upper"])
    data["c"] = data["c"] + draw.array(len(x)) * integer


def _add_penalised_slacks(data, penalty):
    """Give each recourse row a slack variable in each direction, at this cost per unit."""
    m = data["W"].shape[-2]

    def extend(name, new_columns):
        new_columns = np.broadcast_to(new_columns, (*data[name].shape[:-1], 2 * m))
        data[name] = np.concatenate([data[name], new_columns], axis=-1)

    extend("W", np.hstack([np.eye(m), -np.eye(m)]))
    extend("d", penalty)
    extend("y_lower", 0.0)
    extend("y_upper", np.inf)
    if "D" in data:
        data["D"] = np.pad(data["D"], [(0, 0)] * (data["D"].ndim - 2) + [(0, 2 * m)] * 2)


def rescaled(data, seed, orders=4):
    """Return the same problem in units of up to 10^±orders, and the factor that multiplies its objective."""
    rng = np.random.default_rng(seed)
    sizes = len(data["c"]), data["W"].shape[-1], len(data["A"]), data["W"].shape[-2], ()
    x, y, b, h, objective = (10 ** rng.uniform(-orders, orders, size) for size in sizes)
    x = np.where(data.get("integer", False), 1.0, x)
    factors = {
        "c": objective * x,
        "Q": objective * np.outer(x, x),
        "d": objective * y,
        "D": objective * np.outer(y, y),
        "A": np.outer(b, x),
        "T": np.outer(h, x),
        "W": np.outer(h, y),
    }
    factors["x_lower"] = factors["x_upper"] = 1 / x
    factors["y_lower"] = factors["y_upper"] = 1 / y
    factors["b_lower"] = factors["b_upper"] = b
    factors["h_lower"] = factors["h_upper"] = h
    scaled = {name: value * factors[name] if name in factors else value for name, value in data.items()}
    return scaled, float(objective)


def with_huge_numbers(data, seed):
    """Return a problem with the same optimum, in which huge numbers stand in for infinity.

    Depending on the seed they are bounds, the costs of further variables that are too dear to use, or both.
    """
    rng = np.random.default_rng(seed)
    data = dict(data)
    if seed % 3 != 0:
        huge = 10.0 ** rng.integers(6, 16)
        for name in BOUNDS:
            data[name] = np.clip(data[name], -huge, huge)
    if seed % 3 != 1:
        exponent_count = 2 if "Q" in data or "D" in data else 5
        for _ in range(3):
            _add_penalised_slacks(data, penalty=10.0 ** (7 + seed % exponent_count))
    return data


def scenario(data, k):
    """Return the second stage's data in scenario k."""
    return {
        name: data[name][k] if np.ndim(data[name]) > ndim else data[name]
        for name, ndim in RANDOM_FIELDS.items()
        if name in data
    }


def optimum(data, x_fixed=None, scenarios=None):
    """Return the optimal value, which is +inf if the problem is infeasible and −inf if it is unbounded.

    `x_fixed` fixes the decision, and `scenarios` keeps only those with these numbers. An entry "cvar" in
    `data` holds a level and a weight. Integer variables are enumerated.
    """
    if x_fixed is not None:
        return _continuous_optimum(data | {"x_lower": x_fixed, "x_upper": x_fixed}, scenarios)
    integer = np.flatnonzero(data.get("integer", []))
    if len(integer) == 0:
        return _continuous_optimum(data, scenarios)
    j = integer[0]
    branch = {name: np.array(data[name]) for name in ("x_lower", "x_upper", "integer")}
    branch["integer"][j] = False
    best = np.inf
    for value in np.arange(np.ceil(data["x_lower"][j]), np.floor(data["x_upper"][j]) + 1):
        branch["x_lower"][j] = branch["x_upper"][j] = value
        best = min(best, optimum(data | branch, scenarios=scenarios))
    return best


def _continuous_optimum(data, scenarios):
    """Return the optimal value of the extensive form, without integer variables."""
    probabilities = data["probabilities"]
    cvar_level, cvar_weight = data.get("cvar", (0, 0))
    if scenarios is None:
        scenarios = range(len(probabilities))

    x = cp.Variable(len(data["c"]))
    objective = _cost(x, data["c"], data.get("Q"))
    constraints = _within(x, data["x_lower"], data["x_upper"])
    if len(data["A"]):
        constraints += _within(data["A"] @ x, data["b_lower"], data["b_upper"])
    recourse_costs = []
    for k in scenarios:
        second = scenario(data, k)
        y = cp.Variable(len(second["d"]))
        recourse_costs.append(_cost(y, second["d"], second.get("D")))
        objective += (1 - cvar_weight) * probabilities[k] * recourse_costs[-1]
        constraints += _within(second["T"] @ x + second["W"] @ y, second["h_lower"], second["h_upper"])
        constraints += _within(y, second["y_lower"], second["y_upper"])
    if cvar_weight:
        threshold = cp.Variable()
        mean_excess = probabilities @ cp.pos(cp.hstack(recourse_costs) - threshold)
        objective += cvar_weight * (threshold + mean_excess / (1 - cvar_level))
    return _minimum(objective, constraints)


def _cost(variable, linear, hessian):
    quadratic = 0 if hessian is None else 0.5 * cp.quad_form(variable, hessian, assume_PSD=True)
    return linear @ variable + quadratic


def _within(expression, lower, upper):
    """Return the constraints lower ≤ expression ≤ upper, with equalities where the two are equal."""
    equal = lower == upper
    has_lower = np.isfinite(lower) & ~equal
    has_upper = np.isfinite(upper) & ~equal
    constraints = []
    if equal.any():
        constraints.append(expression[equal] == lower[equal])
    if has_lower.any():
        constraints.append(expression[has_lower] >= lower[has_lower])
    if has_upper.any():
        constraints.append(expression[has_upper] <= upper[has_upper])
    return constraints


def _minimum(objective, constraints):
    """Return the minimum according to the first solver that reaches a verdict."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        for solver, options in SOLVERS:
            try:
                problem.solve(solver=solver, warm_start=False, **options)  # or the last settings would stay
            except cp.SolverError:
                continue
            if problem.status == "unbounded":  # which a solver may say of a problem with no feasible point
                feasible = cp.Problem(cp.Minimize(0), constraints).solve(solver="HIGHS") == 0
                return -np.inf if feasible else np.inf
            if problem.status in ("optimal", "infeasible"):
                return problem.value
    raise AssertionError(f"CVXPY could not decide: {problem.status}")


def assert_agrees(result, best, factor=1.0):
    """Check a result and all its bounds against the optimum `best`, which its units multiply by `factor`."""
    expected = {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "solved")
    assert result.status == expected, result.message
    noise = 2e-7 * max(1, abs(best)) if np.isfinite(best) else 0
    for entry in [*result.history, result]:
        assert entry.lower_bound / factor - noise <= best <= entry.upper_bound / factor + noise
    if expected == "solved":
        assert result.certificate == "global"
        assert result.objective / factor == pytest.approx(best, rel=2e-6, abs=2e-6)
    else:
        assert (result.certificate, result.x, result.objective) == ("none", None, None)
