"""DC optimal power flow with quadratic fuel costs: schedule energy and reserve, then redispatch.

size = (buses, scenarios). The synthetic grid has the proportions of the IEEE 118-bus case.
Units are MW, radians and dollars an hour.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from benchmarks.models import Model


def build(size: tuple[int, ...] = (118, 200), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    buses, scenarios = size
    lines, units, farms = round(1.58 * buses), round(0.46 * buses), max(2, buses // 12)
    rng = np.random.default_rng(seed)
    place = rng.uniform(size=(buses, 2))
    distance = np.linalg.norm(place[:, None] - place[None], axis=2)
    tree = {tuple(sorted(p)) for p in zip(*minimum_spanning_tree(distance).nonzero(), strict=True)}
    others = sorted(
        set(zip(*np.triu_indices(buses, 1), strict=True)) - tree,
        key=lambda p: distance[p] * rng.uniform(1, 3),
    )
    tail, head = np.array(sorted(tree) + others[: lines - len(tree)]).T
    identity = sparse.identity(buses, format="csr")
    incidence = identity[tail] - identity[head]
    susceptance = 100 / rng.uniform(0.02, 0.2, lines)
    rating = rng.choice([175.0, 250.0, 500.0], lines)
    unit_at = identity[:, rng.choice(buses, units, replace=False)]
    farm_at = identity[:, rng.choice(buses, farms, replace=False)]
    load = rng.gamma(2, 18, buses)
    high = rng.uniform(50, 300, units)
    linear, quadratic = rng.uniform(15, 45, units), rng.uniform(0.005, 0.08, units)
    shock = 0.7 * rng.normal(size=(scenarios, 1)) + 0.7 * rng.normal(size=(scenarios, farms))
    winds = 150 / (1 + np.exp(0.3 - shock))

    schedule, up, down = (cp.Variable(units, nonneg=True, name=n) for n in ("schedule", "up", "down"))
    output, angle = cp.Variable(units, name="output"), cp.Variable(buses, name="angle")
    spill, shed = cp.Variable(farms, nonneg=True, name="spill"), cp.Variable(buses, nonneg=True, name="shed")
    wind = cp.Parameter(farms, nonneg=True, name="wind")
    flow = cp.multiply(susceptance, incidence @ angle)
    constraints = [
        schedule + up <= high,
        schedule - down >= 0,
        up <= 0.3 * high,
        down <= 0.3 * high,
        cp.sum(schedule) + winds.sum(axis=1).mean() == load.sum(),
        output <= schedule + up,
        output >= schedule - down,
        unit_at @ output + farm_at @ (wind - spill) + shed - load == incidence.T @ flow,
        flow <= rating,
        flow >= -rating,
        angle[0] == 0,
        spill <= wind,
        shed <= load,
    ]
    cost = (
        0.25 * linear @ up
        + 0.15 * linear @ down
        + linear @ output
        + quadratic @ cp.square(output)
        + 1e4 * cp.sum(shed)
    )
    return Model(cp.Problem(cp.Minimize(cost), constraints), [schedule, up, down], {wind: winds})
