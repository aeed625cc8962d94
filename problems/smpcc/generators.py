"""Generators of stochastic MPCCs for tests and experiments."""

from typing import Any, NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.generators import random_monotone, random_positive_definite
from scenarist.problems.smpcc.problem import StochasticMPCC

DEMAND_ELASTICITY = 1.1  # in `stackelberg`
FOLLOWER_CAPACITY = 25


class PlantedSqpcc(NamedTuple):
    """The data of a stochastic QP with complementarity constraints, and a strict local minimiser.

    Other local minimisers may be better.
    """

    data: dict[str, Any]  # the arguments of `StochasticMPCC.quadratic`
    x: Floats
    y: Floats  # with a row per scenario

    def problem(self) -> StochasticMPCC:
        """Return the problem that has these data."""
        return StochasticMPCC.quadratic(**self.data)

    def cost(self, x: Floats, y: Floats) -> float:
        """Return the expected objective at x, where y has a row for each scenario."""
        data = self.data
        recourse_costs = ((y @ data["Pyy"] / 2 + x @ data["Pxy"] + data["d"]) * y).sum(axis=1)
        return float(x @ data["Pxx"] @ x / 2 + data["c"] @ x + data["probabilities"] @ recourse_costs)


def planted_sqpcc(
    scenarios: int,
    n: int = 2,
    m: int = 5,
    rows: int = 2,
    margin: float = 0.0,
    condition: float = 10.0,
    seed: int = 0,
) -> PlantedSqpcc:
    """Return a problem in the form of `StochasticMPCC.quadratic`, whose N, q and d vary by scenario.

    It follows SQPECgen (Shanbhag, 2005, section 4.4.1), and has n variables x, m pairs in each scenario and
    `rows` rows in G. The solution and its multipliers are drawn first, and then c, d, a and q are set to make
    it stationary. In each pair 0 ≤ y ⊥ w ≥ 0 the larger member is uniform between `margin` and one. With no
    margin, some of many scenarios are nearly degenerate, as they are when data have a density.
    """
    rng = np.random.default_rng(seed)
    P = random_positive_definite(rng, n + m, condition)
    Pxx, Pxy, Pyy = P[:n, :n], P[:n, n:], P[n:, n:]
    M = random_monotone(rng, m, condition)
    G = rng.normal(size=(rows, n))
    x = rng.normal(size=n)
    mean_N = rng.normal(size=(m, n)) / np.sqrt(n)
    active_rows = np.arange(rows) < min(rows, n) // 2
    row_multipliers = rng.uniform(0.1, 1, rows) * active_rows
    slacks = rng.uniform(0.1, 1, rows) * ~active_rows

    N = mean_N * rng.uniform(0.8, 1.2, (scenarios, m, n))
    y_is_positive = rng.random((scenarios, m)) < 0.5
    larger_members = rng.uniform(margin, 1, (scenarios, m))
    y, w = larger_members * y_is_positive, larger_members * ~y_is_positive
    multipliers = rng.uniform(-1, 1, (scenarios, m))  # of the member that is zero
    y_multipliers, w_multipliers = multipliers * ~y_is_positive, multipliers * y_is_positive
    probabilities = rng.uniform(0.5, 1.5, scenarios)
    probabilities /= probabilities.sum()

    scenario_gradients = np.einsum("kmn,km->kn", N, w_multipliers) - y @ Pxy.T
    data = {
        "Pxx": Pxx,
        "Pxy": Pxy,
        "Pyy": Pyy,
        "c": probabilities @ scenario_gradients - Pxx @ x - G.T @ row_multipliers,
        "d": w_multipliers @ M + y_multipliers - y @ Pyy - x @ Pxy,
        "G": G,
        "a": G @ x + slacks,
        "M": M,
        "N": N,
        "q": w - N @ x - y @ M.T,
        "probabilities": probabilities,
    }
    return PlantedSqpcc(data, x, y)


def stackelberg(scenarios: int, followers: int = 4, seed: int = 0) -> StochasticMPCC:
    """Return a Stackelberg game in which a leader commits to an output x, and Cournot followers choose y.

    The followers have capacities and rising marginal costs. Their costs and the level of an isoelastic demand
    are random. The pairs are the followers' KKT conditions, and `rent` is the multiplier of each capacity.
    """
    x = casadi.SX.sym("x")
    y = casadi.SX.sym("y", followers)
    rent = casadi.SX.sym("rent", followers)
    xi = casadi.SX.sym("xi", 1 + followers)
    demand_level, unit_costs = xi[0], xi[1:]
    total_output = x + casadi.sum1(y)
    price = (demand_level / total_output) ** (1 / DEMAND_ELASTICITY)
    marginal_cost = unit_costs + (y / 5) ** 2
    marginal_revenue = price * (1 - y / (DEMAND_ELASTICITY * total_output))

    rng = np.random.default_rng(seed)
    sampled_costs = np.linspace(6, 30, followers) * rng.lognormal(0, 0.3, (scenarios, followers))
    sampled_levels = 5000 * rng.lognormal(0, 0.3, scenarios)
    return StochasticMPCC(
        x,
        [y, rent],
        xi,
        scenarios=np.column_stack([sampled_levels, sampled_costs]),
        objective=(price - 10 - x / 5) * x,  # the leader's profit
        complements=([y, rent], [marginal_cost + rent - marginal_revenue, FOLLOWER_CAPACITY - y]),
        x_lower=1,
        start=20,
        maximize=True,
    )
