"""Random CVXPY models of one scenario, and their extensive form written directly in CVXPY."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import scenarist as sc

N = 3  # the length of the vectors
# A model is made of a few of these costs and constraints. Each takes three namespaces: v holds the variables
# x and X of the first stage and y and Y of the second, p holds the parameters, and k holds fixed numbers.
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
LINEAR_COSTS = 13  # the first so many are piecewise linear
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
PARAMETER_ATTRIBUTES = {"g": {"nonneg": True}, "w": {"nonneg": True}, "P": {"PSD": True}}
FIXED_PARAMETER = 0.7  # the value of p.fixed


class RandomModel:
    """A random choice of costs, constraints, attributes of x and y, and scenarios."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.scenario_count = int(rng.integers(1, 7))
        self.maximize = seed % 3 == 0
        self.integer = seed % 5 == 0
        linear = self.integer or seed % 2 == 1
        self.costs = rng.choice(LINEAR_COSTS if linear else len(COSTS), rng.integers(2, 6), replace=False)
        self.constraints = rng.choice(len(CONSTRAINTS), rng.integers(0, 5), replace=False)
        self.x_attributes, self.y_attributes = (ATTRIBUTES[i] for i in rng.integers(0, len(ATTRIBUTES), 2))

        fixed_root = rng.normal(size=(2 * N, N))
        random_roots = rng.normal(size=(self.scenario_count, N, 2))
        fixed_shapes = {"a": (N,), "b": (N,), "M": (N, N), "R": (2, N)}
        numbers = {name: rng.normal(size=shape) for name, shape in fixed_shapes.items()}
        self.fixed_numbers = SimpleNamespace(P=fixed_root @ fixed_root.T, **numbers)

        shapes = {"s": (), "u": (N,), "M": (N, N), "R": (2, N), "g": (), "w": (N,)}
        self.tables = {name: rng.normal(size=(self.scenario_count, *shape)) for name, shape in shapes.items()}
        self.tables["g"] = abs(self.tables["g"])
        self.tables["w"] = abs(self.tables["w"])
        self.tables["P"] = random_roots @ random_roots.transpose(0, 2, 1)
        self.tables["u"][:, 0] = self.tables["u"][0, 0]  # an entry that does not vary
        self.probabilities = rng.dirichlet(np.ones(self.scenario_count))

    def first_stage(self):
        """Return new first-stage variables, by name."""
        attributes = {"integer": True} if self.integer else self.x_attributes
        return {
            "x": cp.Variable(N, name="x", **attributes),
            "X": cp.Variable((2, N), name="X", bounds=[-2, 2]),
        }

    def second_stage(self):
        """Return new second-stage variables, by name."""
        return {"y": cp.Variable(N, name="y", **self.y_attributes), "Y": cp.Variable((2, N), name="Y")}

    def cost_and_constraints(self, variables, parameters):
        """Return one scenario's cost and constraints, in these variables and parameters."""
        v, p, k = SimpleNamespace(**variables), SimpleNamespace(**parameters), self.fixed_numbers
        cost = sum(COSTS[i](v, p, k) for i in self.costs)
        box = [side for variable in variables.values() for side in (variable <= 3, variable >= -3)]
        return cost, box + [CONSTRAINTS[i](v, p, k) for i in self.constraints]

    def parameter_values(self, scenario):
        """Return the parameters as constants, at their values in the scenario with this number."""
        values = {name: cp.Constant(table[scenario]) for name, table in self.tables.items()}
        return values | {"fixed": FIXED_PARAMETER}

    def problem(self):
        """Return Scenarist's problem, and its variables by name."""
        parameters = {
            name: cp.Parameter(table.shape[1:], name=name, **PARAMETER_ATTRIBUTES.get(name, {}))
            for name, table in self.tables.items()
        }
        first = self.first_stage()
        variables = first | self.second_stage()
        parameters["fixed"] = cp.Parameter(nonneg=True, value=FIXED_PARAMETER)
        cost, constraints = self.cost_and_constraints(variables, parameters)
        model = cp.Problem(cp.Maximize(-cost) if self.maximize else cp.Minimize(cost), constraints)
        scenarios = {
            parameter: self.tables[parameter.name()]
            for parameter in model.parameters()
            if parameter.name() in self.tables
        }
        probabilities = self.probabilities if scenarios else None
        return sc.from_cvxpy(model, list(first.values()), scenarios, probabilities), variables

    def least_cost(self):
        """Return the optimal value of the extensive form, as CVXPY finds it without Scenarist."""
        first = self.first_stage()
        expected_cost = 0
        all_constraints = []
        for scenario, probability in enumerate(self.probabilities):
            variables = first | self.second_stage()
            cost, constraints = self.cost_and_constraints(variables, self.parameter_values(scenario))
            expected_cost = expected_cost + probability * cost
            all_constraints += constraints
        options = {"solver": "HIGHS", "mip_rel_gap": 0} if self.integer else {"solver": "CLARABEL"}
        with warnings.catch_warnings(action="ignore"):
            return cp.Problem(cp.Minimize(expected_cost), all_constraints).solve(**options)
