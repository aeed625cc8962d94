"""The symbolic analysis of a bordered matrix [[K, B], [B', 0]], for a factorisation with fixed pivots.

K is eliminated and the border is not, which leaves the Schur complement −B'K⁻¹B. If L_B are the border's rows
of the factor L and d are the pivots, that is −Σⱼ dⱼ L_B[:, j] L_B[:, j]'. Most columns of L_B are short, and
add to a sparse matrix. The few that are nearly full are *dense columns*, and are left to BLAS.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scenarist.problems.core.arrays import Ints
from scenarist.workers.core.compiled import kernel
from scenarist.workers.linalg.ordering import elimination_tree, group_starts, minimum_degree_order

Indices = NDArray[np.uint32]  # unsigned, so that kernels do not test for negative ones

MAX_BORDER_NEIGHBOURS = 48  # on each side, that a border row is given for the ordering
DENSE_SHARE = 0.5  # of the border, from which on BLAS is faster although it multiplies the zeros too
MIN_DENSE_BORDER = 16


class Elimination(NamedTuple):
    """An order in which to eliminate K's rows, and what it costs. The border's rows come last, as given."""

    size: int  # of K
    position: Ints  # of each row in that order
    parent: Ints  # of each column in the elimination tree
    column_counts: Ints  # the entries of L below the diagonal, with those in the border

    @property
    def factor_entries(self) -> int:
        """The number of entries in L."""
        return int(self.column_counts.sum())

    @property
    def multiplications(self) -> float:
        """The work of one factorisation, with its Schur complement."""
        counts = self.column_counts.astype(np.float64)
        return float(counts @ (counts + 1)) / 2


class FactorPattern(NamedTuple):
    """Where the entries of L and of the Schur complement lie. Rows and columns go by their positions."""

    size: int  # of K
    border: int
    # L by columns, each with its rows in increasing order.
    column_starts: Indices
    rows: Indices
    # L by rows, without the border's entries in dense columns.
    row_starts: Indices
    row_entries: Indices  # their places in `rows`
    row_columns: Indices
    # The lower triangle of the sparse part of the Schur complement, by columns, counted within the border.
    schur_starts: Indices
    schur_rows: Indices
    dense_columns: Indices


def indices(values: Ints) -> Indices:
    """Return whole numbers as an array of indices for a kernel."""
    return values.astype(np.uint32)


def order_elimination(size: int, border: int, rows: Ints, columns: Ints) -> Elimination:
    """Choose the order for a symmetric pattern, whose first `size` rows are K's and the rest the border's.

    Entries may lie in either triangle. Of two minimum degree orders the cheaper is taken. One ignores the
    border, which is best if few columns of L reach it. On a chain, such as a time series, that order works
    inwards from the ends and drags ever more of the border along. The other counts the border in the degrees.
    """
    inside = (rows < size) & (columns < size)
    orders = [minimum_degree_order(size, rows[inside], columns[inside])]
    if border >= MIN_DENSE_BORDER:
        orders.append(_order_with_border(size, border, rows, columns))
    eliminations = [_elimination(order, border, rows, columns) for order in orders]
    return min(eliminations, key=lambda elimination: elimination.multiplications)


def _order_with_border(size: int, border: int, rows: Ints, columns: Ints) -> Ints:
    """Return K's rows in the minimum degree order of the whole matrix.

    Each border row is joined to its neighbours, so that its degree is high and it is chosen late. They are
    fewer than 10√size, above which the ordering would set the row aside as dense.
    """
    neighbours = min(border // 2, 3 * math.isqrt(size), MAX_BORDER_NEIGHBOURS)
    joined = np.repeat(np.arange(border), neighbours)
    joined_to = (joined + np.tile(np.arange(1, neighbours + 1), border)) % border
    order = minimum_degree_order(
        size + border, np.append(rows, size + joined), np.append(columns, size + joined_to)
    )
    return order[order < size]


def _elimination(order: Ints, border: int, rows: Ints, columns: Ints) -> Elimination:
    size = len(order)
    position = np.append(np.argsort(order), size + np.arange(border))
    starts, earlier = _lower_triangle_by_rows(position, rows, columns)
    parent, column_counts, scratch = np.zeros((3, size + border + 1), np.int64)
    elimination_tree(starts, earlier, size, parent, column_counts, scratch)
    return Elimination(size, position, parent[:size], column_counts[:size])


def _lower_triangle_by_rows(position: Ints, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return where each row of the reordered lower triangle starts, and the columns of its entries."""
    earlier = np.minimum(position[rows], position[columns])
    later = np.maximum(position[rows], position[columns])
    return group_starts(later, len(position)), earlier[np.argsort(later, kind="stable")]


def factor_pattern(elimination: Elimination, rows: Ints, columns: Ints) -> FactorPattern:
    """Return the pattern of the factor, for the entries that `order_elimination` was given."""
    size, position, parent, column_counts = elimination
    border = len(position) - size
    column_starts = np.append(0, np.cumsum(column_counts))
    factor_rows = np.empty(elimination.factor_entries, np.int64)
    starts, earlier = _lower_triangle_by_rows(position, rows, columns)
    _fill_columns(starts, earlier, parent, column_starts.copy(), np.empty_like(position), factor_rows)
    factor_columns = np.repeat(np.arange(size), column_counts)

    in_border = factor_rows >= size
    border_counts = np.bincount(factor_columns[in_border], minlength=size)
    is_dense = border_counts >= max(DENSE_SHARE * border, MIN_DENSE_BORDER)
    left_to_blas = in_border & is_dense[factor_columns]
    listed = np.flatnonzero(~left_to_blas)
    by_rows = listed[np.argsort(factor_rows[listed], kind="stable")]

    short = in_border & ~left_to_blas
    short_columns = sparse.csr_array(
        (np.ones(short.sum()), (factor_rows[short] - size, factor_columns[short])), shape=(border, size)
    )
    schur = sparse.tril(short_columns @ short_columns.T, format="csc")
    return FactorPattern(
        size=size,
        border=border,
        column_starts=indices(column_starts),
        rows=indices(factor_rows),
        row_starts=indices(group_starts(factor_rows[listed], size + border)),
        row_entries=indices(by_rows),
        row_columns=indices(factor_columns[by_rows]),
        schur_starts=indices(schur.indptr),
        schur_rows=indices(schur.indices),
        dense_columns=indices(np.flatnonzero(is_dense)),
    )


@kernel
def _fill_columns(
    starts: Ints, columns: Ints, parent: Ints, next_free: Ints, last_visit: Ints, factor_rows: Ints
) -> None:
    """Write the rows of L's entries column by column, by the same walk that `elimination_tree` counts."""
    for i in range(len(starts) - 1):
        last_visit[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j < len(parent) and last_visit[j] != i:
                factor_rows[next_free[j]] = i
                next_free[j] += 1
                last_visit[j] = i
                j = parent[j]
