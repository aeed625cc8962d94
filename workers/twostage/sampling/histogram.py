"""Quantiles in bounded memory, by a histogram that merges to the same bits in any order."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints

STEPS, REACH = 1024, 16  # bins per unit of asinh((value − centre) / spread), and units on each side
MAX_LISTED = 2**16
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
    """Few values are listed, and give exact quantiles. Of many, each bin keeps its weight and extremes."""

    def __init__(self, grid: Grid) -> None:
        size, self._grid = 2 * STEPS * REACH + 3, grid
        self._weights = np.zeros(size, np.int64)
        self._least, self._greatest = np.full(size, np.inf), np.full(size, -np.inf)
        self._count, self._listed = 0, list[tuple[Floats, Ints]]()

    def add(self, values: Floats, weights: Floats) -> None:
        values, whole = values[weights > 0], np.rint(weights[weights > 0] * WHOLE).astype(np.int64)
        bins = self._grid.bins(values)
        np.add.at(self._weights, bins, whole)
        np.minimum.at(self._least, bins, values)
        np.maximum.at(self._greatest, bins, values)
        self._list(len(values), [(values, whole)])

    def merge(self, other: "Histogram") -> None:
        self._weights += other._weights
        self._least = np.minimum(self._least, other._least)
        self._greatest = np.maximum(self._greatest, other._greatest)
        self._list(other._count, other._listed)

    def _list(self, count: int, runs: list[tuple[Floats, Ints]]) -> None:
        self._count += count
        self._listed = self._listed + runs if self._count <= MAX_LISTED else []

    def quantile(self, level: float, sign: float = 1.0) -> float:
        """The least v for which sign × value ≤ v with at least this probability."""
        used = self._least <= self._greatest
        least, greatest, whole = self._least[used], self._greatest[used], self._weights[used]
        if self._listed:
            values, weights = map(np.concatenate, zip(*self._listed, strict=True))
            order = np.lexsort((weights, values))
            least, greatest, whole = values[order], values[order], weights[order]
        if sign < 0:
            least, greatest, whole = -greatest[::-1], -least[::-1], whole[::-1]
        cumulative, wanted = np.cumsum(whole), level * whole.sum()
        i = int(cumulative.searchsorted(wanted * (1 - 1e-11)))
        if least[i] == greatest[i] or whole[i] == 0:
            return float(least[i])
        return float(
            least[i] + (greatest[i] - least[i]) * np.clip(1 - (cumulative[i] - wanted) / whole[i], 0, 1)
        )
