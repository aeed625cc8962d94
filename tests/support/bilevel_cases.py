"""Small bilevel programs with known optima (Case, 1997; Hei, 2007), and an oracle for linear ones."""

import itertools

import casadi as ca
import numpy as np
from scipy.optimize import linprog

import scenarist as sc

x, y = ca.SX.sym("x"), ca.SX.sym("y")
xi = ca.SX.sym("xi")
x2, y2, y3 = ca.SX.sym("x", 2), ca.SX.sym("y", 2), ca.SX.sym("y", 3)
POLYGON = [10 - x - 2 * y, x + 2 * y - 38, -18 - x + 2 * y, x - 2 * y - 6, 2 * x - y - 21]
_POSITIVE = {"x_lower": 0, "y_lower": 0}
_BOX = {"x_lower": -1, "x_upper": 1, "y_lower": -1, "y_upper": 1}
_GS1 = x, y, x**2 + (y - 10) ** 2, (x + 2 * y - 30) ** 2
_BP = _BOX | {"x_lower": 0, "x_upper": 2}
_HEI = _POSITIVE | {"x_upper": 6, "follower_maximize": True}

# Each problem, under its name in those theses, with its global optimum.
SMALL = {
    "BP1": (sc.Bilevel(x, y, (x + 1) * y, x - y, None, x + y - 2, **_BP), 0),
    "BP2": (sc.Bilevel(x, y, (x + 1) * y, x - y, x + y - 2, **_BP), 1),
    "AW1": (sc.Bilevel(x, y, -x - 3 * y, 3 * y, None, POLYGON, **_POSITIVE), -49),
    "BK1": (sc.Bilevel(x, y, -y, y, None, POLYGON, **_POSITIVE), -11),
    "BK2": (
        sc.Bilevel(
            x, y2, -x - y2[1], -y2[1], None,
            [x + y2[0] + y2[1] - 3, 1 - x - y2[0] + y2[1], y2[0] + y2[1] - x - 1, x - y2[0] + y2[1] - 1],
            y_upper=[np.inf, 0.5], **_POSITIVE,
        ),
        -2,
    ),
    "GS1": (sc.Bilevel(*_GS1, None, x + y - 20, x_upper=15, y_upper=20, **_POSITIVE), 20),
    "AS1": (sc.Bilevel(*_GS1, y - x, x + y - 20, x_upper=15, y_upper=20, **_POSITIVE), 100),
    "YZ1": (sc.Bilevel(x, y, x + y, y**2 - 2 * x * y, **_BOX), -2),
    "YZZ2": (sc.Bilevel(x, y, x**2 - 2 * y, y**2 - 2 * x * y, None, 2 * x - y, **_POSITIVE), -4),
    "YZZ1": (sc.Bilevel(x, y, (x - 1) ** 2 + x**2 * (y + 1), y * ca.sin(np.pi * x / 2), **_BOX), 0),
    "AS2": (
        sc.Bilevel(
            x2, y2, 2 * ca.sum1(x2) - 3 * ca.sum1(y2) - 60, ca.sumsqr(y2 - x2 + 20),
            ca.sum1(x2) + y2[0] - 2 * y2[1] - 40, 2 * y2 - x2 + 10,
            x_lower=0, x_upper=50, y_lower=-10, y_upper=20,
        ),
        0,
    ),
    "HJS1": (
        sc.Bilevel(
            x2, y3, ca.dot(ca.DM([-8, -4, 4, -40, -4]), ca.vertcat(x2, y3)), 2 * y3[0] + y3[1] + 2 * y3[2],
            x2[0] + 2 * x2[1] - y3[2] - 1.3,
            np.array([[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5]]) @ y3 + ca.vertcat(0, 2 * x2) - 1,
            **_POSITIVE,
        ),
        -18.4,
    ),
    "Hei 3.5a": (sc.Bilevel(x, y, 3 * x - y, y, None, [y - 2 * x, x + y - 6], **_HEI), 0),
    "Hei 3.5b": (sc.Bilevel(x, y, 3 * x - y, y, y - 3, [y - 2 * x, x + y - 6], **_HEI), 0),
    # The follower buys 5 from the cheaper of two sellers; the leader would like to be the dearer one.
    "Hei 3.1": (
        sc.Bilevel(
            x, y2, x - y2[0], x * y2[0] + y2[1], None, 5 - ca.sum1(y2),
            x_lower=2, x_upper=3, y_lower=[0, -np.inf],
        ),
        2,
    ),
}  # fmt: skip
LINEAR_FOLLOWERS = ["BP1", "BP2", "AW1", "BK1", "BK2", "YZZ1", "HJS1", "Hei 3.5a", "Hei 3.5b", "Hei 3.1"]


def random_linear(seed, nx=2, ny=3, m=4):
    """Return a random linear bilevel program and its optimum, which is ∞ if it is infeasible.

    The optimum is found by enumeration: an LP for each dual feasible basis of the follower.
    """
    rng = np.random.default_rng(seed)
    leader_cost = rng.integers(-9, 10, nx + ny)
    follower_cost = rng.integers(-9, 10, ny)
    leader_rows, leader_rhs = rng.integers(-5, 6, (1, nx + ny)), rng.integers(0, 12, 1)
    rows, rhs = rng.integers(-5, 6, (m, nx + ny)), rng.integers(-2, 15, m)
    x, y = ca.SX.sym("x", nx), ca.SX.sym("y", ny)
    v = ca.vertcat(x, y)
    problem = sc.Bilevel(
        x,
        y,
        leader=leader_cost[None] @ v,
        follower=follower_cost[None] @ y,
        leader_constraints=leader_rows @ v - leader_rhs,
        follower_constraints=rows @ v - rhs,
        x_upper=9,
        y_upper=9,
        **_POSITIVE,
    )

    y_rows = np.eye(nx + ny)[nx:]  # the follower's bounds join its constraints
    rows, rhs = np.vstack([rows, -y_rows, y_rows]), np.concatenate([rhs, [0] * ny, [9] * ny])
    all_rows, all_rhs = np.vstack([rows, leader_rows]), np.append(rhs, leader_rhs)
    best = np.inf
    for active in map(list, itertools.combinations(range(len(rows)), ny)):
        basis = rows[active, nx:].T
        if abs(np.linalg.det(basis)) > 1e-6 and (np.linalg.solve(basis, -follower_cost) > -1e-9).all():
            solution = linprog(leader_cost, all_rows, all_rhs, rows[active], rhs[active], bounds=(0, 9))
            if solution.success:
                best = min(best, solution.fun)
    return problem, best


def entry_game(intercepts, probabilities=None):
    """Return Stackelberg's duopoly with a unit cost of 10, in which the intercept of demand is random."""
    margin = xi - x - y - 10
    return sc.Bilevel(
        x,
        y,
        leader=x * margin,
        follower=y * margin,
        xi=xi,
        scenarios=intercepts,
        probabilities=probabilities,
        maximize=True,
        follower_maximize=True,
        **_POSITIVE,
    )
