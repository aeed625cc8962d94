"""The distribution of an objective over the scenarios, in bounded space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios

MAX_VALUES = 2000
SEED = 2**31  # of the sample that stands for many scenarios, apart from the seeds that users choose


class ObjectiveDistribution(NamedTuple):
    """The values that the objective takes at one decision, and their probabilities."""

    values: list[float]  # increasing
    probabilities: list[float]  # they fall short of one by the scenarios that have no finite value
    scenarios: int
    sampled: bool  # whether those are a sample of the result's scenarios

    @classmethod
    def from_values(
        cls, values: Floats, probabilities: Floats, sampled: bool = False
    ) -> "ObjectiveDistribution":
        """Return the distribution of a value per scenario.

        Too many distinct values are merged, in order, into the means of groups of equal probability.
        """
        counted = np.isfinite(values) & (probabilities > 0)
        distinct, position = np.unique(values[counted], return_inverse=True)
        weights = np.bincount(position, probabilities[counted])
        if len(distinct) > MAX_VALUES:
            levels = np.cumsum(weights) - weights
            _, group = np.unique((levels * MAX_VALUES).astype(int), return_inverse=True)
            sums = np.bincount(group, weights * distinct)
            weights = np.bincount(group, weights)
            distinct = sums / weights
        return cls(distinct.tolist(), weights.tolist(), len(values), sampled)


def distribution_over(
    scenarios: Scenarios, objectives: Callable[[Scenarios], Floats]
) -> ObjectiveDistribution:
    """Return the distribution of `objectives` over all the scenarios, or over a sample if there are many."""
    sampled = len(scenarios) > MAX_VALUES
    if sampled:
        scenarios = scenarios.sample(MAX_VALUES, SEED, "latin-hypercube")
    _, probabilities = scenarios.block(0, len(scenarios))
    return ObjectiveDistribution.from_values(objectives(scenarios), probabilities, sampled)


def quantiles_of(values: Any, probabilities: Any, levels: Any) -> list[float]:
    """Return, for each level, the least value whose cumulative probability reaches it."""
    possible = np.asarray(probabilities) > 0
    weights = np.asarray(probabilities)[possible]
    quantiles = np.quantile(np.asarray(values)[possible], levels, method="inverted_cdf", weights=weights)
    return list(quantiles.tolist())
