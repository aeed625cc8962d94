"""One follower's problem at given points, solved with no use of its optimality conditions.

A convex QP goes to a solver whose answer is checked by duality, many scenarios at once. Anything else is
sampled widely and then solved from the best samples, which is a search and not a proof.
"""

import math
import time
import warnings
from typing import NamedTuple

import casadi
import numpy as np
from scipy import optimize, sparse

from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import Cut, bounded_columns
from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.nonlinear.shape import is_affine
from scenarist.workers.nonlinear.evaluator import Batched
from scenarist.workers.solvers.continuous import solve_continuous

FEASIBLE, ACTIVE = 1e-9, 1e-6
NUMBERS_AT_ONCE = 20_000
SAMPLES, APART = 64, 0.05  # for each local solve; the least distance between starts, relative to their size


class Local(NamedTuple):
    """Functions and derivatives in the follower's own variables, a row per point. The rows are g, then h."""

    value: Floats
    rows: Floats
    gradient: Floats
    jacobian: Floats  # nonzeros


class Follower:
    def __init__(self, model: BilevelModel, number: int) -> None:
        level, (v, xi) = model.followers[number], model.symbols()
        self.number, self.columns, self._sides = number, level.columns, bounded_columns(model, level)
        self._lower, self._upper = model.lower[level.columns], model.upper[level.columns]
        (f, g, h), y = level.at(v, xi), v[level.columns.tolist()]
        rows, gradient = casadi.vertcat(g, h), casadi.densify(casadi.gradient(f, y))
        jacobian, self._inequalities = casadi.jacobian(rows, y), g.numel()
        others = np.setdiff1d(np.arange(model.n), level.columns).tolist()
        self._coupled = bool(others and rows.numel() and casadi.depends_on(rows, v[others]))
        self.quadratic = is_affine(casadi.vertcat(rows, gradient), y)
        self.linear = self.quadratic and is_affine(f, y)
        hessian = casadi.jacobian(gradient, y) if self.quadratic else casadi.SX(y.numel(), y.numel())
        self._patterns = [tuple(np.array(own.sparsity().get_triplet(), int)) for own in (jacobian, hessian)]
        self._values = Batched(casadi.Function("values", [v, xi], [f, rows]))
        self._first = Batched(casadi.Function("first", [v, xi], [f, rows, gradient, jacobian]))
        self._hessian = Batched(casadi.Function("hessian", [v, xi], [hessian]))
        self._whole_jacobian = casadi.Function("whole", [v, xi], [casadi.jacobian(rows, v)])

    def local(self, points: Floats, xi: Floats) -> Local:
        value, *rest = self._first(points, xi)
        return Local(value[:, 0], *rest)

    def violation(self, rows: Floats) -> Floats:
        breaches = np.hstack([rows[:, : self._inequalities], np.abs(rows[:, self._inequalities :])])
        return np.nan_to_num(breaches.max(axis=1, initial=0.0), nan=np.inf)

    def best(
        self, points: Floats, xi: Floats, solves: int, seed: int, deadline: float = math.inf
    ) -> tuple[Floats, Floats]:
        """The points with the best responses found, and their objectives: ∞ if none is feasible.

        A search that passes the deadline raises TimeoutError.
        """
        found, values = points.copy(), np.full(len(points), np.nan)
        step = max(
            NUMBERS_AT_ONCE // (len(self.columns) + len(self._patterns[0][0]) + len(self._patterns[1][0])), 1
        )
        for start in range(0, len(points) * self.quadratic, step):
            self._solve_convex(np.arange(start, min(start + step, len(points))), found, xi, values)
        for k in np.flatnonzero(np.isnan(values)):
            found[k], values[k] = self._search(
                points[k], xi[k], solves, np.random.default_rng([seed, int(k)]), deadline
            )
        return found, values

    def is_convex(self, points: Floats, xi: Floats) -> bool:
        """Whether it is a convex QP at all these points."""
        if self.linear or not self.quadratic:
            return self.linear
        (rows, columns), (entries,) = self._patterns[1], self._hessian(points, xi)
        if (rows == columns).all() or not np.isfinite(entries).all():
            return bool((entries >= 0).all())
        entries = np.unique(entries, axis=0)
        dense = np.zeros((len(entries), len(self.columns), len(self.columns)))
        dense[:, rows, columns] = entries
        eigenvalues = np.linalg.eigvalsh(dense)
        return bool((eigenvalues[:, 0] >= -1e-12 * np.abs(eigenvalues).max(axis=1)).all())

    def _solve_convex(self, which: Ints, points: Floats, xi: Floats, values: Floats) -> None:
        """Updates `points` and `values`, or leaves these scenarios to the search."""
        here, own, count = self.local(points[which], xi[which]), self.columns, len(which)
        if not (all(np.isfinite(part).all() for part in here) and self.is_convex(points[which], xi[which])):
            return
        y, equal = points[np.ix_(which, own)], np.arange(here.rows.shape[1]) >= self._inequalities
        curvatures = self._hessian(points[which], xi[which])[0]
        unit = 1 / np.maximum(
            np.abs(np.hstack([here.gradient, curvatures])).max(axis=1, keepdims=True), 1e-300
        )
        program = Program(
            (unit * here.gradient).ravel(),
            _stacked(unit * curvatures, self._patterns[1], (len(own), len(own))),
            _stacked(here.jacobian, self._patterns[0], (len(equal), len(own))),
            np.where(equal, -here.rows, -np.inf).ravel(),
            -here.rows.ravel(),
            (self._lower - y).ravel(),
            (self._upper - y).ravel(),
            np.zeros(y.size, bool),
        )
        solved = solve_continuous(program)
        if solved.outcome == "optimal":
            points[np.ix_(which, own)] = np.clip(y + solved.x.reshape(y.shape), self._lower, self._upper)
            values[which] = self._values(points[which], xi[which])[0][:, 0]
        elif count > 1:
            for half in np.array_split(which, 2):
                self._solve_convex(half, points, xi, values)
        elif solved.outcome != "failed":
            values[which] = np.inf if solved.outcome == "infeasible" else -np.inf

    def _search(
        self, point: Floats, xi: Floats, solves: int, rng: np.random.Generator, deadline: float
    ) -> tuple[Floats, float]:
        samples = self._with(point, self._samples(point[self.columns], SAMPLES * solves, rng))
        values, rows = self._values(samples, np.broadcast_to(xi, (len(samples), len(xi))))
        order = np.lexsort((np.nan_to_num(values[:, 0], nan=np.inf), self.violation(rows)))
        starts, left = [0, 1], order
        while len(starts) < solves and len(left):  # the best that lie apart, and random ones
            starts.append(left[0] if len(starts) % 3 else rng.choice(left))
            apart = np.abs(samples[left] - samples[starts[-1]]) / (1 + np.abs(samples[left]))
            left = left[apart.max(axis=1) > APART]
        ends = np.array([self._descend(samples[own], xi, deadline) for own in starts] + [samples[order[0]]])
        values, rows = self._values(ends, np.broadcast_to(xi, (len(ends), len(xi))))
        values = np.where((self.violation(rows) <= FEASIBLE) & ~np.isnan(values[:, 0]), values[:, 0], np.inf)
        return ends[values.argmin()], float(values.min())

    def _samples(self, y: Floats, count: int, rng: np.random.Generator) -> Floats:
        """y, a point near it, and boxes of many sizes around it and the origin. Some fall on bounds."""
        centres = np.where(rng.random((count, 1)) < 0.5, y, np.clip(0, self._lower, self._upper))
        reach = (1 + np.abs(centres)) * 10 ** rng.uniform(-1, 2, (count, 1))
        width, steps = self._upper - self._lower, rng.uniform(-1, 1, (count, len(y)))
        boxed = (rng.random((count, 1)) < 0.5) & (width < 1e6)
        with np.errstate(invalid="ignore"):
            samples = np.where(boxed, self._lower + width * (0.5 + 0.6 * steps), centres + reach * steps)
        samples[0], samples[1] = y, y + 1e-2 * (1 + np.abs(y)) * steps[1]
        return np.clip(samples, self._lower, self._upper)

    def _with(self, point: Floats, responses: Floats) -> Floats:
        points = np.tile(point, (len(responses), 1))
        points[:, self.columns] = responses
        return points

    def _descend(self, point: Floats, xi: Floats, deadline: float) -> Floats:
        seen, count = dict[bytes, Local](), self._inequalities

        def at(y: Floats) -> Local:
            if time.monotonic() > deadline:
                raise TimeoutError
            if (key := y.tobytes()) not in seen:
                seen.clear()
                seen[key] = self.local(self._with(point, y[None]), xi[None])
            return seen[key]

        def rows(kind: str, own: slice) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda y: -at(y).rows[0, own],
                "jac": lambda y: -self._dense(at(y), 0)[own],
            }

        first = at(point[self.columns])
        unit, height = 1 / max(np.abs(np.nan_to_num(first.gradient)).max(), 1e-3), first.rows.shape[1]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = optimize.minimize(
                lambda y: (unit * (at(y).value[0] - first.value[0]), unit * at(y).gradient[0]),
                point[self.columns],
                method="SLSQP",
                jac=True,
                bounds=optimize.Bounds(self._lower, self._upper),
                constraints=[rows("ineq", slice(count))] * (count > 0)
                + [rows("eq", slice(count, None))] * (height > count),
                options={"ftol": 1e-13, "maxiter": 60 + 5 * len(self.columns)},
            )
        return self._with(point, np.clip(np.nan_to_num(found.x), self._lower, self._upper)[None])[0]

    def _dense(self, local: Local, k: int) -> Floats:
        matrix = np.zeros((local.rows.shape[1], len(self.columns)))
        matrix[self._patterns[0]] = local.jacobian[k]
        return matrix

    def multipliers(self, points: Floats, xi: Floats) -> Floats:
        """The (λ, α, β, ν) on the active constraints that fit stationarity best."""
        here, count, found = self.local(points, xi), self._inequalities, []
        low, high, moving = (np.searchsorted(self.columns, own) for own in self._sides)
        identity, free = np.eye(len(self.columns)), here.rows.shape[1] - count
        for k, y in enumerate(points[:, self.columns]):
            jacobian = self._dense(here, k)
            normals = np.vstack(
                [jacobian[:count], -identity[low], identity[high], jacobian[count:], -jacobian[count:]]
            )
            slacks = np.concatenate(
                [-here.rows[k, :count], (y - self._lower)[low], (self._upper - y)[high], np.zeros(2 * free)]
            )
            weights, active = np.zeros(len(normals)), slacks <= ACTIVE
            matrix, force = normals[np.ix_(active, moving)].T, -here.gradient[k, moving]
            if matrix.size and np.isfinite(matrix).all() and np.isfinite(force).all():
                weights[active] = optimize.nnls(matrix, force, maxiter=30 * sum(matrix.shape))[0]
            signed, opposite = np.split(weights, [len(weights) - free])
            signed[len(signed) - free :] -= opposite
            found.append(signed)
        return np.array(found).reshape(len(points), -1)

    def cut(self, points: Floats, xi: Floats, slack: Floats) -> Cut:
        """From the responses at these points."""
        y, none, count = points[:, self.columns], np.zeros((len(points), 0)), self._inequalities
        if not self._coupled:
            return Cut(self.number, y, none, none, slack[:, None])
        rows, duals, slopes = self.local(points, xi).rows, self.multipliers(points, xi), []
        for k, point in enumerate(points):
            active = (rows[k] >= -ACTIVE) | (np.arange(rows.shape[1]) >= count)
            inside = np.minimum(y[k] - self._lower, self._upper - y[k]) > ACTIVE
            jacobian, own = (
                np.nan_to_num(self._whole_jacobian(point, xi[k]).full()[active]),
                np.zeros((y.shape[1], len(point))),
            )
            own[inside] = -np.linalg.pinv(jacobian[:, self.columns[inside]], rcond=1e-6) @ jacobian
            own[:, self.columns] = 0.0
            slopes.append(own)
        intercepts, free = y - np.einsum("kij,kj->ki", slopes, points), rows.shape[1] - count
        prices = np.hstack([duals[:, :count], duals[:, duals.shape[1] - free :]])
        return Cut(
            self.number,
            intercepts,
            np.transpose(slopes, (0, 2, 1)).reshape(len(y), -1),
            prices,
            slack[:, None],
        )


def _stacked(entries: Floats, pattern: tuple[Ints, ...], shape: tuple[int, int]) -> Sparse:
    """The block-diagonal matrix with a block for each row of entries."""
    offsets = np.arange(len(entries))[:, None]
    places = tuple((own + size * offsets).ravel() for own, size in zip(pattern, shape, strict=True))
    matrix = sparse.csc_array((entries.ravel(), places), (len(entries) * shape[0], len(entries) * shape[1]))
    matrix.eliminate_zeros()
    return matrix
