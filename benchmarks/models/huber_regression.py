"""Robust sparse regression of house prices in dollars, with each sale as a scenario.

size = (features, rows). The features are left in their own units.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (30, 20_000), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    features, rows = size
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(0, 3, features)
    data = unit * rng.lognormal(0, 0.4, (rows, features))
    truth = rng.normal(2e4, 3e4, features) / unit * (rng.uniform(size=features) < 0.5)
    prices = 1e5 + data @ truth + 2e4 * rng.standard_t(2.5, rows)

    w, b = cp.Variable(features, name="w"), cp.Variable(name="b")
    row, price = cp.Parameter(features, name="row"), cp.Parameter(name="price")
    loss = cp.huber(row @ w + b - price, 3e4) + 100 * cp.norm1(w)
    return Model(cp.Problem(cp.Minimize(loss)), [w, b], {row: data, price: prices})
