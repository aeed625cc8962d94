"""Random CVXPY models of one scenario, and their extensive form written directly in CVXPY."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import scenarist as sc

N = 3
# Each takes the variables x, X (first stage) and y, Y (second), the parameters p and fixed numbers k.
COSTS = [
    lambda v, p, k: k.a @ v.x + k.b @ v.y,
    lambda v, p, k: p.u @ v.y,
    lambda v, p, k: p.u @ v.x + p.s,
    lambda v, p, k: cp.norm1(v.x - k.a),
    lambda v, p, k: cp.norm_inf(v.x - p.u),
    lambda v, p, k: p.g * cp.sum(cp.abs(v.y - v.x)),
    lambda v, p, k: p.g * cp.norm1(v.x),
    lambda v, p, k: p.w @ cp.pos(k.M @ v.y + v.x),
    lambda v, p, k: cp.sum(cp.maximum(v.x, 2 * v.y, p.u)),
    lambda v, p, k: cp.max(p.M @ v.x + v.y) - cp.min(v.Y),
    lambda v, p, k: cp.sum(cp.multiply(p.R, v.Y)) + cp.sum(cp.multiply(k.R, v.X)),
    lambda v, p, k: cp.sum(cp.abs(v.X - v.Y + p.R)),
    lambda v, p, k: p.fixed * p.s * v.y[0] + p.fixed * p.fixed * v.x[1],
    lambda v, p, k: cp.sum_squares(v.y),
    lambda v, p, k: cp.sum_squares(v.x - k.a) + cp.sum_squares(k.M @ v.y - k.b),
    lambda v, p, k: cp.sum_squares(v.y - p.u),
    lambda v, p, k: cp.sum_squares(p.M @ v.y + k.M @ v.x - p.u),
    lambda v, p, k: p.g * cp.sum_squares(v.x) + p.w @ cp.square(v.y),
    lambda v, p, k: p.w @ cp.square(v.y - v.x),
    lambda v, p, k: cp.quad_form(cp.hstack([v.x, v.y]), k.P),
    lambda v, p, k: cp.quad_form(v.x, p.P),
    lambda v, p, k: cp.quad_form(v.y - v.x, p.P),
    lambda v, p, k: cp.sum(cp.huber(v.y + v.x - p.u, 0.5)),
    lambda v, p, k: cp.sum(cp.huber(v.y - 1, p.g)) + cp.sum(cp.huber(v.x, p.fixed)),
    lambda v, p, k: cp.sum_squares(cp.pos(v.Y - p.s)),
    lambda v, p, k: cp.sum_squares(v.X.T @ k.R - 1) + cp.sum_squares(v.Y - p.R),
]
LINEAR_COSTS = 13
CONSTRAINTS = [
    lambda v, p, k: cp.norm1(v.x) <= 2,
    lambda v, p, k: cp.sum(v.X, axis=0) + v.x == 1,
    lambda v, p, k: v.y <= p.w,
    lambda v, p, k: v.y >= -p.g,
    lambda v, p, k: 2 * v.y[0] <= p.g + 1,
    lambda v, p, k: v.x[0] >= p.s - 2,
    lambda v, p, k: p.M @ v.x + k.M @ v.y <= 2 + p.w,
    lambda v, p, k: p.M @ v.y + v.x >= -3,
    lambda v, p, k: cp.abs(v.y - v.x) <= 1 + p.g,
    lambda v, p, k: cp.sum(v.Y, axis=0) + 4 * v.y == p.u,
    lambda v, p, k: v.Y[:, 1] - v.X[:, 2] <= p.R[:, 0] + 3,
    lambda v, p, k: cp.minimum(v.y, v.x) >= -1,
    lambda v, p, k: v.y[1:] <= np.array([np.inf, 1.5]),
]
ATTRIBUTES = [{}, {"nonneg": True}, {"nonpos": True}, {"bounds": [-1, np.array([0.5, np.inf, 2])]}]


class RandomModel:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.count, self.maximize, self.integer = int(rng.integers(1, 7)), seed % 3 == 0, seed % 5 == 0
        menu = LINEAR_COSTS if self.integer or seed % 2 else len(COSTS)
        self.costs = rng.choice(menu, rng.integers(2, 6), replace=False)
        self.constraints = rng.choice(len(CONSTRAINTS), rng.integers(0, 5), replace=False)
        self.attributes = [dict(ATTRIBUTES[i]) for i in rng.integers(0, len(ATTRIBUTES), 2)]
        root, roots = rng.normal(size=(2 * N, N)), rng.normal(size=(self.count, N, 2))
        fixed = {"a": (N,), "b": (N,), "M": (N, N), "R": (2, N)}
        self.k = SimpleNamespace(
            P=root @ root.T, **{name: rng.normal(size=shape) for name, shape in fixed.items()}
        )
        shapes = {"s": (), "u": (N,), "M": (N, N), "R": (2, N), "g": (), "w": (N,)}
        self.data = {name: rng.normal(size=(self.count, *shape)) for name, shape in shapes.items()}
        self.data |= {
            "g": abs(self.data["g"]),
            "w": abs(self.data["w"]),
            "P": roots @ roots.transpose(0, 2, 1),
        }
        self.data["u"][:, 0] = self.data["u"][0, 0]  # an entry that does not vary
        self.probabilities = rng.dirichlet(np.ones(self.count))

    def first_stage(self):
        x = cp.Variable(N, name="x", integer=self.integer, **({} if self.integer else self.attributes[0]))
        return {"x": x, "X": cp.Variable((2, N), name="X", bounds=[-2, 2])}

    def second_stage(self):
        return {"y": cp.Variable(N, name="y", **self.attributes[1]), "Y": cp.Variable((2, N), name="Y")}

    def scenario(self, variables, parameters):
        v, p = SimpleNamespace(**variables), SimpleNamespace(**parameters)
        cost = sum(COSTS[i](v, p, self.k) for i in self.costs)
        boxes = [side for own in variables.values() for side in (own <= 3, own >= -3)]
        return cost, boxes + [CONSTRAINTS[i](v, p, self.k) for i in self.constraints]

    def values(self, k):
        return {name: cp.Constant(table[k]) for name, table in self.data.items()} | {"fixed": 0.7}

    def problem(self):
        """Scenarist's problem, and its variables."""
        kinds = {"g": {"nonneg": True}, "w": {"nonneg": True}, "P": {"PSD": True}}
        p = {
            name: cp.Parameter(table.shape[1:], name=name, **kinds.get(name, {}))
            for name, table in self.data.items()
        }
        first, second = self.first_stage(), self.second_stage()
        cost, constraints = self.scenario(first | second, p | {"fixed": cp.Parameter(nonneg=True, value=0.7)})
        model = cp.Problem(cp.Maximize(-cost) if self.maximize else cp.Minimize(cost), constraints)
        scenarios = {own: self.data[own.name()] for own in model.parameters() if own.name() in self.data}
        probabilities = self.probabilities if scenarios else None
        return sc.from_cvxpy(model, list(first.values()), scenarios, probabilities), first | second

    def least_cost(self):
        first, total, constraints = self.first_stage(), 0, []
        for k in range(self.count):
            cost, own = self.scenario(first | self.second_stage(), self.values(k))
            total, constraints = total + self.probabilities[k] * cost, constraints + own
        with warnings.catch_warnings(action="ignore"):
            solver = {"solver": "HIGHS", "mip_rel_gap": 0} if self.integer else {"solver": "CLARABEL"}
            return cp.Problem(cp.Minimize(total), constraints).solve(**solver)
