"""A utility commits thermal units a day ahead, then balances wind and load hour by hour.

It fears the dearest days, so run it with a weight on their mean:

    scenarist solve examples/dispatch.py --cvar-level 0.9 --cvar-weight 0.5
"""

import cvxpy as cp
import numpy as np

import scenarist as sc

HOURS, DAYS = 4, 200
capacity = np.array([[120.0], [80.0], [60.0]])  # MW of coal, combined cycle and peaker
fuel = np.array([28.0, 45.0, 90.0])  # per MWh
start_up = np.array([3000.0, 1500.0, 2500.0])
LOST_LOAD = 600.0

on = cp.Variable((3, 1), boolean=True, name="on")
plan = cp.Variable((3, HOURS), nonneg=True, name="plan")
output = cp.Variable((3, HOURS), nonneg=True, name="output")
wind = cp.Parameter(HOURS, nonneg=True, name="wind")
load = cp.Parameter(HOURS, nonneg=True, name="load")

shortfall = cp.pos(load - wind - cp.sum(output, axis=0))
one_day = cp.Problem(
    cp.Minimize(
        start_up @ on[:, 0]
        + cp.sum(fuel @ output)
        + 8 * cp.sum(cp.abs(output - plan))
        + LOST_LOAD * cp.sum(shortfall)
    ),
    [
        plan <= cp.multiply(capacity, on),
        output <= cp.multiply(capacity, on),
        cp.abs(cp.diff(plan, axis=1)) <= 40,
    ],
)

rng = np.random.default_rng(1)
weather = rng.beta(2, 2, (DAYS, 1))
scenarios = {
    wind: 150 * np.clip(weather + rng.normal(0, 0.08, (DAYS, HOURS)), 0, 1),
    load: np.array([170, 205, 235, 190]) * rng.normal(1, 0.05, (DAYS, 1)),
}
problem = sc.from_cvxpy(one_day, first_stage=[on, plan], scenarios=scenarios)
