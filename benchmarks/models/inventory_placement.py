"""Place products in warehouses before the season, then serve regions from the nearest three.

size = (products, warehouses, scenarios); the first stage has products * warehouses variables.
Products share warehouse space, a purchasing budget and picking capacity.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (100, 10, 50), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    products, warehouses, scenarios = size
    regions = 2 * warehouses
    rng = np.random.default_rng(seed)
    here, there = rng.uniform(0, 2000, (warehouses, 2)), rng.uniform(0, 2000, (regions, 2))
    distance = np.linalg.norm(here[:, None] - there[None], axis=2)
    lanes = [(w, r) for r in range(regions) for w in np.argsort(distance[:, r])[:3]]
    leaves = np.eye(warehouses)[[w for w, _ in lanes]]
    arrives = np.eye(regions)[[r for _, r in lanes]]
    freight = np.array([1 + 0.004 * distance[lane] for lane in lanes])
    cost = rng.lognormal(3.3, 0.7, products)
    price = cost * rng.uniform(1.6, 2.5, products)
    volume = rng.lognormal(-4, 0.5, products)
    mean = np.outer(rng.lognormal(5, 1, products), rng.uniform(0.5, 1.5, regions))
    demands = (
        mean
        * rng.lognormal(0, 0.25, (scenarios, products, 1))
        * rng.gamma(6, 1 / 6, (scenarios, *mean.shape))
    )

    stock = cp.Variable((products, warehouses), nonneg=True, name="stock")
    ship = cp.Variable((products, len(lanes)), nonneg=True, name="ship")
    demand = cp.Parameter((products, regions), nonneg=True, name="demand")
    left = stock - ship @ leaves
    constraints = [
        volume @ stock <= 1.3 * volume @ mean.sum(axis=1) / warehouses,
        cp.sum(cost @ stock) <= 1.05 * cost @ mean.sum(axis=1),
        left >= 0,
        ship @ arrives <= demand,
        cp.sum(ship @ leaves, axis=0) <= 1.25 * mean.sum() / warehouses,
    ]
    profit = cp.sum(price @ ship) - cp.sum(ship @ freight) + cp.sum(0.4 * cost @ left) - cp.sum(cost @ stock)
    return Model(cp.Problem(cp.Maximize(profit), constraints), [stock], {demand: demands})
