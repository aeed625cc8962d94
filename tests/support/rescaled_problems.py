"""Convex problems of every class with known solutions, posed in random units.

Each is built in natural units, where its numbers are near one. Then every variable, row and objective is
multiplied by its own factor between 1e-6 and 1e6.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import scenarist as sc


class Case(NamedTuple):
    problem: Any
    x: np.ndarray  # the solution in natural units; the result's x is `x_factor` times it
    x_factor: np.ndarray
    objective: float | None = None
    objective_factor: float = 1.0

    def is_right(self, result):
        if not np.allclose(result.x / self.x_factor, self.x, rtol=1e-2, atol=1e-2):
            return False
        if self.objective is None:
            return True
        return abs(result.objective / self.objective_factor - self.objective) <= 2e-5 * abs(self.objective)


def factors(rng, count=None):
    """A third of them lie at the ends of the range."""
    return 10 ** np.clip(rng.uniform(-9, 9, count), -6, 6)


def value(expression, symbols, point):
    return ca.Function("at", [symbols], [expression])(point).full()


def substituted(expression, natural, scaled):
    return ca.substitute(ca.SX(expression), natural, scaled)


CONVEX_TERMS = [
    lambda v: v**2,
    lambda v: ca.exp(v),
    lambda v: ca.exp(-v) + 0.1 * v**2,
    lambda v: v**4,
    lambda v: ca.sqrt(1 + v**2) + 0.1 * v**2,
]
POSITIVE_TERMS = [lambda v: 1 / v, lambda v: -ca.log(v), lambda v: -4 * ca.sqrt(v), lambda v: v * ca.log(v)]


def separable_cost(rng, v):
    """Return a strictly convex cost, and lower bounds that keep it defined."""
    cost, lower = 0, np.full(v.numel(), -np.inf)
    for j in range(v.numel()):
        positive = rng.random() < 0.4
        terms = POSITIVE_TERMS if positive else CONVEX_TERMS
        cost += rng.uniform(1, 3) * terms[rng.integers(len(terms))](v[j])
        lower[j] = 0 if positive or rng.random() < 0.4 else -np.inf
    return cost, lower


def planted_rows(rng, rows, point_value, linear):
    """Return bounds and multipliers that make each row an equation, active or slack at the planted point."""
    kind = rng.integers(3, size=rows.numel())
    kind[~linear] = np.maximum(kind[~linear], 1)
    lower = np.where(kind == 0, point_value, -np.inf)
    upper = point_value + (kind == 2) * rng.uniform(0.5, 2, len(kind))
    return lower, upper, (kind < 2) * rng.uniform(0.3, 2, len(kind))


def nonlinear(rng):
    """A planted KKT point, with linear rows, a ball, and bounds of which some are active."""
    n = int(rng.integers(3, 7))
    v, point = ca.SX.sym("v", n), rng.uniform(0.5, 2, n)
    cost, lower = separable_cost(rng, v)
    rows = ca.vertcat(ca.DM(rng.normal(size=(2, n))) @ v, ca.sumsqr(v - rng.normal(size=n)))
    row_lower, row_upper, duals = planted_rows(rng, rows, value(rows, v, point)[:, 0], np.arange(3) < 2)
    capped = rng.random(n) < 0.2
    upper = np.where(capped, point, np.where(rng.random(n) < 0.3, 10.0, np.inf))
    slope = value(ca.gradient(cost + ca.dot(ca.DM(duals), rows), v), v, point)[:, 0] + capped
    cost -= ca.dot(ca.DM(slope), v)
    return posed_nonlinear(rng, v, point, cost, (rows, row_lower, row_upper), (lower, upper))


def posed_nonlinear(rng, v, point, cost, constraints, bounds, pair=None):
    (rows, row_lower, row_upper), n = constraints, v.numel()
    x, x_factor, row_factor, factor = (
        ca.SX.sym("x", n),
        factors(rng, n),
        factors(rng, rows.numel()),
        factors(rng),
    )
    problem = sc.MPCC(
        x,
        factor * substituted(cost, v, x / x_factor),
        row_factor * substituted(rows, v, x / x_factor),
        row_factor * row_lower,
        row_factor * row_upper,
        pair and [factors(rng) * substituted(member, v, x / x_factor) for member in pair],
        x_factor * bounds[0],
        x_factor * bounds[1],
        x_factor if rng.random() < 0.3 else None,
    )
    return Case(problem, point, x_factor, value(cost, v, point).item(), factor)


def allocation(rng):
    """A budget is shared among uses whose returns flatten out. Marginal returns are equal at the optimum."""
    n = int(rng.integers(2, 6))
    v, point, prices = ca.SX.sym("v", n), rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n)
    power = rng.choice([-3, -1, -0.5, 0.5])
    cost = -ca.dot(ca.DM(prices * point ** (1 - power)), v**power) / power
    budget = ca.dot(ca.DM(prices), v), np.array([-np.inf]), np.array([prices @ point])
    lower = np.full(n, rng.choice([0, 1e-6, 1e-3]))
    return posed_nonlinear(rng, v, point, cost, budget, (lower, np.full(n, np.inf)))


def complementarity_constrained(rng):
    """The pair makes y = max(0, a'x − b), whose cost is increasing, so the problem is convex in x."""
    v, point, a = ca.SX.sym("v", 3), rng.uniform(0.5, 2, 3), rng.normal(size=2)
    excess = rng.choice([-1, 1]) * rng.uniform(0.5, 1)
    point[2] = max(excess, 0)
    cost, lower = separable_cost(rng, v[:2])
    slope = value(ca.gradient(cost, v), v, point)[:2, 0] + (excess > 0) * (1 + 2 * excess) * a
    cost += v[2] + v[2] ** 2 - ca.dot(ca.DM(slope), v[:2])
    pair = v[2], v[2] - ca.dot(ca.DM(a), v[:2] - point[:2]) - excess
    slack = ca.sum1(v), np.array([-np.inf]), np.array([10.0])
    return posed_nonlinear(rng, v, point, cost, slack, (np.append(lower, 0), np.full(3, np.inf)), pair)


def stochastic_nonlinear(rng):
    """Each scenario's ξ holds the linear costs and the right-hand sides that make its planted y optimal."""
    count, v = int(rng.integers(2, 7)), ca.SX.sym("v", 5)
    cost, lower = separable_cost(rng, v)
    matrix, xi = rng.normal(size=(2, 5)), ca.SX.sym("xi", 5)
    points = np.hstack([np.tile(rng.uniform(0.5, 2, 2), (count, 1)), rng.uniform(0.5, 2, (count, 3))])
    duals = rng.uniform(0.3, 2, (count, 2)) * np.column_stack([np.ones(count), rng.random(count) < 0.6])
    slopes = np.array([value(ca.gradient(cost, v), v, point)[:, 0] for point in points]) + duals @ matrix
    data = np.hstack([-slopes[:, 2:], points @ matrix.T + (duals == 0)])
    cost += ca.dot(xi[:3], v[2:]) - ca.dot(ca.DM(slopes[:, :2].mean(axis=0)), v[:2])
    best = np.mean(
        [value(cost, ca.vertcat(v, xi), np.append(*both)) for both in zip(points, data, strict=True)]
    )
    w, w_factor, factor = ca.SX.sym("w", 5), factors(rng, 5), factors(rng)
    problem = sc.StochasticMPCC(
        w[:2],
        w[2:],
        xi,
        data,
        objective=factor * substituted(cost, v, w / w_factor),
        constraints=factors(rng, 2) * (ca.DM(matrix) @ (w / w_factor) - xi[3:]),
        lower=[0, -np.inf],
        upper=0,
        x_lower=lower[:2],
        y_lower=lower[2:],
    )
    return Case(problem, points[0, :2], w_factor[:2], best, factor)


def saving(rng):
    """Wealth of one is consumed now or saved at a random return R, under power utility. The share consumed
    now is 1 / (1 + E[R^(1−γ)]^(1/γ))."""
    returns, gamma = rng.uniform(0.7, 1.6, int(rng.integers(2, 5))), rng.choice([0.5, 2, 3, 5])
    moment = np.mean(returns ** (1 - gamma))
    now = 1 / (1 + moment ** (1 / gamma))
    best = (now ** (1 - gamma) + moment * (1 - now) ** (1 - gamma)) / (1 - gamma)
    (x, y, xi), (x_factor, y_factor, row_factor, factor) = map(ca.SX.sym, ("x", "y", "xi")), factors(rng, 4)
    floor = rng.choice([0, 1e-6, 1e-3])
    problem = sc.StochasticMPCC(
        x,
        y,
        xi,
        returns,
        objective=factor * ((x / x_factor) ** (1 - gamma) + (y / y_factor) ** (1 - gamma)) / (1 - gamma),
        constraints=row_factor * (y / y_factor - xi * (1 - x / x_factor)),
        upper=0,
        x_lower=floor * x_factor,
        y_lower=floor * y_factor,
        maximize=True,
    )
    return Case(problem, np.array([now]), np.array([x_factor]), best, factor)


def planted_two_stage(rng, pull, factor):
    """Return the arguments of a two-stage QP whose planted x is optimal once it also pays pull'x; that x with
    its factors; and its objective without that payment."""
    count, (x_factor, y_factor, row_factor) = int(rng.integers(2, 9)), (factors(rng, n) for n in (2, 4, 3))
    x, y = rng.uniform(0.5, 2, 2), rng.uniform(0.5, 2, (count, 4)) * (rng.random((count, 4)) < 0.7)
    T, W, z = rng.normal(size=(3, 2)), rng.normal(size=(3, 4)), rng.uniform(0.3, 2, (count, 3))
    z *= rng.random((count, 3)) < 0.7
    Q, D = np.diag(rng.uniform(2, 4, 2)), np.diag(rng.uniform(0.5, 2, 4)) * rng.integers(2)
    d, c = z @ W - y @ D + (y == 0), (z @ T).mean(axis=0) - Q @ x - pull
    best = x @ (c + Q @ x / 2) + np.mean(((d + y @ D / 2) * y).sum(axis=1))
    budget = factors(rng)
    arguments = {
        "c": factor * c / x_factor,
        "Q": factor * Q / np.outer(x_factor, x_factor),
        "A": budget / x_factor[None],
        "b_upper": 10 * budget,
        "d": factor * d / y_factor,
        "D": factor * D / np.outer(y_factor, y_factor),
        "T": row_factor[:, None] * T / x_factor,
        "W": row_factor[:, None] * W / y_factor,
        "h_lower": row_factor * (T @ x + y @ W.T - (z == 0)),
    }
    return arguments, x, x_factor, best


def two_stage(rng):
    factor = factors(rng)
    arguments, x, x_factor, best = planted_two_stage(rng, np.zeros(2), factor)
    return Case(sc.TwoStageQP(**arguments), x, x_factor, best, factor)


def game(rng):
    """Two players, with or without a potential. Each one's costs make the planted x its best response."""
    factor, first = factors(rng), rng.uniform(-0.5, 0.5, (2, 2))
    second = first.T if rng.random() < 0.5 else rng.uniform(-0.5, 0.5, (2, 2))
    players = [planted_two_stage(rng, np.zeros(2), factor) for _ in range(2)]
    coupling = {}
    for i, matrix in enumerate((first, second)):
        (arguments, _, own_factor, _), (_, other_x, other_factor, _) = players[i], players[1 - i]
        arguments["c"] = arguments["c"] - factor * matrix @ other_x / own_factor
        coupling[i, 1 - i] = factor * matrix / np.outer(own_factor, other_factor)
    problem = sc.NashGame([sc.TwoStageQP(**player[0]) for player in players], coupling)
    return Case(problem, *(np.append(players[0][part], players[1][part]) for part in (1, 2)))


def complementarity(rng):
    """A strongly monotone LCP, until its rows and variables are scaled apart."""
    count, n = int(rng.integers(2, 9)), int(rng.integers(2, 6))
    root, skew, N = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    M, B, f = root @ root.T + skew - skew.T + np.eye(n), np.diag(rng.uniform(1, 2, 2)), rng.uniform(0.5, 2, 2)
    z = rng.uniform(0.5, 2, (count, n)) * (rng.random((count, n)) < 0.6)
    q = (z == 0) * rng.uniform(0.5, 2, (count, n)) - z @ M.T - N @ f
    z_factor, w_factor, f_factor, row_factor = (factors(rng, size) for size in (n, n, 2, 2))
    problem = sc.StochasticLCP(
        M=w_factor[:, None] * M / z_factor,
        N=w_factor[:, None] * N / f_factor,
        q=w_factor * q,
        W=row_factor[:, None] * N.T / z_factor,
        B=row_factor[:, None] * B / f_factor,
        b=row_factor * (B @ f - z.mean(axis=0) @ N),
        f_lower=rng.choice([-np.inf, 0]),
    )
    return Case(problem, f, f_factor)


def market(rng):
    """Equal firms at one node, who sell forward at the expected spot price or lead as in Allaz and Vila."""
    n, (price, quantity), leading = int(rng.integers(2, 5)), factors(rng, 2), rng.random() < 0.25
    firms = {i: {"node": "hub", "cost": price, "capacity": 50 * quantity} for i in range(n)}
    hub = {"intercept": [9 * price, 11 * price], "slope": price / quantity}
    if leading:
        problem = sc.Market({"hub": hub}, firms, game="nash-stackelberg", pricing="allaz-vila")
        return Case(problem, np.full(n, 9 * (n - 1) / (n**2 + 1)), np.full(n, quantity))
    problem = sc.Market({"hub": hub | {"forward_intercept": 9.9 * price}}, firms)
    return Case(problem, np.full(n, (9 - 0.1 * (n + 1) / n) / n), np.full(n, quantity))


def bilevel(rng):
    """The follower's response is convex in x, and the leader's cost is increasing in it."""
    v, point, xi = ca.SX.sym("v", 4), rng.uniform(0.5, 2, 2), ca.SX.sym("xi")
    x, y, shifts = v[:2], v[2:], rng.uniform(-0.2, 0.2, rng.choice([1, 3]))
    matrix, excess = rng.normal(size=(2, 2)), rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2)
    target = ca.DM(matrix) @ (x - point) + excess + (xi if len(shifts) > 1 else shifts[0])
    if rng.random() < 0.6:
        follower, response = ca.sumsqr(y - target), ca.fmax(target, 0)
    else:
        follower, response = ca.sum1(ca.exp(y) - y * ca.exp(target)), ca.fmax(target, 0)
    leader = ca.sumsqr(x) + ca.sum1(y) + 5 if rng.random() < 0.6 else ca.sum1(ca.exp(x) + y + y**2)
    reduced = sum(ca.substitute(ca.substitute(leader, y, response), xi, shift) for shift in shifts) / len(
        shifts
    )
    slope = ca.DM(value(ca.gradient(reduced, x), x, point))
    best = value(reduced - ca.dot(slope, x), x, point).item()
    w, w_factor, factor, as_rows = ca.SX.sym("w", 4), factors(rng, 4), factors(rng), rng.random() < 0.5
    problem = sc.Bilevel(
        w[:2],
        w[2:],
        factor * substituted(leader - ca.dot(slope, x), v, w / w_factor),
        factors(rng) * substituted(follower, v, w / w_factor),
        factors(rng) * (ca.sum1(w[:2] / w_factor[:2]) - 10),
        -factors(rng, 2) * w[2:] / w_factor[2:] if as_rows else None,
        *((xi, shifts) if len(shifts) > 1 else ()),
        y_lower=None if as_rows else 0,
    )
    return Case(problem, point, w_factor[:2], best, factor)


def leaders(rng):
    """Two Stackelberg leaders and a follower, who all sell one good at the price 10 − their total."""
    w, w_factor, costs = ca.SX.sym("w", 3), factors(rng, 3), rng.uniform(1, 2, 3)
    price = 10 - ca.sum1(w / w_factor)
    sellers = [
        sc.Player(w[i], factors(rng) * w[i] / w_factor[i] * (price - costs[i]), lower=0, maximize=True)
        for i in range(3)
    ]
    sales = np.linalg.solve([[2, 1], [1, 2]], 10 + costs[2] - 2 * costs[:2])
    return Case(sc.NashStackelberg(sellers[:2], sellers[2]), sales, w_factor[:2])


def bidding(rng):
    """One unit of 40 earns most by a bid of 30, which sells 35 or 40."""
    price, quantity = factors(rng, 2)
    rivals = price * np.array([10, 20, 30, 50]), 30 * quantity
    problem = sc.Bidding(0, 40 * quantity, *rivals, quantity * np.array([95, 115]))
    return Case(problem, np.array([30]), np.array([price]), 1125, price * quantity)
