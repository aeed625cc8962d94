"""Incomplete Cholesky factors with a drop tolerance, shifted until they exist (Lin and Moré, 1999)."""

import math

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.workers.core.compiled import kernel

DROP, FIRST_SHIFT = 1e-3, 1e-3  # relative to a unit diagonal; the tolerance is Hei's (2007)
DONE, FULL, INDEFINITE = range(3)


class IncompleteCholesky:
    def __init__(self, matrix: Sparse) -> None:
        size, diagonal = matrix.shape[0], np.abs(matrix.diagonal())
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        lower = sparse.csc_array(sparse.tril(matrix) * self._scale * self._scale[:, None])
        given = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), lower.data
        shift, room, self._starts = 0.0, 4 * lower.nnz + size, np.zeros(size + 1, np.int64)
        while True:
            self._rows, self._values = np.empty(room, np.int64), np.empty(room)
            work = np.zeros(size), np.full((5, size), -1)
            outcome = _factorise(*given, shift, DROP, self._starts, self._rows, self._values, *work)
            if outcome == DONE:
                break
            room, shift = (2 * room, shift) if outcome == FULL else (room, max(4 * shift, FIRST_SHIFT))
            if not math.isfinite(shift):
                raise FloatingPointError("the matrix is not finite")

    def solve(self, rhs: Floats) -> Floats:
        x = rhs * self._scale
        _substitute(self._starts, self._rows, self._values, x)
        return x * self._scale

    def product(self) -> Sparse:
        """LL', which stands for the matrix."""
        used, size = self._starts[-1], len(self._scale)
        factor = sparse.csc_array((self._values[:used], self._rows[:used], self._starts), (size, size))
        factor = sparse.diags_array(1 / self._scale) @ factor
        return factor @ factor.T


@kernel
def _factorise(
    given_starts: Ints,
    given_rows: Ints,
    given: Floats,
    shift: float,
    drop: float,
    starts: Ints,
    rows: Ints,
    values: Floats,
    column: Floats,
    links: Ints,
) -> int:
    """Column by column. Each earlier column waits in the list of the next row in which it has an entry."""
    first, following, cursor, seen, listed = links[0], links[1], links[2], links[3], links[4]
    for j in range(len(column)):
        count, seen[j], column[j] = 0, j, shift
        for at in range(given_starts[j], given_starts[j + 1]):
            if seen[given_rows[at]] != j:
                seen[given_rows[at]], column[given_rows[at]], listed[count] = j, 0.0, given_rows[at]
                count += 1
            column[given_rows[at]] += given[at]
        k = first[j]
        while k >= 0:
            for at in range(cursor[k], starts[k + 1]):
                if seen[rows[at]] != j:
                    seen[rows[at]], column[rows[at]], listed[count] = j, 0.0, rows[at]
                    count += 1
                column[rows[at]] -= values[at] * values[cursor[k]]
            cursor[k] += 1
            after = following[k]
            if cursor[k] < starts[k + 1]:
                following[k], first[rows[cursor[k]]] = first[rows[cursor[k]]], k
            k = after
        if not column[j] > 1e-14:
            return INDEFINITE
        if starts[j] + count >= len(rows):
            return FULL
        pivot, used = math.sqrt(column[j]), starts[j] + 1
        rows[starts[j]], values[starts[j]] = j, pivot
        for row in listed[:count]:
            if abs(column[row]) >= drop * pivot:
                at = used  # sorted by insertion
                while rows[at - 1] > row:
                    rows[at], values[at] = rows[at - 1], values[at - 1]
                    at -= 1
                rows[at], values[at] = row, column[row] / pivot
                used += 1
        starts[j + 1], cursor[j] = used, starts[j] + 1
        if cursor[j] < used:
            following[j], first[rows[cursor[j]]] = first[rows[cursor[j]]], j
    return DONE


@kernel
def _substitute(starts: Ints, rows: Ints, values: Floats, x: Floats) -> None:
    for j in range(len(x)):
        x[j] /= values[starts[j]]
        for at in range(starts[j] + 1, starts[j + 1]):
            x[rows[at]] -= values[at] * x[j]
    for j in range(len(x) - 1, -1, -1):
        for at in range(starts[j] + 1, starts[j + 1]):
            x[j] -= values[at] * x[rows[at]]
        x[j] /= values[starts[j]]
