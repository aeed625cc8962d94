"""One large mixed LCP, by sparse factorisations.

Block principal pivoting from the last basis usually ends in a few steps. If it does not, an interior-point
method, which needs only a monotone M, finds the basis.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from scenarist.problems.core.arrays import Flags, Floats, Sparse
from scenarist.workers.lcp.lemke import ACCEPTED

SHIFT = 1e-9  # makes a singular basis solvable; refinement then removes its effect
BLOCK_PIVOTS, POLISHING_PIVOTS, REFINEMENTS, INTERIOR_STEPS = 12, 4, 6, 80


class Found(NamedTuple):
    z: Floats
    basis: Flags
    factors: Any
    work: int

    def response(self, columns: Floats) -> Floats:
        """The change in z per unit of each column added to r."""
        change = np.zeros(columns.shape)
        if self.factors:
            change[self.basis] = -self.factors.solve(columns[self.basis])
        return change


def solve_sparse(M: Sparse, r: Floats, free: Flags, basis: Flags, deadline: float) -> Found | None:
    """0 ≤ z ⊥ Mz + r ≥ 0, with equations where `free`."""
    try:
        if found := _block_pivoting(M, r, free, basis | free, np.zeros(len(r)), BLOCK_PIVOTS):
            return found
        z, w, steps = _interior_point(M, r, free, deadline)
        found = _block_pivoting(M, r, free, free | (z > w), z, POLISHING_PIVOTS)
    except RuntimeError:  # an exactly singular factor, which a monotone M cannot give
        return None
    return found and found._replace(work=BLOCK_PIVOTS + steps + found.work)


def _factors(matrix: Sparse) -> Any:
    """The pattern is usually symmetric, so it is ordered as such, and pivots stay on the diagonal."""
    return splu(
        sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, options={"SymmetricMode": True}
    )


def _block_pivoting(
    M: Sparse, r: Floats, free: Flags, basis: Flags, start: Floats, most: int
) -> Found | None:
    for step in range(most):
        z, factors = np.where(basis, start, 0.0), None
        if basis.any():
            factors = _factors(M[:, basis][basis] + SHIFT * sparse.eye_array(basis.sum()))
            for _ in range(REFINEMENTS):
                z[basis] -= (change := factors.solve((M @ z + r)[basis]))
                if np.abs(change).max() <= 1e-14 * (1 + np.abs(z).max()):
                    break
        clipped = np.where(free, z, z.clip(0))
        w = M @ clipped + r
        breach = np.abs(np.where(free, w, np.minimum(clipped, w)))
        # A singular basis can blow z up, and with it the size of the terms; that earns no tolerance.
        if (breach <= 0.01 * ACCEPTED * (1 + np.abs(r) + np.minimum(abs(M) @ np.abs(z), 1e3))).all():
            return Found(clipped, basis, factors, step + 1)
        wrong = ~free & (np.where(basis, z, M @ z + r) < 0)
        if not wrong.any():
            break
        basis = basis ^ wrong
    return None


def _interior_point(M: Sparse, r: Floats, free: Flags, deadline: float) -> tuple[Floats, Floats, int]:
    """Mehrotra's predictor and corrector, from an infeasible start. Returns z, w and the steps taken."""
    signed, size = ~free, 1 + float(np.median(np.abs(r)))
    z = np.where(signed, size, 0.0)
    w = np.where(signed, np.maximum(size, r), 0.0)

    def longest(dz: Floats, dw: Floats) -> float:
        rates = np.concatenate([-dz[signed] / z[signed], -dw[signed] / w[signed]])
        return 1 / max(float(rates.max(initial=0)), 1.0)

    for step in range(INTERIOR_STEPS):
        breach, mu, divisor = M @ z + r - w, float(z @ w) / max(signed.sum(), 1), np.where(signed, z, 1.0)
        converged = mu < 1e-15 and (np.abs(breach) < 1e-10 * (1 + np.abs(r))).all()
        if converged or not np.abs(z).max() < 1e12 or time.monotonic() > deadline:
            return z, w, step
        factors = _factors(M + sparse.diags_array(w / divisor + 0.01 * SHIFT))
        dz, dw, length = np.zeros(len(r)), np.zeros(len(r)), 1.0
        for corrector in (False, True):
            reached = float((z + length * dz) @ (w + length * dw)) / max(float(z @ w), 1e-300)
            target = signed * (corrector * reached**3 * mu - z * w - dz * dw) / divisor
            dz = factors.solve(target - breach)
            dw = signed * (target - w * dz / divisor)
            length = longest(dz, dw)
        z, w = z + 0.995 * length * dz, w + 0.995 * length * dw
    return z, w, INTERIOR_STEPS
