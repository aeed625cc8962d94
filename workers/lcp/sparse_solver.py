"""Solves one large mixed LCP by sparse factorisations: 0 ≤ z ⊥ Mz + r ≥ 0, with equations where z is free.

Block principal pivoting from the last basis usually ends in a few steps. If it does not, an interior-point
method, which needs only a monotone M, finds the basis. A basis here marks the z that may be nonzero.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from scenarist.problems.core.arrays import MIN_DIVISOR, Flags, Floats, Sparse
from scenarist.workers.lcp import lemke

DIAGONAL_THRESHOLD = 1e-4  # a diagonal pivot is kept if it is this share of its column's largest entry

# Block pivoting.
MAX_BLOCK_PIVOTS = 12
MAX_POLISHING_PIVOTS = 4  # from the basis that the interior-point method suggests
BASIS_SHIFT = 1e-9  # on the diagonal makes a singular basis solvable; refinement then removes its effect
MAX_REFINEMENTS = 6
REFINEMENT_TOL = 1e-14  # a relative correction this small ends the refinement
RESIDUAL_TOL = 0.01 * lemke.RESIDUAL_TOL  # relative to the size of each row's terms
MAX_TERM_SIZE = 1e3  # a singular basis can blow z up, and with it those terms; that earns no more tolerance

# The interior-point method.
MAX_INTERIOR_STEPS = 80
INTERIOR_SHIFT = 0.01 * BASIS_SHIFT
COMPLEMENTARITY_TOL = 1e-15  # on the mean of zᵢwᵢ
FEASIBILITY_TOL = 1e-10  # on Mz + r − w, relative to r
DIVERGED = 1e12  # a size of z at which the method gives up
FRACTION_TO_BOUNDARY = 0.995


class SparseSolution(NamedTuple):
    """A solution, with its basis and that basis's factors."""

    z: Floats
    basis: Flags
    factors: SuperLU | None  # None if the basis is empty
    work: int  # the steps taken, each of which is a factorisation

    def sensitivity(self, columns: Floats) -> Floats:
        """Return the change in z per unit of each column added to r."""
        change = np.zeros(columns.shape)
        if self.factors:
            change[self.basis] = -self.factors.solve(columns[self.basis])
        return change


def solve_sparse(M: Sparse, r: Floats, free: Flags, basis: Flags, deadline: float) -> SparseSolution | None:
    """Return a solution of the LCP, sought first from `basis`, or None if none is found."""
    try:
        solution = _block_pivoting(M, r, free, basis | free, np.zeros(len(r)), MAX_BLOCK_PIVOTS)
        if solution:
            return solution
        z, w, interior_steps = _interior_point(M, r, free, deadline)
        solution = _block_pivoting(M, r, free, free | (z > w), z, MAX_POLISHING_PIVOTS)
    except RuntimeError:  # an exactly singular factor, which a monotone M cannot give
        return None
    if solution is None:
        return None
    return solution._replace(work=MAX_BLOCK_PIVOTS + interior_steps + solution.work)


def _factorise(matrix: Sparse) -> SuperLU:
    """Return LU factors. The pattern is usually symmetric, so it is ordered as such, for diagonal pivots."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=DIAGONAL_THRESHOLD,
        options={"SymmetricMode": True},
    )


def _block_pivoting(
    M: Sparse, r: Floats, free: Flags, basis: Flags, start: Floats, max_pivots: int
) -> SparseSolution | None:
    """Exchange all the variables of the wrong sign at once, until none is left or the pivots run out."""
    for pivots in range(max_pivots):
        z, factors = _basic_solution(M, r, basis, start)
        clipped = np.where(free, z, z.clip(0))
        w = M @ clipped + r
        residuals = np.abs(np.where(free, w, np.minimum(clipped, w)))
        row_sizes = 1 + np.abs(r) + np.minimum(abs(M) @ np.abs(z), MAX_TERM_SIZE)
        if (residuals <= RESIDUAL_TOL * row_sizes).all():
            return SparseSolution(clipped, basis, factors, work=pivots + 1)
        wrong_sign = ~free & (np.where(basis, z, M @ z + r) < 0)
        if not wrong_sign.any():
            break
        basis = basis ^ wrong_sign
    return None


def _basic_solution(M: Sparse, r: Floats, basis: Flags, start: Floats) -> tuple[Floats, SuperLU | None]:
    """Return the z that is zero off the basis and makes w zero on it, refined from `start`, with factors."""
    z = np.where(basis, start, 0.0)
    if not basis.any():
        return z, None
    factors = _factorise(M[:, basis][basis] + BASIS_SHIFT * sparse.eye_array(basis.sum()))
    for _ in range(MAX_REFINEMENTS):
        correction = factors.solve((M @ z + r)[basis])
        z[basis] -= correction
        if np.abs(correction).max() <= REFINEMENT_TOL * (1 + np.abs(z).max()):
            break
    return z, factors


def _interior_point(M: Sparse, r: Floats, free: Flags, deadline: float) -> tuple[Floats, Floats, int]:
    """Return z, w and the steps taken by Mehrotra's predictor-corrector method, from an infeasible start."""
    signed = ~free
    typical_size = 1 + float(np.median(np.abs(r)))
    z = np.where(signed, typical_size, 0.0)
    w = np.where(signed, np.maximum(typical_size, r), 0.0)
    for steps in range(MAX_INTERIOR_STEPS):
        infeasibility = M @ z + r - w
        mu = float(z @ w) / max(signed.sum(), 1)
        feasible = (np.abs(infeasibility) < FEASIBILITY_TOL * (1 + np.abs(r))).all()
        converged = mu < COMPLEMENTARITY_TOL and feasible
        diverged = not np.abs(z).max() < DIVERGED
        if converged or diverged or time.monotonic() > deadline:
            return z, w, steps
        dz, dw = _predictor_corrector(M, signed, z, w, infeasibility, mu)
        length = FRACTION_TO_BOUNDARY * _longest_step(signed, z, w, dz, dw)
        z, w = z + length * dz, w + length * dw
    return z, w, MAX_INTERIOR_STEPS


def _predictor_corrector(
    M: Sparse, signed: Flags, z: Floats, w: Floats, infeasibility: Floats, mu: float
) -> tuple[Floats, Floats]:
    """Return Mehrotra's direction in z and w."""
    divisor = np.where(signed, z, 1.0)
    factors = _factorise(M + sparse.diags_array(w / divisor + INTERIOR_SHIFT))

    def newton_direction(product_change: Floats) -> tuple[Floats, Floats]:
        """Return the direction that removes the infeasibility and changes each zᵢwᵢ so, to first order."""
        target = signed * product_change / divisor
        dz = factors.solve(target - infeasibility)
        return dz, signed * (target - w * dz / divisor)

    dz, dw = newton_direction(-z * w)
    length = _longest_step(signed, z, w, dz, dw)
    reduction = float((z + length * dz) @ (w + length * dw)) / max(float(z @ w), MIN_DIVISOR)
    return newton_direction(reduction**3 * mu - z * w - dz * dw)


def _longest_step(signed: Flags, z: Floats, w: Floats, dz: Floats, dw: Floats) -> float:
    """Return the longest step, up to one, that keeps the signed z and w non-negative."""
    rates = np.concatenate([-dz[signed] / z[signed], -dw[signed] / w[signed]])
    return 1 / max(float(rates.max(initial=0)), 1.0)
