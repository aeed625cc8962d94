"""Quantiles in bounded memory, by a histogram that merges to the same bits in any order."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.arrays import Floats, Ints

STEPS, REACH = 1024, 16  # bins per unit of asinh((value − centre) / spread), and units on each side
WHOLE = 2.0**56  # weights are counted in integers, of which this many make one


@dataclass(frozen=True)
class Grid:
    centre: float
    spread: float

    def bins(self, values: Floats) -> Ints:
        """The two outermost bins are for infinite values."""
        position = np.clip(np.arcsinh((values - self.centre) / self.spread), -REACH, REACH)
        return np.asarray(
            np.rint(STEPS * (position + REACH)) + 1 + np.sign(values) * np.isinf(values), np.int64
        )


class Histogram:
    """Each bin keeps its extremes, so a value that has a bin to itself is reported exactly."""

    def __init__(self, grid: Grid) -> None:
        size, self._grid = 2 * STEPS * REACH + 3, grid
        self._weights = np.zeros(size, np.int64)
        self._least, self._greatest = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, values: Floats, weights: Floats) -> None:
        values, counts = values[weights > 0], np.rint(weights[weights > 0] * WHOLE).astype(np.int64)
        bins = self._grid.bins(values)
        np.add.at(self._weights, bins, counts)
        np.minimum.at(self._least, bins, values)
        np.maximum.at(self._greatest, bins, values)

    def merge(self, other: "Histogram") -> None:
        self._weights += other._weights
        self._least = np.minimum(self._least, other._least)
        self._greatest = np.maximum(self._greatest, other._greatest)

    def quantile(self, level: float, sign: float = 1.0) -> float:
        """The least v for which sign × value ≤ v with at least this probability."""
        used = np.flatnonzero(self._least <= self._greatest)[:: int(sign)]
        weights = self._weights[used] / self._weights.sum()
        cumulative = np.cumsum(weights)
        i = min(int(cumulative.searchsorted(level * (1 - 1e-11))), len(used) - 1)
        low, high = sorted((sign * float(self._least[used[i]]), sign * float(self._greatest[used[i]])))
        if low == high or weights[i] == 0:
            return low
        return low + (high - low) * float(np.clip(1 - (cumulative[i] - level) / weights[i], 0, 1))
