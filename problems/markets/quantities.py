"""A market's quantities, each of which is a number, a list by scenario, or a distribution.

A `place` is the path of a value in the user's description, such as "firms.coal.cost", for error messages.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse, as_floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.value_checks import checked_table, matching_choice
from scenarist.problems.uncertainty.arguments import ParsedArgument, parse_random
from scenarist.problems.uncertainty.distributions import Discrete, is_entrywise
from scenarist.problems.uncertainty.random_data import combine_arguments, infima, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios

ABSENT = -1  # the row number of a limit that was not given
MAX_QUANTITY = 1e100  # products of larger numbers would overflow
_CONTINUOUS_DISTRIBUTIONS = ("normal", "lognormal", "uniform")


class Sign(Enum):
    """The sign that a quantity must have in every scenario."""

    ANY = auto()
    NONNEGATIVE = auto()  # a continuous distribution's negative draws then count as zero
    POSITIVE = auto()


class Quantities:
    """Collects a market's quantities, and writes them as affine functions of one random vector ξ."""

    def __init__(self) -> None:
        self._arguments: dict[str, ParsedArgument] = {}  # by their places
        self._signs: list[Sign] = []

    def add(self, place: str, value: Any, sign: Sign) -> int:
        """Add a quantity and return its row number, or return ABSENT if the value is None."""
        if value is None:
            return ABSENT
        if isinstance(value, bool):
            raise InputError(f"{place}: expected a number, a list or a distribution, got {value}")
        if isinstance(value, Mapping):
            value = _described_distribution(place, value)
        if sign is Sign.NONNEGATIVE and is_entrywise(value) and np.any(value.support()[0] < 0):
            value = _CensoredAtZero(value)
        self._arguments[place] = parse_random(place, value, ())
        self._signs.append(sign)
        return len(self._signs) - 1

    def loading_and_scenarios(self, probabilities: ArrayLike | None) -> tuple[Sparse, Scenarios]:
        """Return the matrix that turns (ξ, 1) into the quantities, and the scenarios of ξ.

        Raise an error if a quantity is huge, or can have the wrong sign.
        """
        terms, scenarios = combine_arguments(self._arguments, probabilities, {})
        loading = sparse.vstack([loading_of(row, 1, scenarios.width) for row in terms.values()], format="csr")
        sizes = abs(loading) @ np.abs(np.append(scenarios.mean(), 1))
        for place, size in zip(terms, sizes, strict=True):
            if MAX_QUANTITY < size < np.inf:
                raise InputError(f"{place}: {size:g} is too large; a limit that never binds can be left out")
        least_values, attained = infima(loading, scenarios)
        for place, sign, infimum, is_attained in zip(terms, self._signs, least_values, attained, strict=True):
            _check_sign(place, sign, infimum, is_attained)
        return loading, scenarios


def _check_sign(place: str, sign: Sign, infimum: float, is_attained: bool) -> None:
    """Raise an error if a quantity can have the wrong sign. A positive one may come arbitrarily near zero."""
    if sign is Sign.NONNEGATIVE and infimum < 0:
        raise InputError(f"{place}: must be at least zero in every scenario")
    least_allowed = np.finfo(float).tiny if is_attained else 0.0
    if sign is Sign.POSITIVE and infimum < least_allowed:
        raise InputError(f"{place}: must be positive in every scenario")


def _described_distribution(place: str, description: Mapping[Any, Any]) -> Any:
    """Return the distribution that a table such as {normal = [10, 2]} describes, or its only value."""
    if matching_choice("values", list(map(str, description))):
        keys = checked_table(place, description, ["values"], ["probabilities"])
        try:
            return Discrete(keys["values"], keys.get("probabilities"))
        except InputError as error:
            raise InputError(f"{place}.{error}") from None
    keys = checked_table(place, description, (), (*_CONTINUOUS_DISTRIBUTIONS, "values"))
    if len(keys) != 1:
        raise InputError(f"{place}: expected one distribution, such as {{normal = [10, 2]}}")
    ((name, given),) = keys.items()
    place = f"{place}.{name}"
    parameters = as_floats(place, given)
    if name == "uniform":
        return _uniform(place, parameters)
    if name == "lognormal":
        return _lognormal(place, parameters)
    return _normal(place, parameters)


def _uniform(place: str, parameters: Floats) -> Any:
    """Return the uniform distribution on [low, high], or the number if those are equal."""
    from scipy import stats

    if parameters.shape != (2,) or not -np.inf < parameters[0] <= parameters[1] < np.inf:
        raise InputError(f"{place}: expected [low, high]")
    low, high = parameters
    return stats.uniform(low, high - low) if low < high else low


def _normal(place: str, parameters: Floats) -> Any:
    """Return the normal distribution with this mean and deviation, or the mean if it is certain."""
    from scipy import stats

    if not _is_mean_and_deviation(parameters):
        raise InputError(f"{place}: expected [mean, standard deviation]")
    mean, deviation = parameters.tolist()
    return stats.norm(mean, deviation) if deviation else mean


def _lognormal(place: str, parameters: Floats) -> Any:
    """Return a lognormal distribution. The mean and deviation are its own, and not its logarithm's."""
    from scipy import stats

    if not _is_mean_and_deviation(parameters) or parameters[0] <= 0:
        raise InputError(f"{place}: expected [positive mean, standard deviation]")
    mean, deviation = parameters.tolist()
    if deviation == 0:
        return mean
    log_variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def _is_mean_and_deviation(parameters: Floats) -> bool:
    return bool(parameters.shape == (2,) and np.isfinite(parameters).all() and parameters[1] >= 0)


@dataclass(frozen=True)
class _CensoredAtZero:
    """The distribution of max(X, 0) for a frozen distribution, in the style of SciPy's random variables."""

    distribution: Any

    @property
    def name(self) -> str:
        """The name under which summaries list it."""
        return f"censored {self.distribution.dist.name}"

    def icdf(self, levels: Any) -> Any:
        """Return the quantiles at these probabilities."""
        return np.maximum(self.distribution.ppf(levels), 0)

    def support(self) -> Any:
        """Return the least and the greatest value."""
        return np.maximum(self.distribution.support(), 0)

    def mean(self) -> Any:
        """Return a typical value, max(E[X], 0), which is not the true mean."""
        return np.maximum(self.distribution.mean(), 0)
