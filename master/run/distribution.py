"""The distribution of an objective over the scenarios, in bounded space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios

MAX_VALUES, SEED = 2000, 2**31


class Distribution(NamedTuple):
    values: list[float]  # increasing
    probabilities: list[float]  # they fall short of one by the scenarios that have no finite value
    scenarios: int
    sampled: bool  # whether those are a sample of the result's scenarios

    @classmethod
    def of(cls, values: Floats, probabilities: Floats, sampled: bool = False) -> "Distribution":
        """Too many distinct values are merged, in order, into the means of groups of equal probability."""
        kept = np.isfinite(values) & (probabilities > 0)
        distinct, place = np.unique(values[kept], return_inverse=True)
        weights = np.bincount(place, probabilities[kept])
        if len(distinct) > MAX_VALUES:
            group = np.unique(((np.cumsum(weights) - weights) * MAX_VALUES).astype(int), return_inverse=True)[
                1
            ]
            sums, weights = np.bincount(group, weights * distinct), np.bincount(group, weights)
            distinct = sums / weights
        return cls(distinct.tolist(), weights.tolist(), len(values), sampled)


def solved_again(scenarios: Scenarios, objectives: Callable[[Scenarios], Floats]) -> Distribution:
    """From the objectives of all the scenarios, or of a sample if there are many."""
    if sampled := len(scenarios) > MAX_VALUES:
        scenarios = scenarios.drawn(MAX_VALUES, SEED, "latin-hypercube")
    return Distribution.of(objectives(scenarios), scenarios.block(0, len(scenarios))[1], sampled)


def quantiles_of(values: Any, probabilities: Any, levels: Any) -> list[float]:
    likely = np.asarray(probabilities) > 0
    weights = np.asarray(probabilities)[likely]
    return list(
        np.quantile(np.asarray(values)[likely], levels, method="inverted_cdf", weights=weights).tolist()
    )
