"""Bilevel test problems with a known optimum."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.bilevel.problem import Bilevel

RHO_CHOICES = [1, 1.3, 1.6, 2, 2.5, 4]  # from which each ρ is drawn, unless they are given


class GeneratedBilevel(NamedTuple):
    """A test problem, and the leader's objective at its global optimum."""

    problem: Bilevel
    objective: float


def calamai_vicente(
    size: int, ny: int | None = None, rho: Sequence[float] | None = None, mixed: bool = False, seed: int = 0
) -> GeneratedBilevel:
    """Return a quadratic bilevel program of Calamai and Vicente (1994), with `size` leader variables.

    The leader minimises ½|x − 1|² + ½|y|². The follower minimises ½|y|² − Σ xᵢyᵢ subject to xᵢ − yᵢ ≤ 1 and
    1 ≤ xᵢ + yᵢ ≤ ρᵢ. Each ρ above 1 doubles the number of local optima. If `mixed`, a change of variables
    couples all the components.
    """
    rng = np.random.default_rng(seed)
    ny = ny or size
    m = min(size, ny)
    limits = rng.choice(RHO_CHOICES, m) if rho is None else np.array(rho, float)
    x_symbols, y_symbols = casadi.SX.sym("x", size), casadi.SX.sym("y", ny)
    x, y = x_symbols, y_symbols
    if mixed:
        x = _mixed(x_symbols, rng)
        y = _mixed(y_symbols, rng)
    problem = Bilevel(
        x_symbols,
        y_symbols,
        leader=(casadi.sumsqr(x - 1) + casadi.sumsqr(y)) / 2,
        follower=casadi.sumsqr(y) / 2 - casadi.dot(x[:m], y[:m]),
        follower_constraints=[x[:m] - y[:m] - 1, 1 - x[:m] - y[:m], x[:m] + y[:m] - limits],
    )
    return GeneratedBilevel(problem, float(np.minimum((limits - 1) ** 2, 1).sum() / 4))


def _mixed(v: casadi.SX, rng: np.random.Generator) -> casadi.SX:
    """Return H D H v, for a random Householder reflection H and a random diagonal scaling D."""
    direction = rng.normal(size=v.numel())
    normal = casadi.DM(direction / np.linalg.norm(direction))
    scaled = rng.uniform(1, 4, v.numel()) * (v - 2 * normal * casadi.dot(normal, v))
    return scaled - 2 * normal * casadi.dot(normal, scaled)
