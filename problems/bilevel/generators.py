"""Bilevel test problems with a known optimum."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.bilevel.problem import Bilevel


class Generated(NamedTuple):
    problem: Bilevel
    objective: float


def calamai_vicente(
    size: int, ny: int | None = None, rho: Sequence[float] | None = None, mixed: bool = False, seed: int = 0
) -> Generated:
    """Calamai and Vicente (1994), with `size` leader variables. Each ρ above 1 doubles the local optima.

    If `mixed`, a change of variables by Householder reflections and a scaling couples all the components.
    """
    rng, nx, ny = np.random.default_rng(seed), size, ny or size
    m = min(nx, ny)
    limits = np.array(rho, float) if rho is not None else rng.choice([1, 1.3, 1.6, 2, 2.5, 4], m)
    own = [casadi.SX.sym("x", nx), casadi.SX.sym("y", ny)]

    def changed(v: casadi.SX) -> casadi.SX:
        unit = rng.normal(size=v.numel())
        unit = casadi.DM(unit / np.linalg.norm(unit))
        scaled = rng.uniform(1, 4, v.numel()) * (v - 2 * unit * casadi.dot(unit, v))
        return scaled - 2 * unit * casadi.dot(unit, scaled)

    x, y = map(changed, own) if mixed else own
    problem = Bilevel(
        own[0],
        own[1],
        (casadi.sumsqr(x - 1) + casadi.sumsqr(y)) / 2,
        casadi.sumsqr(y) / 2 - casadi.dot(x[:m], y[:m]),
        None,
        [x[:m] - y[:m] - 1, 1 - x[:m] - y[:m], x[:m] + y[:m] - limits],
    )
    return Generated(problem, float(np.minimum((limits - 1) ** 2, 1).sum() / 4))
