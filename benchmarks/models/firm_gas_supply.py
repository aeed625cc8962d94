"""Size pipelines, supply contracts and storage so that every winter's demand is met in full.

No demand may be shed, so most first-stage decisions have no feasible recourse.
size = (nodes, weeks, scenarios). Units are GWh a week and dollars.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (20, 12, 100), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    nodes, weeks, scenarios = size
    rng = np.random.default_rng(seed)
    place = rng.uniform(0, 800, (nodes, 2))
    distance = np.linalg.norm(place[:, None] - place[None], axis=2)
    links = {(int(np.argmin(distance[i, :i])), i) for i in range(1, nodes)}
    links |= {tuple(sorted((i, int(j)))) for i in range(nodes) for j in np.argsort(distance[i])[1:4]}
    links = sorted(links)
    incidence = np.zeros((nodes, len(links)))
    for a, (i, j) in enumerate(links):
        incidence[i, a], incidence[j, a] = -1, 1
    length = np.array([distance[p] for p in links])
    sources = stores = max(2, nodes // 5)
    source_at, store_at = np.eye(nodes)[:, :sources], np.eye(nodes)[:, -stores:]
    gas_price = rng.uniform(25e3, 35e3, sources)
    season = 1 + 0.4 * np.sin(np.pi * np.arange(weeks) / weeks)
    cold = rng.lognormal(0, 0.15, (scenarios, 1, weeks)) * rng.lognormal(0, 0.1, (scenarios, nodes, weeks))
    demands = np.outer(rng.uniform(20, 200, nodes), season) * cold

    pipe = cp.Variable(len(links), nonneg=True, name="pipe")
    contract, cavern = (
        cp.Variable(sources, nonneg=True, name="contract"),
        cp.Variable(stores, nonneg=True, name="cavern"),
    )
    flow = cp.Variable((len(links), weeks), name="flow")
    bought = cp.Variable((sources, weeks), nonneg=True, name="bought")
    level = cp.Variable((stores, weeks + 1), nonneg=True, name="level")
    demand = cp.Parameter((nodes, weeks), nonneg=True, name="demand")
    constraints = [
        incidence @ flow + source_at @ bought - store_at @ cp.diff(level, axis=1) == demand,
        cp.abs(flow) <= pipe[:, None],
        bought <= contract[:, None],
        level <= cavern[:, None],
        level[:, 0] == level[:, -1],
    ]
    cost = 150 * length @ pipe + 60e3 * cp.sum(contract) + 9e3 * cp.sum(cavern) + cp.sum(gas_price @ bought)
    return Model(cp.Problem(cp.Minimize(cost), constraints), [pipe, contract, cavern], {demand: demands})
