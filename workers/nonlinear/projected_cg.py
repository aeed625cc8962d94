"""Inexact Newton steps for one block, by projected conjugate gradients (Gould, Hribar and Nocedal, 2001).

The system is [H J'; J 0] [Δv; Δy] = rhs. Every iterate meets the linearised constraints, so a truncated step
is still a descent direction of the merit functions.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.workers.nonlinear.direct import MAX_SHIFT, next_shifts
from scenarist.workers.nonlinear.iterate import NO_ROWS
from scenarist.workers.nonlinear.preconditioners import PRECONDITIONERS, Preconditioner
from scenarist.workers.nonlinear.standard_form import StandardForm

# The forcing term is the share of the preconditioned residual that may remain. It is μ, within these limits.
MIN_FORCING, MAX_FORCING = 1e-8, 1e-2
ITERATIONS_PER_VARIABLE, EXTRA_ITERATIONS = 5, 20  # these make up the limit on one solve
MIN_CURVATURE = 1e-18  # p'Hp / p'p, at or below which H does not count as positive definite


class _CgSystem(NamedTuple):
    """A KKT matrix as conjugate gradients use it."""

    H: Sparse  # with its shift
    J_transpose: Sparse
    precondition: Preconditioner
    forcing: float


class ProjectedCg:
    """A `KktSolver` for a block with no linked variables.

    On negative curvature it shifts the Hessian and starts again, as a direct solver does on wrong inertia.
    """

    def __init__(self, form: StandardForm, preconditioner: str) -> None:
        self._form = form
        self._build_preconditioner = PRECONDITIONERS[preconditioner]
        self._system: _CgSystem | None = None
        self.diagonal = NO_ROWS
        self.shifts = np.zeros(1)
        self.last_shifts = np.zeros(1)
        self.cg_iterations = 0
        self.max_iterations = ITERATIONS_PER_VARIABLE * form.n + EXTRA_ITERATIONS

    def solve_new(self, matrix: Floats, rhs: Floats, mu: float) -> tuple[Floats, Floats]:
        """Solve with a new matrix. Return the solution, and an empty residual of the linked variables."""
        form = self._form
        self.diagonal = matrix[:, : form.size].copy()
        self.shifts = np.zeros(1)
        self.cg_iterations = 0
        if not np.isfinite(matrix).all():
            return np.full(rhs.shape, np.nan), rhs[:, :0]

        hessian, J = self._hessian_and_jacobian(matrix[0])
        J_transpose = sparse.csr_array(J.T)
        forcing = min(max(mu, MIN_FORCING), MAX_FORCING)
        while True:
            H = hessian + self.shifts[0] * sparse.eye_array(form.n)
            self._system = _CgSystem(H, J_transpose, self._build_preconditioner(form, H, J), forcing)
            solution, definite = self._iterate(self._system, rhs[0])
            if definite or self.shifts[0] > MAX_SHIFT:
                self.last_shifts = np.where(self.shifts > 0, self.shifts, self.last_shifts)
                return solution[None], rhs[:, :0]
            self.shifts = next_shifts(self.shifts, self.last_shifts)

    def solve(self, rhs: Floats, linked_step: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Solve with the present matrix and another right side."""
        assert self._system is not None
        solution, _ = self._iterate(self._system, rhs[0])
        return solution[None], rhs[:, :0]

    def _hessian_and_jacobian(self, values: Floats) -> tuple[Sparse, Sparse]:
        """Return H and J, from the values of one triangle of the KKT matrix."""
        form = self._form
        rows, columns = form.kkt
        halved_diagonal = np.where(rows == columns, 0.5, 1.0) * values
        triangle = sparse.csr_array((halved_diagonal, (rows, columns)), (form.size, form.size))
        whole = sparse.csr_array(triangle + triangle.T)
        return whole[: form.n, : form.n], whole[form.n :, : form.n]

    def _iterate(self, system: _CgSystem, rhs: Floats) -> tuple[Floats, bool]:
        """Return the last iterate, and whether the curvature was positive throughout."""
        n = self._form.n
        H = system.H
        no_change_in_c = np.zeros(len(rhs) - n)
        step, _ = system.precondition(np.zeros(n), rhs[n:])  # meets the linearised constraints
        residual = rhs[:n] - H @ step
        multipliers = no_change_in_c.copy()
        direction = np.zeros(n)
        previous_norm = 1.0
        target = 0.0
        for iteration in range(self.max_iterations + 1):
            projected, w = system.precondition(residual, no_change_in_c)
            residual = residual - system.J_transpose @ w  # keeps rounding errors small
            multipliers = multipliers + w
            norm = float(residual @ projected)  # squared, in the preconditioner's inner product
            if iteration == 0:
                target = system.forcing**2 * norm
            if not norm > max(target, 0.0) or iteration == self.max_iterations:
                break

            direction = projected + norm / previous_norm * direction
            product = H @ direction
            self.cg_iterations += 1
            curvature = direction @ product
            if not MIN_CURVATURE * (direction @ direction) < curvature < math.inf:
                return np.concatenate([step, multipliers]), False
            length = norm / curvature
            step = step + length * direction
            residual = residual - length * product
            previous_norm = norm
        return np.concatenate([step, multipliers]), True
