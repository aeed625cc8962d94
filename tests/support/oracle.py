"""Random two-stage problems as plain arrays, and their extensive form written directly in CVXPY."""

import warnings

import cvxpy as cp
import numpy as np

RANDOM_FIELDS = {"d": 1, "D": 2, "W": 2, "T": 2, "h_lower": 1, "h_upper": 1, "y_lower": 1, "y_upper": 1}
KINDS = ["complete", "tight", "degenerate", "wild", "integer"]


def random_problem(seed, kind, sizes=((1, 6), (0, 4), (1, 7), (1, 6), (1, 14)), density=0.75):
    """Constructor arguments. `sizes` are the ranges of variables and rows in each stage, and of scenarios.

    complete: every x is feasible. tight: feasibility cuts are needed. degenerate: small whole numbers,
    repeated rows and ties. wild: often infeasible or unbounded. integer: some of x is integer.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n1, m1, n2, m2, count = (int(rng.integers(*span)) for span in sizes)
    whole = kind == "degenerate" or (kind == "wild" and rng.random() < 0.5)

    def draw(*shape, density=density):
        values = rng.integers(-2, 3, shape).astype(float) if whole else rng.normal(size=shape)
        return values * (rng.random(shape) < density)

    def slack(*shape):
        return np.abs(draw(*shape, density=0.5))

    def hessian(n):
        root = draw(n, int(rng.integers(1, n + 3)))
        return root @ root.T

    def per_scenario(make):
        return np.array([make() for _ in range(count)]) if rng.random() < 0.35 else make()

    def bounds(centre, n, open_share):
        """Around a point: one-sided, two-sided, equal or absent."""
        sides = rng.choice(5, n, p=[0.35, 0.25, 0.35 - open_share, 0.05, open_share])
        lower = np.where(np.isin(sides, (1, 4)), -np.inf, centre - slack(*centre.shape) * (sides != 3))
        upper = np.where(np.isin(sides, (0, 4)), np.inf, centre + slack(*centre.shape) * (sides != 3))
        return lower, upper

    x = draw(n1).round() if kind == "integer" else draw(n1)
    y = draw(count, n2) if rng.random() < 0.3 else draw(n2)
    data = {"c": draw(n1), "A": draw(m1, n1), "d": per_scenario(lambda: draw(n2))}
    data |= {"W": per_scenario(lambda: draw(m2, n2)), "T": per_scenario(lambda: draw(m2, n1))}
    if kind == "degenerate":
        data["W"][..., -1, :], data["T"][..., -1, :] = data["W"][..., 0, :], data["T"][..., 0, :]
    data["x_lower"], data["x_upper"] = bounds(x, n1, 0.15)
    data["b_lower"], data["b_upper"] = bounds(data["A"] @ x, m1, 0.05)
    data["y_lower"], data["y_upper"] = bounds(y, n2, 0.15)
    moved = np.clip(y + draw(count, n2), data["y_lower"], data["y_upper"])
    activity = data["T"] @ x + np.einsum("...ij,...j->...i", data["W"], moved)
    if kind == "complete" or (kind == "wild" and rng.random() < 0.5):
        activity = activity + draw(count, m2)
    data["h_lower"], data["h_upper"] = bounds(activity, m2, 0.05)
    if rng.random() < 0.5:
        data["Q"] = hessian(n1)
    if rng.random() < 0.6:
        data["D"] = per_scenario(lambda: hessian(n2))
    if kind != "wild":
        # Costs that some multipliers price keep the problem bounded.
        def prices(lower, upper, shape):
            return slack(*shape) * np.isfinite(lower) - slack(*shape) * np.isfinite(upper)

        z = prices(data["h_lower"][0], data["h_upper"][0], (m2,))
        data["d"] = z @ data["W"] + prices(data["y_lower"], data["y_upper"], data["d"].shape)
        data["c"] = prices(data["x_lower"], data["x_upper"], (n1,))
    weights = rng.random(count) ** 3 + 1e-3 if rng.random() < 0.5 else np.ones(count)
    data["probabilities"] = weights / weights.sum()
    if kind != "wild":
        data["c"] = data["c"] + data["probabilities"] @ np.broadcast_to(z @ data["T"], (count, n1))
    if kind == "complete":
        _add_penalties(data, m2, price=np.abs(z).max() + 3)
    if kind == "integer":
        data["integer"] = (rng.random(n1) < 0.6) | (np.arange(n1) == 0)
        data["x_lower"] = np.where(data["integer"], np.maximum(data["x_lower"], x - 1.5), data["x_lower"])
        data["x_upper"] = np.where(data["integer"], np.minimum(data["x_upper"], x + 1.5), data["x_upper"])
        data["c"] = data["c"] + draw(n1) * data["integer"]
    return data


def _add_penalties(data, m, price):
    def extend(name, tail):
        data[name] = np.concatenate([data[name], np.broadcast_to(tail, (*data[name].shape[:-1], 2 * m))], -1)

    extend("W", np.hstack([np.eye(m), -np.eye(m)]))
    extend("d", price)
    extend("y_lower", 0.0)
    extend("y_upper", np.inf)
    if "D" in data:
        data["D"] = np.pad(data["D"], [(0, 0)] * (data["D"].ndim - 2) + [(0, 2 * m)] * 2)


def rescaled(data, seed, orders=4):
    """The same problem in other units, and the factor by which its objective is multiplied."""
    rng = np.random.default_rng(seed)
    sizes = len(data["c"]), data["W"].shape[-1], len(data["A"]), data["W"].shape[-2], ()
    x, y, b, h, factor = (10 ** rng.uniform(-orders, orders, size) for size in sizes)
    x = np.where(data.get("integer", False), 1.0, x)
    units = {"c": factor * x, "Q": factor * np.outer(x, x), "d": factor * y, "D": factor * np.outer(y, y)}
    units |= {"A": np.outer(b, x), "T": np.outer(h, x), "W": np.outer(h, y)}
    for letter, unit in {"x": 1 / x, "y": 1 / y, "b": b, "h": h}.items():
        units[f"{letter}_lower"] = units[f"{letter}_upper"] = unit
    return {name: value * units[name] if name in units else value for name, value in data.items()}, float(
        factor
    )


def scenario(data, k):
    return {
        name: data[name][k] if np.ndim(data[name]) > ndim else data[name]
        for name, ndim in RANDOM_FIELDS.items()
        if name in data
    }


def optimum(data, x_fixed=None, scenarios=None):
    """The optimal value: +inf if infeasible, −inf if unbounded. Integer variables are enumerated.

    An entry "cvar" in `data` holds a level and a weight.
    """
    integer = np.flatnonzero(data.get("integer", []))
    if x_fixed is not None:
        return _continuous(data | {"x_lower": x_fixed, "x_upper": x_fixed}, scenarios)
    if len(integer) == 0:
        return _continuous(data, scenarios)
    j, best = integer[0], np.inf
    relaxed = {name: np.array(data[name]) for name in ("x_lower", "x_upper", "integer")}
    relaxed["integer"][j] = False
    for level in np.arange(np.ceil(data["x_lower"][j]), np.floor(data["x_upper"][j]) + 1):
        relaxed["x_lower"][j] = relaxed["x_upper"][j] = level
        best = min(best, optimum(data | relaxed, scenarios=scenarios))
    return best


def _continuous(data, scenarios):
    def within(expression, lower, upper):
        equal = lower == upper
        low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        sides = [
            (equal, lambda: expression[equal] == lower[equal]),
            (low, lambda: expression[low] >= lower[low]),
        ]
        return [
            make() for mask, make in [*sides, (high, lambda: expression[high] <= upper[high])] if mask.any()
        ]

    def cost(v, linear, hessian):
        return linear @ v + (0 if hessian is None else 0.5 * cp.quad_form(v, hessian, assume_PSD=True))

    x = cp.Variable(len(data["c"]))
    total, rows = cost(x, data["c"], data.get("Q")), within(x, data["x_lower"], data["x_upper"])
    (level, weight), recourse = data.get("cvar", (0, 0)), []
    if len(data["A"]):
        rows += within(data["A"] @ x, data["b_lower"], data["b_upper"])
    for k in range(len(data["probabilities"])) if scenarios is None else scenarios:
        own = scenario(data, k)
        y = cp.Variable(len(own["d"]))
        recourse.append(cost(y, own["d"], own.get("D")))
        total += (1 - weight) * data["probabilities"][k] * recourse[-1]
        rows += within(own["T"] @ x + own["W"] @ y, own["h_lower"], own["h_upper"])
        rows += within(y, own["y_lower"], own["y_upper"])
    if weight:
        eta = cp.Variable()
        total += weight * (eta + data["probabilities"] @ cp.pos(cp.hstack(recourse) - eta) / (1 - level))
    problem = cp.Problem(cp.Minimize(total), rows)
    accurate = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for solver, options in [("CLARABEL", accurate), ("CLARABEL", {}), ("HIGHS", {"time_limit": 5.0})]:
            try:
                problem.solve(solver=solver, **options)
            except cp.SolverError:
                continue
            if problem.status == "unbounded":  # which a solver may say of a problem with no feasible point
                return -np.inf if cp.Problem(cp.Minimize(0), rows).solve(solver="HIGHS") == 0 else np.inf
            if problem.status in ("optimal", "infeasible"):
                return problem.value
    raise AssertionError(f"CVXPY could not decide: {problem.status}")


def with_stand_ins(data, seed):
    """The same optimum, with huge numbers for infinite bounds and many variables too dear to use."""
    rng, data = np.random.default_rng(seed), dict(data)
    quadratic = "Q" in data or "D" in data
    if seed % 3:
        huge = 10.0 ** rng.integers(6, 16)
        for name in [name for name in data if name.endswith(("_lower", "_upper"))]:
            data[name] = np.clip(data[name], -huge, huge)
    for _ in range(3 if seed % 3 != 1 else 0):
        _add_penalties(data, data["W"].shape[-2], price=10.0 ** (7 + seed % (2 if quadratic else 5)))
    return data
