"""Long-only portfolio of least 95% CVaR with a required mean return (Rockafellar and Uryasev, 2000).

size = (assets, scenarios). Returns are monthly, from a factor model with heavy tails.
"""

import cvxpy as cp
import numpy as np

from benchmarks.models import Model


def build(size: tuple[int, ...] = (200, 10_000), seed: int = 0) -> Model:
    """Return the model at this size, with data drawn from the seed."""
    assets, scenarios = size
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([rng.normal(1, 0.3, assets), rng.normal(0, 0.4, (assets, 7))])
    mean = 0.002 + 0.005 * loadings[:, 0] + rng.normal(0, 0.002, assets)
    factors = 0.03 * rng.standard_t(5, (scenarios, 8))
    specific = rng.uniform(0.03, 0.09, assets) * rng.standard_t(5, (scenarios, assets))
    returns = mean + factors @ loadings.T + specific

    weight = cp.Variable(assets, nonneg=True, name="weight")
    threshold = cp.Variable(name="value_at_risk")
    r = cp.Parameter(assets, name="returns")
    cvar = threshold + cp.pos(-r @ weight - threshold) / 0.05
    constraints = [cp.sum(weight) == 1, weight <= 0.05, mean @ weight >= 0.008]
    return Model(cp.Problem(cp.Minimize(cvar), constraints), [weight, threshold], {r: returns})
