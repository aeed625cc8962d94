"""The tables and values that describe a market, checked and named by their place."""

import difflib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from scenarist.problems.arrays import as_floats
from scenarist.problems.errors import InputError
from scenarist.problems.formats import folded
from scenarist.problems.laws import Discrete, is_entrywise

_LAWS = ("normal", "lognormal", "uniform")


def suggestion(name: Any, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(name), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(list(known)[:12])}"


def table(
    place: str, value: Any, required: Collection[str] = (), optional: Collection[str] | None = None
) -> dict[str, Any]:
    """Any keys are allowed if `optional` is None."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, got {type(value).__name__}")
    entries, prefix = dict[str, Any](), f"{place}." * bool(place)
    for given, item in value.items():
        key = str(given) if optional is None else _known(given, (*required, *optional))
        if key is None:
            raise InputError(
                f"{prefix}{given}: unknown key; {suggestion(given, (*required, *(optional or ())))}"
            )
        if key in entries:
            raise InputError(f"{prefix}{key}: is given twice")
        if item is not None:
            entries[key] = item
    for key in required:
        if key not in entries:
            raise InputError(f"{prefix}{key}: is required")
    return entries


def choice(place: str, value: Any, choices: Collection[str], what: str) -> str:
    if (known := _known(value, choices)) is None:
        raise InputError(f"{place}: {value!r} is not {what}; {suggestion(value, choices)}")
    return known


def _known(given: Any, choices: Collection[str]) -> str | None:
    """A word in another letter case is found if that is unambiguous."""
    if str(given) in choices:
        return str(given)
    alike = [own for own in choices if folded(own) == folded(str(given))]
    return alike[0] if len(alike) == 1 else None


def number(place: str, value: Any, positive: bool = False) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not math.isfinite(value)
        or (positive and value <= 0)
    ):
        raise InputError(f"{place}: expected a fixed {'positive ' * positive}number, got {value!r}")
    return float(value)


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

    if _known("values", list(map(str, description))):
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

    law: Any

    @property
    def name(self) -> str:
        return f"censored {self.law.dist.name}"

    def icdf(self, levels: Any) -> Any:
        return np.maximum(self.law.ppf(levels), 0)

    def support(self) -> Any:
        return np.maximum(self.law.support(), 0)

    def mean(self) -> Any:
        return np.maximum(self.law.mean(), 0)
