"""Commit a day-ahead grid exchange for a site with solar panels, then track it with a battery.

size = (steps in the day, scenarios). Units are kW, kWh and dollars.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (96, 200), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    steps, scenarios = size
    rng = np.random.default_rng(seed)
    dt = 24 / steps
    hour = np.arange(steps) * dt
    price = 0.11 + 0.12 * np.exp(-(((hour - 19) / 2) ** 2)) - 0.05 * np.exp(-(((hour - 13) / 3) ** 2))
    sun = 900 * np.maximum(0, np.sin(np.pi * (hour - 6) / 12)) * rng.beta(4, 2, (scenarios, 1))
    drift = np.cumsum(rng.normal(0, 20 * np.sqrt(dt), (scenarios, steps)), axis=1)
    net_loads = (
        700 + 250 * np.sin(np.pi * (hour - 9) / 12) - sun + drift + rng.normal(0, 30, (scenarios, steps))
    )

    plan = cp.Variable(steps, name="plan")
    charge, discharge = (
        cp.Variable(steps, nonneg=True, name="charge"),
        cp.Variable(steps, nonneg=True, name="discharge"),
    )
    level = cp.Variable(steps + 1, name="level")
    net_load = cp.Parameter(steps, name="net_load")
    grid = net_load + charge - discharge
    constraints = [
        cp.abs(plan) <= 1500,
        charge <= 500,
        discharge <= 500,
        level >= 200,
        level <= 2000,
        level[0] == 1000,
        level[1:] == level[:-1] + dt * (0.95 * charge - discharge / 0.95),
    ]
    cost = (
        dt * price @ grid
        + 0.002 * dt * cp.sum_squares(grid - plan)
        + 0.02 * dt * cp.sum(charge + discharge)
        + 0.001 * cp.square(level[-1] - 1000)
    )
    return Model(cp.Problem(cp.Minimize(cost), constraints), [plan], {net_load: net_loads})
