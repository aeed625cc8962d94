"""Which scenarios a round of sampled splitting solves (Shanbhag, 2005, section 5.4.3).

Every scenario has a known, positive chance, so that weighting by its inverse gives an unbiased estimate.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats

SPREAD_EVENLY = 0.4  # the share of a sample that is not steered by residuals


def chances(rule: str, share: float, probabilities: Floats, residuals: Floats) -> Floats:
    """They add up to `share` of the scenarios."""
    count = len(probabilities)
    size = min(max(share * count, 2), count)
    even = probabilities + 1e-3 * probabilities.mean() + 1e-300
    if rule == "monte-carlo" or not (probabilities @ residuals > 0):
        return _proportional(even, size)
    priorities = probabilities * residuals
    if rule == "residual-weighted":
        return _proportional(
            (1 - SPREAD_EVENLY) * priorities / priorities.sum() + SPREAD_EVENLY * even / even.sum(), size
        )
    sure, result = int((1 - SPREAD_EVENLY) * size), np.ones(count)
    rest = np.argsort(-priorities, kind="stable")[sure:]
    result[rest] = _proportional(even[rest], size - sure)
    return result


def _proportional(sizes: Floats, total: float) -> Floats:
    """In proportion to `sizes`, but none above one."""
    capped = np.zeros(len(sizes), bool)
    while not capped.all():
        result = np.where(capped, 1.0, sizes * (total - capped.sum()) / sizes[~capped].sum())
        if (result <= 1).all():
            return result
        capped |= result >= 1
    return np.ones(len(sizes))


def draw(chances: Floats, rng: np.random.Generator) -> Flags:
    """Systematic sampling in a random order, whose size hardly varies."""
    order, chosen = rng.permutation(len(chances)), np.zeros(len(chances), bool)
    chosen[order] = np.diff(np.floor(np.append(0, np.cumsum(chances[order])) + rng.random())) > 0
    return chosen | (chances >= 1)
