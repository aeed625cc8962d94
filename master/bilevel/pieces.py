"""A convex QP with complementarity pairs. Choosing a side of every pair leaves a convex piece."""

from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.nonlinear.shape import is_affine, is_smooth
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.solvers.solution import Solution

OPEN = -1
Sides = NDArray[np.int8]  # for each pair, which member is zero: 0, 1 or OPEN


@dataclass(frozen=True)
class PairedProgram:
    program: Program
    members: Ints  # quantities: the variables and then the rows
    signs: Floats

    @classmethod
    def of(cls, model: NonlinearModel) -> "tuple[PairedProgram, float] | None":
        """And the objective's unit. None unless the rows are affine and the objective a convex quadratic."""
        w, xi = model.values.sx_in()
        f, rows = (casadi.vec(casadi.SX(own)) for own in model.values.call([w, xi]))
        if not (is_affine(rows, w) and is_affine(casadi.gradient(f, w), w) and is_smooth(f, w)):
            return None
        evaluator, zero, none = Evaluator(model), np.zeros((1, model.n)), np.zeros((1, 0))
        (value, shift), (cost, entries) = evaluator.values(zero, none), evaluator.first(zero, none)
        half = sparse.csc_array(
            (evaluator.second(zero, none, 1.0, 0.0)[0][0], model.derivatives.hessian), (model.n,) * 2
        )
        hessian = sparse.csc_array(half + sparse.triu(half, 1).T)
        matrix = sparse.csc_array((entries[0], model.derivatives.jacobian), (model.m, model.n))
        for own in (hessian, matrix):
            own.eliminate_zeros()
        if not all(np.isfinite(own).all() for own in (value, shift, cost, entries, hessian.data)):
            return None
        curved = np.unique(hessian.indices)
        eigenvalues = np.linalg.eigvalsh(hessian[curved][:, curved].toarray())
        if eigenvalues.min(initial=0) < -1e-12 * eigenvalues.max(initial=0):
            return None
        unit = float(np.abs(np.append(cost, hessian.data)).max()) or 1.0
        bounds = (
            model.lower[model.n :] - shift[0],
            model.upper[model.n :] - shift[0],
            model.lower[: model.n],
            model.upper[: model.n],
        )
        program = Program(
            cost[0] / unit,
            hessian / unit,
            matrix,
            *bounds,
            np.zeros(model.n, bool),
            float(value[0, 0]) / unit,
        )
        return cls(program, *model.pairs), unit

    @property
    def _bounds(self) -> tuple[Floats, Floats]:
        program = self.program
        return np.append(program.lower, program.row_lower), np.append(program.upper, program.row_upper)

    def gaps(self, w: Floats) -> Floats:
        """Each member's distance from its bound."""
        (lower, upper), quantities = self._bounds, np.append(w, self.program.matrix @ w)[self.members]
        return np.where(self.signs > 0, quantities - lower[self.members], upper[self.members] - quantities)

    def nearest(self, w: Floats, sides: Sides | None = None) -> Sides:
        """The open pairs are closed on their smaller member."""
        smaller = self.gaps(w).argmin(axis=1).astype(np.int8)
        return smaller if sides is None else np.where(sides == OPEN, smaller, sides)

    def solve(self, sides: Sides, deadline: float) -> Solution:
        (lower, upper), n, pairs = self._bounds, self.program.n, np.flatnonzero(sides != OPEN)
        held, at_lower = self.members[pairs, sides[pairs]], self.signs[pairs, sides[pairs]] > 0
        least, most = lower.copy(), upper.copy()
        most[held[at_lower]], least[held[~at_lower]] = lower[held[at_lower]], upper[held[~at_lower]]
        posed = replace(
            self.program, lower=least[:n], upper=most[:n], row_lower=least[n:], row_upper=most[n:]
        )
        return solve_continuous(posed, deadline)

    def conflicts(self, sides: Sides, ray: Floats) -> Ints:
        """The pairs on whose choice a proof of infeasibility rests, the weightiest first."""
        pairs, weights = np.arange(len(sides)), np.append(-ray @ self.program.matrix, ray)
        against = -self.signs[pairs, sides] * weights[self.members[pairs, sides]]
        return np.argsort(-against, kind="stable")[: int((against > 1e-7 * np.abs(weights).max()).sum())]

    def components(self) -> list[tuple[Ints, "PairedProgram"]]:
        """Its independent parts, each with its variables. They leave out the constant."""
        program, n = self.program, self.program.n
        links = sparse.coo_array((np.ones(len(self.members)), tuple(self.members.T)), (n + program.m,) * 2)
        graph = sparse.block_array(
            [[abs(program.hessian), None], [abs(program.matrix), sparse.csr_array((program.m,) * 2)]]
        )
        _, labels = connected_components(graph + links, directed=False)
        # Parts with no pairs, or no variables, join the first that has pairs.
        labels = np.where(
            np.isin(labels, labels[self.members]), labels, labels[self.members].min(initial=labels.max())
        )
        parts = []
        for label in np.unique(labels):
            own, pairs = np.flatnonzero(labels == label), labels[self.members[:, 0]] == label
            columns, rows = own[own < n], own[own >= n] - n
            fields: dict[str, Any] = {
                name: getattr(program, name)[columns] for name in ("cost", "lower", "upper", "integer")
            }
            fields |= {name: getattr(program, name)[rows] for name in ("row_lower", "row_upper")}
            part = Program(
                hessian=program.hessian[columns][:, columns],
                matrix=program.matrix[rows][:, columns],
                **fields,
            )
            parts.append(
                (columns, PairedProgram(part, np.searchsorted(own, self.members[pairs]), self.signs[pairs]))
            )
        return parts
