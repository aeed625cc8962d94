"""Which scenarios a round of sampled splitting solves (Shanbhag, 2005, section 5.4.3).

Every scenario has a known, positive probability of inclusion, so that weighting by its inverse gives an
unbiased estimate (Horvitz and Thompson, 1952).
"""

import numpy as np

from scenarist.problems.core.arrays import MIN_DIVISOR, Flags, Floats

UNSTEERED_SHARE = 0.4  # of a sample, which is drawn without regard to the residuals
MIN_SIZE = 2  # of a sample, so that its variance can be estimated
UNLIKELY_WEIGHT = 1e-3  # of the mean probability, added to each so that even the least likely can be drawn


def inclusion_probabilities(rule: str, share: float, probabilities: Floats, residuals: Floats) -> Floats:
    """Return each scenario's probability of being in a subset that holds `share` of them on average.

    `rule` is the option `subset`. Its steered choices favour scenarios with a large probability × residual.
    """
    count = len(probabilities)
    size = min(max(share * count, MIN_SIZE), count)
    unsteered = probabilities + UNLIKELY_WEIGHT * probabilities.mean() + MIN_DIVISOR
    if rule == "monte-carlo" or not (probabilities @ residuals > 0):
        return _proportional(unsteered, size)
    priorities = probabilities * residuals
    if rule == "residual-weighted":
        steered = (1 - UNSTEERED_SHARE) * priorities / priorities.sum()
        return _proportional(steered + UNSTEERED_SHARE * unsteered / unsteered.sum(), size)
    certain = int((1 - UNSTEERED_SHARE) * size)  # those of the highest priority are always included
    others = np.argsort(-priorities, kind="stable")[certain:]
    inclusion = np.ones(count)
    inclusion[others] = _proportional(unsteered[others], size - certain)
    return inclusion


def _proportional(weights: Floats, total: float) -> Floats:
    """Return probabilities that add up to `total`, in proportion to the weights but capped at one."""
    capped = np.zeros(len(weights), bool)
    while not capped.all():
        inclusion = np.where(capped, 1.0, weights * (total - capped.sum()) / weights[~capped].sum())
        if (inclusion <= 1).all():
            return inclusion
        capped |= inclusion >= 1
    return np.ones(len(weights))


def systematic_sample(inclusion: Floats, rng: np.random.Generator) -> Flags:
    """Return which scenarios are drawn with these probabilities, in a sample whose size hardly varies."""
    order = rng.permutation(len(inclusion))
    edges = np.append(0, np.cumsum(inclusion[order])) + rng.random()
    chosen = np.zeros(len(inclusion), bool)
    chosen[order] = np.diff(np.floor(edges)) > 0  # a scenario is drawn if its interval holds an integer
    return chosen | (inclusion >= 1)
