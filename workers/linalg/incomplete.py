"""Incomplete Cholesky factors with a drop tolerance, shifted until they exist (Lin and Moré, 1999)."""

import math

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.workers.core.compiled import kernel

# These sizes are relative to the unit diagonal of the scaled matrix.
DROP_TOLERANCE = 1e-3  # smaller entries of L are dropped; the value is Hei's (2007)
MIN_PIVOT = 1e-14  # a factorisation with a smaller pivot has broken down
FIRST_SHIFT = 1e-3  # added to the diagonal after the first breakdown
SHIFT_GROWTH = 4  # after each further breakdown

DONE, FACTOR_FULL, BREAKDOWN = range(3)  # how a factorisation ends


class IncompleteCholesky:
    """A preconditioner L L' ≈ S A S + shift × I, where S scales the diagonal of a symmetric A to one."""

    def __init__(self, matrix: Sparse) -> None:
        size = matrix.shape[0]
        diagonal = np.abs(matrix.diagonal())
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        lower_triangle = sparse.csc_array(sparse.tril(matrix) * self._scale * self._scale[:, None])
        self._starts, self._rows, self._values = _shifted_factor(lower_triangle, size)  # L, by columns

    def solve(self, rhs: Floats) -> Floats:
        """Return M⁻¹ rhs, where M is the approximation of A that `product` gives."""
        x = rhs * self._scale
        _substitute(self._starts, self._rows, self._values, x)
        return x * self._scale

    def product(self) -> Sparse:
        """Return S⁻¹ L L' S⁻¹, the positive definite matrix that stands for A."""
        size = len(self._scale)
        stored = self._starts[-1]
        factor = sparse.csc_array((self._values[:stored], self._rows[:stored], self._starts), (size, size))
        factor = sparse.diags_array(1 / self._scale) @ factor
        return factor @ factor.T


def _shifted_factor(lower_triangle: Sparse, size: int) -> tuple[Ints, Ints, Floats]:
    """Return the column starts, rows and values of L, for the first shift at which it exists."""
    a_starts = lower_triangle.indptr.astype(np.int64)
    a_rows = lower_triangle.indices.astype(np.int64)
    starts = np.zeros(size + 1, np.int64)
    capacity = 4 * lower_triangle.nnz + size
    shift = 0.0
    while True:
        rows, values = np.empty(capacity, np.int64), np.empty(capacity)
        column = np.zeros(size)
        lists = np.full((5, size), -1)
        status = _factorise(
            a_starts, a_rows, lower_triangle.data, shift, DROP_TOLERANCE, starts, rows, values, column, lists
        )
        if status == DONE:
            return starts, rows, values
        if status == FACTOR_FULL:
            capacity *= 2
        else:
            shift = max(SHIFT_GROWTH * shift, FIRST_SHIFT)
        if not math.isfinite(shift):
            raise FloatingPointError("the matrix is not finite")


@kernel
def _factorise(
    a_starts: Ints,
    a_rows: Ints,
    a_values: Floats,
    shift: float,
    drop_tolerance: float,
    starts: Ints,
    rows: Ints,
    values: Floats,
    column: Floats,
    lists: Ints,
) -> int:
    """Write the incomplete factor of A + shift × I to `starts`, `rows` and `values`, and return a status.

    The method is left-looking: column j is that of A, less a multiple of each earlier column with an entry in
    row j. To find those, each finished column waits in a linked list for the next row in which it has an
    entry. `column` and `lists` are scratch, and `lists` must be filled with −1.
    """
    list_head = lists[0]  # by row: the first column that waits for it
    next_in_list = lists[1]  # by column
    cursor = lists[2]  # by column: the index of its entry in the row that it waits for
    last_seen = lists[3]  # by row: the last column that had an entry in it
    pattern = lists[4]  # the rows of the present column's entries below the diagonal
    for j in range(len(column)):
        count = 0
        last_seen[j] = j
        column[j] = shift
        for at in range(a_starts[j], a_starts[j + 1]):
            row = a_rows[at]
            if last_seen[row] != j:
                last_seen[row] = j
                column[row] = 0.0
                pattern[count] = row
                count += 1
            column[row] += a_values[at]

        k = list_head[j]
        while k >= 0:
            for at in range(cursor[k], starts[k + 1]):
                row = rows[at]
                if last_seen[row] != j:
                    last_seen[row] = j
                    column[row] = 0.0
                    pattern[count] = row
                    count += 1
                column[row] -= values[at] * values[cursor[k]]
            cursor[k] += 1
            next_column = next_in_list[k]
            if cursor[k] < starts[k + 1]:
                next_in_list[k] = list_head[rows[cursor[k]]]
                list_head[rows[cursor[k]]] = k
            k = next_column

        if not column[j] > MIN_PIVOT:
            return BREAKDOWN
        if starts[j] + count >= len(rows):
            return FACTOR_FULL
        pivot = math.sqrt(column[j])
        rows[starts[j]] = j
        values[starts[j]] = pivot
        stored = starts[j] + 1
        for row in pattern[:count]:
            if abs(column[row]) >= drop_tolerance * pivot:
                at = stored  # an insertion sort keeps the rows in order
                while rows[at - 1] > row:
                    rows[at] = rows[at - 1]
                    values[at] = values[at - 1]
                    at -= 1
                rows[at] = row
                values[at] = column[row] / pivot
                stored += 1
        starts[j + 1] = stored
        cursor[j] = starts[j] + 1
        if cursor[j] < stored:
            next_in_list[j] = list_head[rows[cursor[j]]]
            list_head[rows[cursor[j]]] = j
    return DONE


@kernel
def _substitute(starts: Ints, rows: Ints, values: Floats, x: Floats) -> None:
    """Overwrite x with (L L')⁻¹ x, by forward and back substitution."""
    for j in range(len(x)):
        x[j] /= values[starts[j]]
        for at in range(starts[j] + 1, starts[j + 1]):
            x[rows[at]] -= values[at] * x[j]
    for j in range(len(x) - 1, -1, -1):
        for at in range(starts[j] + 1, starts[j + 1]):
            x[j] -= values[at] * x[rows[at]]
        x[j] /= values[starts[j]]
