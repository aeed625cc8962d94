"""Stochastic test problems."""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.generators import definite, monotone
from scenarist.problems.smpcc.problem import StochasticMPCC


class PlantedSqpcc(NamedTuple):
    """`x`, with each scenario's `y`, is a strict local minimiser. Others may be better."""

    data: dict[str, Floats]  # the arguments of `StochasticMPCC.quadratic`
    x: Floats
    y: Floats

    def problem(self) -> StochasticMPCC:
        return StochasticMPCC.quadratic(**self.data)

    def cost(self, x: Floats, y: Floats) -> float:
        own = self.data
        recourse = ((y @ own["Pyy"] / 2 + x @ own["Pxy"] + own["d"]) * y).sum(axis=1)
        return float(x @ own["Pxx"] @ x / 2 + own["c"] @ x + own["probabilities"] @ recourse)


def planted_sqpcc(
    scenarios: int,
    n: int = 2,
    m: int = 5,
    rows: int = 2,
    margin: float = 0.0,
    condition: float = 10.0,
    seed: int = 0,
) -> PlantedSqpcc:
    """After SQPECgen (Shanbhag, 2005, section 4.4.1), with random N, q and d.

    In each pair the larger member is uniform between `margin` and one. With no margin, some of many scenarios
    are nearly degenerate, as they are when data have a density.
    """
    rng = np.random.default_rng(seed)
    P, M = definite(rng, n + m, condition), monotone(rng, m, condition)
    G, x, mean_N = rng.normal(size=(rows, n)), rng.normal(size=n), rng.normal(size=(m, n)) / np.sqrt(n)
    active, pressure = np.arange(rows) < min(rows, n) // 2, rng.uniform(0.1, 1, rows)
    a = G @ x + rng.uniform(0.1, 1, rows) * ~active
    N = mean_N * rng.uniform(0.8, 1.2, (scenarios, m, n))
    positive, sizes = rng.random((scenarios, m)) < 0.5, rng.uniform(margin, 1, (scenarios, m))
    y, w, multipliers = sizes * positive, sizes * ~positive, rng.uniform(-1, 1, (scenarios, m))
    on_y, on_w = multipliers * ~positive, multipliers * positive
    weights = rng.uniform(0.5, 1.5, scenarios)
    weights /= weights.sum()
    Pxx, Pxy, Pyy = P[:n, :n], P[:n, n:], P[n:, n:]
    c = weights @ (np.einsum("kmn,km->kn", N, on_w) - y @ Pxy.T) - Pxx @ x - G.T @ (pressure * active)
    data = {
        "Pxx": Pxx,
        "Pxy": Pxy,
        "Pyy": Pyy,
        "c": c,
        "d": on_w @ M + on_y - y @ Pyy - x @ Pxy,
        "G": G,
        "a": a,
    }
    return PlantedSqpcc(data | {"M": M, "N": N, "q": w - N @ x - y @ M.T, "probabilities": weights}, x, y)


def stackelberg(scenarios: int, followers: int = 4, seed: int = 0) -> StochasticMPCC:
    """A leader commits its output; then Cournot followers with capacities and rising marginal costs choose
    theirs. Their costs and the level of an isoelastic demand are random."""
    rng, x, y = np.random.default_rng(seed), casadi.SX.sym("x"), casadi.SX.sym("y", followers)
    rent, xi = casadi.SX.sym("rent", followers), casadi.SX.sym("xi", 1 + followers)
    total = x + casadi.sum1(y)
    price = (xi[0] / total) ** (1 / 1.1)
    loss = xi[1:] + (y / 5) ** 2 + rent - price * (1 - y / (1.1 * total))
    costs = np.linspace(6, 30, followers) * rng.lognormal(0, 0.3, (scenarios, followers))
    return StochasticMPCC(
        x,
        [y, rent],
        xi,
        np.column_stack([5000 * rng.lognormal(0, 0.3, scenarios), costs]),
        objective=(price - 10 - x / 5) * x,
        complements=([y, rent], [loss, 25 - y]),
        x_lower=1,
        start=20,
        maximize=True,
    )
