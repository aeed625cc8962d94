"""Sell weekly forward energy from a cascade of reservoirs, then release water as inflows and prices turn out.

size = (reservoirs, weeks, scenarios). Units are cubic metres, MWh and dollars.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (4, 52, 100), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    reservoirs, weeks, scenarios = size
    rng = np.random.default_rng(seed)
    t = np.arange(weeks)
    volume = rng.uniform(1e8, 1.5e9, reservoirs)
    mwh_per_m3 = rng.uniform(40, 300, reservoirs) * 1000 * 9.81 * 0.9 / 3.6e9
    mean = np.outer(rng.uniform(1e7, 3e7, reservoirs), 0.4 + 2.5 * np.exp(-(((t - 22) / 6) ** 2)))
    turbine = 1.8 * np.cumsum(mean.mean(axis=1))
    wet = rng.lognormal(0, 0.25, (scenarios, 1, 1))
    inflows = mean * wet * rng.lognormal(0, 0.3, (scenarios, reservoirs, weeks))
    prices = (55 + 15 * np.cos(2 * np.pi * t / 52)) / wet[:, 0] * rng.lognormal(0, 0.2, (scenarios, weeks))
    forward = prices.mean(axis=0)
    downstream = np.eye(reservoirs, k=-1) - np.eye(reservoirs)

    sold = cp.Variable(weeks, nonneg=True, name="sold")
    release, spill = (cp.Variable((reservoirs, weeks), nonneg=True, name=n) for n in ("release", "spill"))
    level = cp.Variable((reservoirs, weeks + 1), nonneg=True, name="level")
    surplus, deficit = (cp.Variable(weeks, nonneg=True, name=n) for n in ("surplus", "deficit"))
    inflow = cp.Parameter((reservoirs, weeks), nonneg=True, name="inflow")
    price = cp.Parameter(weeks, nonneg=True, name="price")
    constraints = [
        level[:, 0] == 0.6 * volume,
        level[:, -1] >= 0.6 * volume,
        level <= volume[:, None],
        release <= turbine[:, None],
        cp.diff(level, axis=1) == inflow + downstream @ (release + spill),
        mwh_per_m3 @ release - sold == surplus - deficit,
    ]
    profit = forward @ sold + price @ (0.9 * surplus - 1.15 * deficit)
    return Model(cp.Problem(cp.Maximize(profit), constraints), [sold], {inflow: inflows, price: prices})
