"""How one stage's variables, rows and bounds are laid out for the interior-point kernels.

A stage is  min ½y'Dy + d'y  subject to bounds on its variables y and on its rows Tx + Wy. Variables and rows
are both called *quantities*, and are numbered together. After them come the first-stage variables that occur
in T, which are the *border*. Each bound on a quantity q is either

- an inequality  sign × (q − bound) = s ≥ 0, with a slack s and a multiplier z ≥ 0, or
- an equality  q = bound, with a free multiplier, if the lower and the upper bound agree in every scenario.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.twostage.model import ROW_BOUNDS, VARIABLE_BOUNDS, SecondStage
from scenarist.workers.linalg.bordered import Elimination, Indices, indices, order_elimination
from scenarist.workers.linalg.ordering import group_starts
from scenarist.workers.linalg.quasidefinite import LowerTriangle


class Entries(NamedTuple):
    """Some numbers of a stage's data, each with the quantity that it belongs to."""

    quantities: Indices
    constants: Floats  # the value of a number that is not random
    value_rows: Ints  # the row of the scenarios' values that holds a random one; −1 for a constant


class BlockLayout(NamedTuple):
    """A stage in the form that the kernels take. Quantities go by their positions in the elimination."""

    size: int  # the number of quantities
    border: int
    is_row: Flags
    costs: Entries
    hessian: Entries  # by their rows, in both triangles
    hessian_columns: Indices
    jacobian: Entries  # of W and T, by their rows
    jacobian_columns: Indices
    inequalities: Entries
    signs: Floats  # of the inequalities: 1 for a lower bound, and −1 for an upper one
    equalities: Entries


class KktPattern:
    """The pattern of a stage's KKT matrix, with the quantities numbered: variables, rows, border."""

    def __init__(self, stage: SecondStage) -> None:
        self._stage = stage
        self.size = stage.n + stage.m
        T, W, D = (stage.patterns[field] for field in ("T", "W", "D"))
        self.linked, border_columns = np.unique(T.columns, return_inverse=True)  # the border's x
        self._jacobian_rows = stage.n + np.append(W.rows, T.rows)
        self._jacobian_columns = np.append(W.columns, self.size + border_columns)
        self._jacobian_entries = np.append(self._entries_of("W"), self._entries_of("T"))
        below_diagonal = D.rows > D.columns
        self.rows = np.append(self._jacobian_rows, D.rows[below_diagonal])
        self.columns = np.append(self._jacobian_columns, D.columns[below_diagonal])
        self.entries = np.append(self._jacobian_entries, self._entries_of("D")[below_diagonal])
        self._value_rows = stage.value_rows

    def without_border(self) -> "KktPattern":
        """Return the pattern of the matrix at a fixed x, for factorising it. Its layout is of no use."""
        inside = self.columns < self.size
        pattern = copy(self)
        pattern.linked = self.linked[:0]
        pattern.rows = self.rows[inside]
        pattern.columns = self.columns[inside]
        pattern.entries = self.entries[inside]
        return pattern

    def elimination(self) -> Elimination:
        """Return a fill-reducing order of the quantities."""
        return order_elimination(self.size, len(self.linked), self.rows, self.columns)

    def layout(self, position: Ints) -> BlockLayout:
        """Return the stage's layout, with each quantity at its `position`."""
        stage = self._stage
        D = stage.patterns["D"]
        lower = np.append(self._entries_of(VARIABLE_BOUNDS[0]), self._entries_of(ROW_BOUNDS[0]))
        upper = np.append(self._entries_of(VARIABLE_BOUNDS[1]), self._entries_of(ROW_BOUNDS[1]))
        is_equality = self._always_equal(lower, upper)
        with_lower = np.flatnonzero(self._may_be_finite(lower) & ~is_equality)
        with_upper = np.flatnonzero(self._may_be_finite(upper) & ~is_equality)
        bounded = position[np.append(with_lower, with_upper)]
        signs = np.repeat([1.0, -1.0], [len(with_lower), len(with_upper)])
        jacobian_rows = position[self._jacobian_rows]
        hessian_rows = position[D.rows]
        return BlockLayout(
            size=self.size,
            border=len(self.linked),
            is_row=self._is_row(position),
            costs=self._sorted(position[: stage.n], self._entries_of("d")),
            hessian=self._sorted(hessian_rows, self._entries_of("D")),
            hessian_columns=indices(position[D.columns][_order_of(hessian_rows)]),
            jacobian=self._sorted(jacobian_rows, self._jacobian_entries),
            jacobian_columns=indices(position[self._jacobian_columns][_order_of(jacobian_rows)]),
            inequalities=self._sorted(bounded, np.append(lower[with_lower], upper[with_upper])),
            signs=signs[_order_of(bounded)],
            equalities=self._sorted(position[np.flatnonzero(is_equality)], lower[is_equality]),
        )

    def lower_triangle(self, position: Ints) -> LowerTriangle:
        """Return the KKT matrix below its diagonal, with each quantity at its `position`."""
        earlier = np.minimum(position[self.rows], position[self.columns])
        later = np.maximum(position[self.rows], position[self.columns])
        by_columns = self._sorted(earlier, self.entries)
        return LowerTriangle(
            column_starts=indices(group_starts(earlier, self.size)),
            rows=indices(later[_order_of(earlier)]),
            constants=by_columns.constants,
            value_rows=by_columns.value_rows,
            pivot_signs=np.where(self._is_row(position), -1.0, 1.0),
        )

    def _is_row(self, position: Ints) -> Flags:
        is_row = np.zeros(self.size, bool)
        is_row[position[self._stage.n : self.size]] = True
        return is_row

    def _entries_of(self, field: str) -> Ints:
        """Return the places of a field's entries in the stage's flat vector."""
        span = self._stage.spans[field]
        return np.arange(span.start, span.stop)

    def _sorted(self, quantities: Ints, entries: Ints) -> Entries:
        """Return entries of the flat vector, in the order of their quantities, which suits the cache."""
        order = _order_of(quantities)
        entries = entries[order]
        return Entries(indices(quantities[order]), self._stage.base[entries], self._value_rows[entries])

    def _may_be_finite(self, entries: Ints) -> Flags:
        return np.asarray(np.isfinite(self._stage.base[entries]))

    def _always_equal(self, lower: Ints, upper: Ints) -> Flags:
        """Return which pairs of entries of the flat vector are the same function of ξ."""
        stage = self._stage
        lower_rows, upper_rows = self._value_rows[lower], self._value_rows[upper]
        is_equal: Flags = (stage.base[lower] == stage.base[upper]) & ((lower_rows < 0) == (upper_rows < 0))
        random = np.flatnonzero(is_equal & (lower_rows >= 0))
        difference = stage.loading[lower_rows[random]] - stage.loading[upper_rows[random]]
        is_equal[random] = abs(difference).sum(axis=1) == 0
        return is_equal


def _order_of(quantities: Ints) -> Ints:
    return np.argsort(quantities, kind="stable")
