"""Test problems. The chief one has complementarity pairs and a planted solution (Jiang and Ralph, 1999):

min ½[x; y]'P[x; y] + c'x + d'y  subject to  Gx ≤ a  and  0 ≤ y ⊥ Nx + My + q ≥ 0
"""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.problem import MPCC


class Qpcc(NamedTuple):
    """The planted (x, y) is a strict local minimiser. Others may be better."""

    P: Floats
    c: Floats
    d: Floats
    G: Floats
    a: Floats
    N: Floats
    M: Floats
    q: Floats
    x: Floats
    y: Floats

    @property
    def objective(self) -> float:
        z = np.append(self.x, self.y)
        return float(z @ self.P @ z / 2 + self.c @ self.x + self.d @ self.y)

    def problem(self) -> MPCC:
        x, y = casadi.SX.sym("x", len(self.c)), casadi.SX.sym("y", len(self.d))
        z, matrix = casadi.vertcat(x, y), casadi.DM
        objective = casadi.bilin(matrix(self.P), z, z) / 2 + casadi.dot(matrix(np.append(self.c, self.d)), z)
        w = matrix(np.hstack([self.N, self.M])) @ z + self.q
        rows = matrix(self.G) @ x if len(self.a) else None
        return MPCC(z, objective, rows, upper=self.a, complements=(y, w))


def definite(rng: np.random.Generator, size: int, condition: float) -> Floats:
    """Symmetric, with eigenvalues from 1 down to 1 / condition."""
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, 1 / condition, size) @ basis.T


def monotone(rng: np.random.Generator, size: int, condition: float) -> Floats:
    skew = rng.normal(size=(size, size)) / np.sqrt(8 * size)
    return definite(rng, size, condition) + skew - skew.T


def planted_qpcc(
    n: int, m: int, rows: int = 4, degenerate: int = 0, condition: float = 100.0, seed: int = 0
) -> Qpcc:
    """n leader variables, m pairs of which `degenerate` have both members at zero, and `rows` in G."""
    rng = np.random.default_rng(seed)
    P, M = definite(rng, n + m, condition), monotone(rng, m, condition)
    G, N, x = rng.normal(size=(rows, n)), rng.normal(size=(m, n)) / np.sqrt(n), rng.normal(size=n)
    positive, biactive = rng.random(m) < 0.5, np.arange(m) < degenerate
    y, w = (rng.uniform(0.1, 1, m) * own * ~biactive for own in (positive, ~positive))
    # A member at zero has a multiplier of either sign, unless its partner is at zero too.
    on_y, on_w = (
        np.where(biactive, rng.uniform(0.1, 1, m), rng.uniform(-1, 1, m)) * (own == 0) for own in (y, w)
    )
    active = np.arange(rows) < min(rows, n) // 2
    gradient = np.append(N.T @ on_w - G.T @ (rng.uniform(0.1, 1, rows) * active), M.T @ on_w + on_y)
    c, d = np.split(gradient - P @ np.append(x, y), [n])
    return Qpcc(P, c, d, G, G @ x + rng.uniform(0.1, 1, rows) * ~active, N, M, w - N @ x - M @ y, x, y)


def obstacle(side: int) -> MPCC:
    """A loaded membrane on the unit square between two wavy obstacles, on side × side inner points."""
    u, h = casadi.SX.sym("u", side, side), 1 / (side + 1)
    framed = casadi.diagcat(casadi.SX(1, 1), u, casadi.SX(1, 1))
    energy = (casadi.sumsqr(casadi.diff(framed, 1, 0)) + casadi.sumsqr(casadi.diff(framed, 1, 1))) / 2
    grid = h * np.arange(1, side + 1)
    wave = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()
    return MPCC(u, energy - h * h * casadi.sum1(casadi.vec(u)), x_lower=wave**3, x_upper=wave**2 + 0.02)
