"""Generation and storage expansion at one node, with hourly dispatch in each weather year.

size = (hours, scenarios). Units are MW, MWh and dollars a year.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def weather(rng: np.random.Generator, hours: int, scenarios: int) -> tuple[np.ndarray, ...]:
    """Return the load, and the wind's and the sun's capacity factors, with a row for each scenario."""
    t = np.arange(hours)
    noise = np.zeros((2, scenarios, hours))
    noise[..., 0] = rng.normal(size=(2, scenarios))
    for h in range(1, hours):
        noise[..., h] = 0.96 * noise[..., h - 1] + 0.28 * rng.normal(size=(2, scenarios))
    shape = 1 + 0.18 * np.sin(2 * np.pi * (t - 9) / 24) - 0.08 * (t // 24 % 7 >= 5)
    load = 8000 * shape * rng.normal(1, 0.06, (scenarios, 1)) * (1 + 0.04 * noise[0])
    wind = 1 / (1 + np.exp(0.7 - 1.4 * noise[1]))
    clear = rng.beta(5, 2, (scenarios, hours // 24 + 1))[:, t // 24]
    sun = np.maximum(0, np.sin(2 * np.pi * (t - 6) / 24)) * clear
    return load, wind, sun


def build(size: tuple[int, ...] = (168, 50), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    hours, scenarios = size
    loads, winds, suns = weather(np.random.default_rng(seed), hours, scenarios)
    # Nuclear, combined cycle, open cycle, wind, solar.
    annuity = np.array([520e3, 105e3, 70e3, 125e3, 60e3])
    running = np.array([10.0, 75.0, 125.0, 0.0, 0.0])
    ramp = np.array([0.05, 0.4])
    lost_load, efficiency = 1e4, 0.93

    capacity = cp.Variable(5, nonneg=True, name="capacity")
    power = cp.Variable(nonneg=True, name="battery_power")
    energy = cp.Variable(nonneg=True, name="battery_energy")
    output = cp.Variable((5, hours), nonneg=True, name="output")
    charge, discharge, level, shed = (
        cp.Variable(hours, nonneg=True, name=n) for n in ("charge", "discharge", "level", "shed")
    )
    load, wind, sun = (cp.Parameter(hours, nonneg=True, name=n) for n in ("load", "wind", "sun"))

    inflow = efficiency * charge - discharge / efficiency
    constraints = [
        cp.sum(output, axis=0) + discharge - charge + shed == load,
        output[3] <= wind * capacity[3],
        output[4] <= sun * capacity[4],
        charge <= power,
        discharge <= power,
        level <= energy,
        level[1:] == level[:-1] + inflow[1:],
        level[0] == level[-1] + inflow[0],
    ]
    constraints += [output[g] <= capacity[g] for g in range(3)]
    constraints += [cp.abs(cp.diff(output[g])) <= ramp[g] * capacity[g] for g in range(2)]
    investment = annuity @ capacity + 20e3 * power + 14e3 * energy
    operation = 8760 / hours * (cp.sum(running @ output) + lost_load * cp.sum(shed))
    problem = cp.Problem(cp.Minimize(investment + operation), constraints)
    return Model(problem, [capacity, power, energy], {load: loads, wind: winds, sun: suns})
