"""Importance sampling by an additive model of the cost (Dantzig and Infanger, 1993).

Each axis of the cube of levels is cut into cells. A tilted point has one of its levels moved into one cell,
chosen in proportion to the cell's probability times its effect on the cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.uncertainty.designs import HIGHEST, LOWEST
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor

UNTILTED = 0.25  # the share of points left alone, which caps every weight at its inverse (Hesterberg, 1995)
MAX_OUTCOMES = 512  # up to which each outcome of a finite factor is a cell
_TAIL = 10.0 ** np.arange(-9, 0)
_EDGES = np.concatenate([[0], _TAIL, [0.3, 0.7], 1 - _TAIL[::-1], [1]])


@dataclass(frozen=True)
class Cells:
    """All axes' cells, in order of axis and level."""

    axis: Ints
    lower: Floats
    upper: Floats
    bounded: Flags  # whether the cell's factor has a bounded support

    @classmethod
    def of(cls, factors: tuple[Factor, ...]) -> "Cells":
        axes = [factor for factor in factors for _ in range(factor.dimension)]
        edges = [
            np.unique(np.append(0, factor.cumulative))
            if isinstance(factor, FiniteFactor) and len(factor.probabilities) <= MAX_OUTCOMES
            else _EDGES
            for factor in axes
        ]
        axis = np.repeat(np.arange(len(axes)), np.array([len(own) - 1 for own in edges], np.int64))
        lower, upper = (
            np.concatenate([[], *(own[cut] for own in edges)]) for cut in (slice(-1), slice(1, None))
        )
        return cls(
            axis, lower, upper, np.array([not factor.support.rays.size for factor in axes], bool)[axis]
        )

    @property
    def probabilities(self) -> Floats:
        return self.upper - self.lower

    @cached_property
    def spans(self) -> list[slice]:
        """Each axis's cells."""
        ends = np.cumsum(np.bincount(self.axis)).tolist()
        return [slice(*span) for span in zip([0, *ends], ends, strict=False)]

    def inside(self, cells: Ints, positions: Floats | float) -> Floats:
        """The levels at these relative positions within these cells."""
        lower, upper = self.lower[cells], self.upper[cells]
        levels = np.minimum(lower + positions * (upper - lower), np.nextafter(upper, 0))
        return np.asarray(np.clip(levels, LOWEST, HIGHEST))


@dataclass(frozen=True)
class Tilt:
    """The density UNTILTED + (1 − UNTILTED) Σ effect(cell of each level) / Σ probability × effect."""

    cells: Cells
    effects: Floats

    @cached_property
    def _masses(self) -> Floats:
        return np.cumsum(self.cells.probabilities * self.effects)

    def apply(self, levels: Floats) -> tuple[Floats, Floats]:
        """Tilted levels and their likelihood ratios. The first row of `levels` only picks the cell."""
        cells, total = self.cells, self._masses[-1]
        picks, levels = (levels[0] - UNTILTED) / (1 - UNTILTED), levels[1:].copy()
        points = np.flatnonzero(picks > 0)
        chosen = np.minimum(self._masses.searchsorted(picks[points] * total), len(self._masses) - 1)
        levels[cells.axis[chosen], points] = cells.inside(chosen, levels[cells.axis[chosen], points])
        effect = np.zeros(levels.shape[1])
        for span, row in zip(cells.spans, levels, strict=True):
            effect += self.effects[span][cells.upper[span].searchsorted(row, side="right")]
        return levels, 1 / (UNTILTED + (1 - UNTILTED) * effect / total)
