"""Generators of nonlinear test problems.

The chief one is a quadratic program with complementarity constraints (QPCC) that has a planted solution
(Jiang and Ralph, 1999):

    min ½[x; y]'P[x; y] + c'x + d'y  subject to  Gx ≤ a  and  0 ≤ y ⊥ w = Nx + My + q ≥ 0
"""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.problem import MPCC


class PlantedQpcc(NamedTuple):
    """The data of a QPCC, and a strict local minimiser (x, y). Other local minimisers may be better."""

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
        """The objective at the planted solution."""
        z = np.append(self.x, self.y)
        return float(z @ self.P @ z / 2 + self.c @ self.x + self.d @ self.y)

    def problem(self) -> MPCC:
        """Return the problem, whose variables are x and then y."""
        x = casadi.SX.sym("x", len(self.c))
        y = casadi.SX.sym("y", len(self.d))
        z = casadi.vertcat(x, y)
        linear_costs = casadi.DM(np.append(self.c, self.d))
        objective = casadi.bilin(casadi.DM(self.P), z, z) / 2 + casadi.dot(linear_costs, z)
        w = casadi.DM(np.hstack([self.N, self.M])) @ z + self.q
        constraints = casadi.DM(self.G) @ x if len(self.a) else None
        return MPCC(z, objective, constraints, upper=self.a, complements=(y, w))


def random_positive_definite(rng: np.random.Generator, size: int, condition: float) -> Floats:
    """Return a random symmetric matrix whose eigenvalues fall geometrically from 1 to 1 / condition."""
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, 1 / condition, size) @ basis.T


def random_monotone(rng: np.random.Generator, size: int, condition: float) -> Floats:
    """Return the sum of a random positive definite matrix with this condition number and a skew one."""
    noise = rng.normal(size=(size, size)) / np.sqrt(8 * size)
    return random_positive_definite(rng, size, condition) + noise - noise.T


def planted_qpcc(
    n: int, m: int, rows: int = 4, degenerate: int = 0, condition: float = 100.0, seed: int = 0
) -> PlantedQpcc:
    """Return a random QPCC with n variables x, m pairs and `rows` rows in G.

    The solution and its multipliers are drawn first, and then c, d, a and q are set to make it stationary.
    The first `degenerate` pairs are biactive there, which means that both their members are zero.
    """
    rng = np.random.default_rng(seed)
    P = random_positive_definite(rng, n + m, condition)
    M = random_monotone(rng, m, condition)
    G = rng.normal(size=(rows, n))
    N = rng.normal(size=(m, n)) / np.sqrt(n)

    x = rng.normal(size=n)
    y_is_positive = rng.random(m) < 0.5
    biactive = np.arange(m) < degenerate
    y = rng.uniform(0.1, 1, m) * (y_is_positive & ~biactive)
    w = rng.uniform(0.1, 1, m) * (~y_is_positive & ~biactive)

    def multipliers_of(member: Floats) -> Floats:
        """Draw a multiplier for each zero entry: positive in a biactive pair, else of either sign."""
        positive = rng.uniform(0.1, 1, m)
        either_sign = rng.uniform(-1, 1, m)
        return np.where(biactive, positive, either_sign) * (member == 0)

    y_multipliers = multipliers_of(y)
    w_multipliers = multipliers_of(w)
    active_rows = np.arange(rows) < min(rows, n) // 2
    row_multipliers = rng.uniform(0.1, 1, rows) * active_rows
    slacks = rng.uniform(0.1, 1, rows) * ~active_rows

    gradient = np.append(N.T @ w_multipliers - G.T @ row_multipliers, M.T @ w_multipliers + y_multipliers)
    c, d = np.split(gradient - P @ np.append(x, y), [n])
    return PlantedQpcc(P=P, c=c, d=d, G=G, a=G @ x + slacks, N=N, M=M, q=w - N @ x - M @ y, x=x, y=y)


def obstacle(side: int) -> MPCC:
    """Return an obstacle problem: a loaded membrane on the unit square, between two wavy obstacles.

    It is a sparse QP with only bounds, in the membrane's heights at side × side interior grid points.
    """
    heights = casadi.SX.sym("u", side, side)
    spacing = 1 / (side + 1)
    padded = casadi.diagcat(casadi.SX(1, 1), heights, casadi.SX(1, 1))  # with zeros on the boundary
    energy = (casadi.sumsqr(casadi.diff(padded, 1, 0)) + casadi.sumsqr(casadi.diff(padded, 1, 1))) / 2
    load = spacing * spacing * casadi.sum1(casadi.vec(heights))
    grid = spacing * np.arange(1, side + 1)
    wave = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()
    return MPCC(heights, energy - load, x_lower=wave**3, x_upper=wave**2 + 0.02)
