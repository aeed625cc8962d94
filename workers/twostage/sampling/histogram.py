"""Quantiles in bounded memory, from a histogram that merges to the same bits in any order."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints

# A value's position on the grid is asinh((value − centre) / spread).
BINS_PER_UNIT = 1024  # of position
MAX_POSITION = 16  # on either side of the centre
BIN_COUNT = 2 * BINS_PER_UNIT * MAX_POSITION + 3  # with the central bin, and one for each infinity

MAX_LISTED = 2**16  # values, up to which each is also kept by itself
WEIGHT_SCALE = 2.0**56  # weights are multiplied by this and rounded, so that their sums are exact
LEVEL_ROUNDING = 1e-11  # a cumulative weight that is short of a level by this share counts as reaching it


@dataclass(frozen=True)
class Grid:
    """The bins of a histogram. They are even near the centre, and widen geometrically far from it."""

    centre: float
    spread: float

    def bins(self, values: Floats) -> Ints:
        """Return the bin of each value. The two outermost bins are for infinite values."""
        position = np.clip(np.arcsinh((values - self.centre) / self.spread), -MAX_POSITION, MAX_POSITION)
        finite_bin = np.rint(BINS_PER_UNIT * (position + MAX_POSITION)) + 1
        outwards = np.where(np.isinf(values), np.sign(values), 0)
        return np.asarray(finite_bin + outwards, np.int64)


class Histogram:
    """The weighted distribution of some values.

    While they are few, all are listed, and the quantiles are exact. Once they are many, all that is kept is
    each bin's weight and its least and greatest value.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.weights = np.zeros(BIN_COUNT, np.int64)
        self.least = np.full(BIN_COUNT, np.inf)
        self.greatest = np.full(BIN_COUNT, -np.inf)
        self.count = 0
        self.listed: list[tuple[Floats, Ints]] = []  # arrays of values, each with their integer weights

    def add(self, values: Floats, weights: Floats) -> None:
        """Add the values that have a positive weight."""
        possible = weights > 0
        values = values[possible]
        integer_weights = np.rint(weights[possible] * WEIGHT_SCALE).astype(np.int64)
        bins = self._grid.bins(values)
        np.add.at(self.weights, bins, integer_weights)
        np.minimum.at(self.least, bins, values)
        np.maximum.at(self.greatest, bins, values)
        self._extend_list(len(values), [(values, integer_weights)])

    def merge(self, other: "Histogram") -> None:
        """Add all the values of another histogram on the same grid."""
        self.weights += other.weights
        self.least = np.minimum(self.least, other.least)
        self.greatest = np.maximum(self.greatest, other.greatest)
        self._extend_list(other.count, other.listed)

    def quantile(self, level: float, sign: float = 1.0) -> float:
        """Return the least v for which sign × value ≤ v has at least the probability `level`.

        Within a bin, the weight is taken to be spread evenly between the least and the greatest value.
        """
        least, greatest, weights = self._sorted_intervals()
        if sign < 0:
            least, greatest = -greatest[::-1], -least[::-1]
            weights = weights[::-1]
        cumulative = np.cumsum(weights)
        wanted = level * weights.sum()
        i = int(cumulative.searchsorted(wanted * (1 - LEVEL_ROUNDING)))
        if least[i] == greatest[i] or weights[i] == 0:
            return float(least[i])
        share = np.clip(1 - (cumulative[i] - wanted) / weights[i], 0, 1)
        return float(least[i] + (greatest[i] - least[i]) * share)

    def _extend_list(self, count: int, listed: list[tuple[Floats, Ints]]) -> None:
        self.count += count
        self.listed = self.listed + listed if self.count <= MAX_LISTED else []

    def _sorted_intervals(self) -> tuple[Floats, Floats, Ints]:
        """Return the two ends and the weight of each listed value, or else of each bin that is not empty."""
        if self.listed:
            values, weights = map(np.concatenate, zip(*self.listed, strict=True))
            order = np.lexsort((weights, values))
            return values[order], values[order], weights[order]
        used = self.least <= self.greatest
        return self.least[used], self.greatest[used], self.weights[used]
