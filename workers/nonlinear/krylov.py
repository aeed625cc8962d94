"""Inexact Newton steps for one block, by projected conjugate gradients (Gould, Hribar and Nocedal, 2001).

Every iterate meets the linearised constraints, so a truncated step keeps the merit functions' descent.
"""

import math

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.direct import MAX_SHIFT, next_shifts
from scenarist.workers.nonlinear.form import Form
from scenarist.workers.nonlinear.preconditioners import PRECONDITIONERS

LOOSEST, TIGHTEST = 1e-2, 1e-8  # the share of the preconditioned residual that may remain; μ between them


class Krylov:
    """Negative curvature shifts the Hessian and starts again, as wrong inertia does in a direct solve."""

    def __init__(self, form: Form, preconditioner: str) -> None:
        self._form, self._build = form, PRECONDITIONERS[preconditioner]
        self.shifts, self.last, self.work = np.zeros(1), np.zeros(1), 0
        self.max_iterations = 5 * form.n + 20

    def first_solve(self, matrix: Floats, rhs: Floats, mu: float) -> tuple[Floats, Floats]:
        form, (rows, columns) = self._form, self._form.kkt
        half = sparse.csr_array(
            (np.where(rows == columns, 0.5, 1.0) * matrix[0], (rows, columns)), (form.size,) * 2
        )
        whole = sparse.csr_array(half + half.T)
        hessian, self._J = whole[: form.n, : form.n], whole[form.n :, : form.n]
        self._Jt, self.diagonal = sparse.csr_array(self._J.T), matrix[:, : form.size].copy()
        self.shifts, self.work, self._forcing = np.zeros(1), 0, min(max(mu, TIGHTEST), LOOSEST)
        if not np.isfinite(matrix).all():
            return np.full(rhs.shape, np.nan), rhs[:, :0]
        while True:
            self._H = hessian + self.shifts[0] * sparse.eye_array(form.n)
            self._precondition = self._build(form, self._H, self._J)
            solution, definite = self._iterate(rhs[0])
            if definite or self.shifts[0] > MAX_SHIFT:
                self.last = np.where(self.shifts > 0, self.shifts, self.last)
                return solution[None], rhs[:, :0]
            self.shifts = next_shifts(self.shifts, self.last)

    def solve(self, rhs: Floats, link: Floats | float = 0.0) -> tuple[Floats, Floats]:
        return self._iterate(rhs[0])[0][None], rhs[:, :0]

    def _iterate(self, rhs: Floats) -> tuple[Floats, bool]:
        """The solution so far, and whether the curvature was positive throughout."""
        n, H = self._form.n, self._H
        step, still = self._precondition(np.zeros(n), rhs[n:])[0], np.zeros(len(rhs) - n)
        residual, multipliers = rhs[:n] - H @ step, still.copy()
        direction, size, goal = np.zeros(n), 1.0, None
        for done in range(self.max_iterations + 1):
            projected, w = self._precondition(residual, still)
            residual, multipliers = residual - self._Jt @ w, multipliers + w  # keeps rounding errors small
            previous, size = size, float(residual @ projected)
            goal = self._forcing**2 * size if goal is None else goal
            if not size > max(goal, 0.0) or done == self.max_iterations:
                break
            direction = projected + size / previous * direction
            product = H @ direction
            self.work += 1
            if not 1e-18 * (direction @ direction) < (curvature := direction @ product) < math.inf:
                return np.concatenate([step, multipliers]), False
            step, residual = step + size / curvature * direction, residual - size / curvature * product
        return np.concatenate([step, multipliers]), True
