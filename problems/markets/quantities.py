"""A market's quantities: numbers, lists by scenario, and laws as a file describes them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import as_floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.entries import known, table
from scenarist.problems.uncertainty.distributions import Discrete, is_entrywise

_LAWS = ("normal", "lognormal", "uniform")


def quantity(place: str, value: Any, censored: bool) -> Any:
    """A number, a list by scenario, or a law. If `censored`, a scipy law's negative draws count as zero."""
    if isinstance(value, bool):
        raise InputError(f"{place}: expected a number, a list or a law, got {value}")
    value = _law(place, value) if isinstance(value, Mapping) else value
    return (
        _AtLeastZero(value) if censored and is_entrywise(value) and np.any(value.support()[0] < 0) else value
    )


def _law(place: str, description: Any) -> Any:
    from scipy import stats

    if known("values", list(map(str, description))):
        own = table(place, description, ["values"], ["probabilities"])
        try:
            return Discrete(own["values"], own.get("probabilities"))
        except InputError as error:
            raise InputError(f"{place}.{error}") from None
    own = table(place, description, (), (*_LAWS, "values"))
    if len(own) != 1:
        raise InputError(f"{place}: expected one law, such as {{normal = [10, 2]}}")
    ((kind, parameters),) = own.items()
    pair = as_floats(f"{place}.{kind}", parameters)
    if kind == "uniform":
        if pair.shape != (2,) or not -np.inf < pair[0] <= pair[1] < np.inf:
            raise InputError(f"{place}.uniform: expected [low, high]")
        return stats.uniform(pair[0], pair[1] - pair[0]) if pair[0] < pair[1] else pair[0]
    if (
        pair.shape != (2,)
        or not np.isfinite(pair).all()
        or pair[1] < 0
        or (kind == "lognormal" and pair[0] <= 0)
    ):
        raise InputError(
            f"{place}.{kind}: expected [{'positive ' * (kind == 'lognormal')}mean, standard deviation]"
        )
    mean, deviation = pair.tolist()
    if deviation == 0 or kind == "normal":
        return stats.norm(mean, deviation) if deviation else mean
    variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


@dataclass(frozen=True)
class _AtLeastZero:
    """A frozen law with its negative values moved to zero, in the manner of scipy's random variables.

    Its mean is only a typical value.
    """

    distribution: Any

    @property
    def name(self) -> str:
        return f"censored {self.distribution.dist.name}"

    def icdf(self, levels: Any) -> Any:
        return np.maximum(self.distribution.ppf(levels), 0)

    def support(self) -> Any:
        return np.maximum(self.distribution.support(), 0)

    def mean(self) -> Any:
        return np.maximum(self.distribution.mean(), 0)
