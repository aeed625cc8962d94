"""Scenario model predictive control of a building's heating: one plan for every weather forecast.

size = (zones, quarter-hour steps, scenarios). Units are degrees Celsius, kW and dollars.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (4, 48, 200), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    zones, steps, scenarios = size
    rng = np.random.default_rng(seed)
    mass = rng.uniform(8, 16, zones)
    loss = rng.uniform(0.4, 0.9, zones)
    walls = 0.5 * (np.eye(zones, k=1) + np.eye(zones, k=-1))
    A = np.eye(zones) + 0.25 * (walls - np.diag(walls.sum(axis=1) + loss)) / mass[:, None]
    B = np.diag(0.25 / mass)
    hour = 5 + np.arange(steps) / 4
    price = np.where((hour % 24 > 7) & (hour % 24 < 11), 0.3, 0.12)
    outside = (
        3 + 4 * np.sin(np.pi * (hour - 9) / 12) + np.cumsum(rng.normal(0, 0.4, (scenarios, 1, steps)), axis=2)
    )
    gains = loss[:, None] * outside + rng.gamma(2, 0.7, (scenarios, zones, steps))

    heat = cp.Variable((zones, steps), nonneg=True, name="heat")
    temperature = cp.Variable((zones, steps + 1), name="temperature")
    gain = cp.Parameter((zones, steps), name="gain")
    constraints = [
        temperature[:, 0] == 19,
        temperature[:, 1:] == A @ temperature[:, :-1] + B @ (heat + gain),
        heat <= 25,
        cp.sum(heat, axis=0) <= 18 * zones,
    ]
    cost = (
        0.25 * cp.sum(heat @ price)
        + 0.001 * cp.sum_squares(cp.diff(heat, axis=1))
        + 0.2 * cp.sum_squares(temperature - 21)
        + 2 * cp.sum(cp.pos(20 - temperature))
    )
    return Model(cp.Problem(cp.Minimize(cost), constraints), [heat], {gain: gains})
