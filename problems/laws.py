"""Random factors: the independent pieces from which scenarios are built."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scenarist.problems.arrays import Floats, as_floats, refuse_where
from scenarist.problems.errors import InputError, warn

ROUNDING_ERROR = 1e-7
LARGEST_PROBABILITY_ERROR = 0.01


def normalised(name: str, probabilities: Any, count: int) -> Floats:
    """`count` probabilities that sum to one; equal ones if none are given."""
    if probabilities is None:
        return np.full(count, 1 / count)
    weights = as_floats(name, probabilities)
    if weights.shape != (count,):
        raise InputError(f"{name}: expected shape ({count},), one per outcome, got {weights.shape}")
    refuse_where(name, weights < 0, "is negative")
    total = float(weights.sum())
    if not abs(total - 1) <= LARGEST_PROBABILITY_ERROR + 1e-12:
        raise InputError(f"{name} sum to {total:.10g}, not to 1")
    if abs(total - 1) > ROUNDING_ERROR:
        warn(f"{name} sum to {total:.10g}; they were normalised")
    return weights / total


class Discrete:
    """A finite law: `values[i]`, a number or an array, occurs with `probabilities[i]` (default: equal)."""

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        self.values = as_floats("values", values)
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("values: expected a list of at least one outcome")
        self.probabilities = normalised("probabilities", probabilities, len(self.values))


@dataclass(frozen=True)
class FiniteFactor:
    """Coordinates that take one of finitely many outcomes together."""

    outcomes: Floats  # coordinates × outcomes
    probabilities: Floats

    @property
    def width(self) -> int:
        return len(self.outcomes)

    def mean(self) -> Floats:
        possible = slice(None) if self.probabilities.all() else self.probabilities > 0  # 0 × ∞ is NaN
        return self.outcomes[:, possible] @ self.probabilities[possible]

    def quantile(self, levels: Floats) -> Floats:
        return self.outcomes.take(self._cumulative.searchsorted(levels, side="right"), axis=1)

    @cached_property
    def _cumulative(self) -> Floats:
        cumulative = np.cumsum(self.probabilities)
        return np.asarray(cumulative / cumulative[-1])


@dataclass(frozen=True)
class LawFactor:
    """One coordinate that follows a frozen univariate scipy.stats law."""

    law: Any
    width = 1

    def mean(self) -> Floats:
        mean = float(self.law.mean())
        return np.array([mean if np.isfinite(mean) else float(self.law.median())])

    def quantile(self, levels: Floats) -> Floats:
        return np.asarray(self.law.ppf(levels), dtype=np.float64)[None, :]


Factor = FiniteFactor | LawFactor
