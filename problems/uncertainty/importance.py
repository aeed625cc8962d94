"""Importance sampling by an additive model of the cost (Dantzig and Infanger, 1993).

Scenarios are made from points in the unit cube, and each axis of that cube is cut into intervals, or cells.
A point is tilted by moving one of its coordinates into one cell, which is chosen in proportion to the cell's
probability times its effect on the cost.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.uncertainty.designs import MAX_UNIFORM, MIN_UNIFORM
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor

# This share of the points is left alone, which caps every weight at its inverse (Hesterberg, 1995).
DEFENSIVE_SHARE = 0.25
MAX_OUTCOME_CELLS = 512  # a finite factor with at most this many outcomes has a cell for each
# Any other factor has three cells in the middle, and one for each power of ten in its tails.
_TAIL_EDGES = 10.0 ** np.arange(-9, 0)
_DEFAULT_EDGES = np.concatenate([[0], _TAIL_EDGES, [0.3, 0.7], 1 - _TAIL_EDGES[::-1], [1]])


@dataclass(frozen=True)
class QuantileCells:
    """The intervals [lower, upper) into which the axes of the unit cube are cut.

    Each array has an entry per cell. Cells are ordered by axis, and from 0 to 1 within an axis.
    """

    axis: Ints
    lower: Floats
    upper: Floats
    bounded: Flags  # whether the cell's factor has a bounded support

    @classmethod
    def from_factors(cls, factors: tuple[Factor, ...]) -> "QuantileCells":
        """Return the cells of the cube from which these factors are sampled."""
        factor_of_axis = [factor for factor in factors for _ in range(factor.dimension)]
        edges_of_axis = [_cell_edges(factor) for factor in factor_of_axis]
        cell_counts = np.array([len(edges) - 1 for edges in edges_of_axis], np.int64)
        axis = np.repeat(np.arange(len(factor_of_axis)), cell_counts)
        bounded_axes = np.array([not factor.support.rays.size for factor in factor_of_axis], bool)
        return cls(
            axis=axis,
            lower=np.concatenate([[], *(edges[:-1] for edges in edges_of_axis)]),
            upper=np.concatenate([[], *(edges[1:] for edges in edges_of_axis)]),
            bounded=bounded_axes[axis],
        )

    @property
    def probabilities(self) -> Floats:
        """The probability of each cell, which is its length."""
        return self.upper - self.lower

    @cached_property
    def spans(self) -> list[slice]:
        """The range of cells that belongs to each axis."""
        ends = np.cumsum(np.bincount(self.axis)).tolist()
        return [slice(start, stop) for start, stop in pairwise([0, *ends])]

    def uniforms_within(self, cells: Ints, positions: Floats | float) -> Floats:
        """Return the numbers at these relative positions, from 0 to 1, within the cells of these indices."""
        lower, upper = self.lower[cells], self.upper[cells]
        uniforms = np.minimum(lower + positions * (upper - lower), np.nextafter(upper, 0))
        return np.asarray(np.clip(uniforms, MIN_UNIFORM, MAX_UNIFORM))


def _cell_edges(factor: Factor) -> Floats:
    """Return the edges of the cells on an axis that belongs to this factor."""
    if isinstance(factor, FiniteFactor) and len(factor.probabilities) <= MAX_OUTCOME_CELLS:
        return np.unique(np.append(0, factor.cumulative_probabilities))
    return _DEFAULT_EDGES


@dataclass(frozen=True)
class ImportanceDensity:
    """An importance-sampling density on the unit cube. With δ = DEFENSIVE_SHARE, its value at u is

    δ + (1 − δ) Σᵢ effect(the cell of uᵢ) / Σ over all cells of probability × effect.
    """

    cells: QuantileCells
    effects: Floats  # of each cell on the cost

    @cached_property
    def _cumulative_masses(self) -> Floats:
        return np.cumsum(self.cells.probabilities * self.effects)

    def apply(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Return points that have this density, and their likelihood ratios.

        `uniforms` has a column per point. Its first row only picks the cell, and is left out of the result.
        """
        cells = self.cells
        masses = self._cumulative_masses
        total_mass = masses[-1]
        picks = (uniforms[0] - DEFENSIVE_SHARE) / (1 - DEFENSIVE_SHARE)
        points = uniforms[1:].copy()

        moved = np.flatnonzero(picks > 0)
        chosen_cells = np.minimum(masses.searchsorted(picks[moved] * total_mass), len(masses) - 1)
        chosen_axes = cells.axis[chosen_cells]
        points[chosen_axes, moved] = cells.uniforms_within(chosen_cells, points[chosen_axes, moved])

        total_effects = np.zeros(points.shape[1])
        for span, row in zip(cells.spans, points, strict=True):
            total_effects += self.effects[span][cells.upper[span].searchsorted(row, side="right")]
        densities = DEFENSIVE_SHARE + (1 - DEFENSIVE_SHARE) * total_effects / total_mass
        return points, 1 / densities
