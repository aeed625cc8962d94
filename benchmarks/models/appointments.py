"""Appointment scheduling for one doctor with lognormal consultations.

size = (patients, scenarios).
Units are minutes and dollars.
"""

import cvxpy as cp
import numpy as np
from scipy import stats

from benchmarks.models import Model


def build(size: tuple[int, ...] = (20, 5000), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    patients, scenarios = size
    rng = np.random.default_rng(seed)
    distribution = stats.lognorm(
        s=rng.uniform(0.3, 0.6, patients), scale=rng.choice([15.0, 20.0, 30.0], patients)
    )
    session = 1.1 * distribution.mean().sum()

    slot = cp.Variable(patients, nonneg=True, name="slot")
    wait = cp.Variable(patients + 1, nonneg=True, name="wait")
    idle = cp.Variable(patients, nonneg=True, name="idle")
    duration = cp.Parameter(patients, nonneg=True, name="duration")
    constraints = [cp.sum(slot) == session, wait[0] == 0, wait[1:] - idle == wait[:-1] + duration - slot]
    cost = 0.5 * cp.sum(wait[:-1]) + 3 * cp.sum(idle) + 6 * wait[-1]
    data = distribution.rvs((scenarios, patients), random_state=rng)
    return Model(cp.Problem(cp.Minimize(cost), constraints), [slot], {duration: data})
