"""Soft-margin support vector machine in which each data row is a scenario.

size = (features, rows). A row is its features and a one, multiplied by its label.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (50, 20_000), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    features, rows = size
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(rows, features)) + 0.5 * rng.normal(size=(rows, 1))
    score = data @ rng.normal(size=features) / np.sqrt(features)
    labels = np.sign(score + 0.3 + 0.5 * rng.logistic(size=rows))

    w, b = cp.Variable(features, name="w"), cp.Variable(name="b")
    signed, label = cp.Parameter(features, name="signed_row"), cp.Parameter(name="label")
    loss = cp.pos(1 - signed @ w - label * b) + 1e-3 * cp.sum_squares(w)
    return Model(cp.Problem(cp.Minimize(loss)), [w, b], {signed: labels[:, None] * data, label: labels})
