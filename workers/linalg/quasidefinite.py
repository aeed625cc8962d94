"""LDL' factors and Schur complements of many quasi-definite matrices that share one pattern.

A quasi-definite matrix [[H, A'], [A, −G]], with H and G positive definite, can be factorised in any order
with 1 × 1 pivots whose signs are known beforehand (Vanderbei, 1995). So all the matrices take the same steps,
and a pack of them is factorised at once in SIMD lanes. See `bordered` for the border and the dense columns.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import kernel
from scenarist.workers.linalg.bordered import FactorPattern, Indices
from scenarist.workers.linalg.lanes import LANES, Packed, lanes, maximum, minimum, total


class LowerTriangle(NamedTuple):
    """The matrices' entries below the diagonal, by columns, in the order of elimination."""

    column_starts: Indices
    rows: Indices
    constants: Floats  # the value of an entry that is the same in all the matrices
    value_rows: Ints  # the row of the packed values that holds any other entry; −1 for a constant
    pivot_signs: Floats  # ±1 for each column


class SchurTerms(NamedTuple):
    """A weighted sum of Schur complements: a sparse matrix, plus PP', minus NN'."""

    sparse_values: Floats  # in the pattern of `FactorPattern.schur_rows`
    positive: Floats  # P, with a row for each row of the border
    negative: Floats  # N

    def dense_part(self) -> Floats:
        """Return PP' − NN'."""
        dense = self.positive @ self.positive.T
        if self.negative.size:
            dense -= self.negative @ self.negative.T
        return dense


class QuasidefiniteLdl:
    """The factors of some packs of bordered matrices, each of which has a weight in the sums."""

    def __init__(
        self, pattern: FactorPattern, matrix: LowerTriangle, values: Packed, weights: Packed
    ) -> None:
        """`values` holds the entries that differ between the matrices, and `weights` has length one."""
        self._pattern = pattern
        self._matrix = matrix
        self._values = values
        self._weights = weights
        self._factor = np.empty((len(weights), len(pattern.rows), LANES))
        self._pivots = np.empty((len(weights), pattern.size, LANES))

    def factorise(self, diagonal: Packed, least_pivot: float, scratch: Packed) -> SchurTerms:
        """Factorise the matrices with these diagonals, and return the sum of their Schur complements.

        Whatever rounding does to a pivot, it keeps its sign, and a size of at least `least_pivot`
        or its diagonal entry.
        `scratch` is as long as the bordered matrix.
        """
        pattern = self._pattern
        sparse_values = np.zeros(len(pattern.schur_rows))
        _factorise(
            pattern,
            self._matrix,
            self._values,
            diagonal,
            least_pivot,
            self._weights,
            scratch[0],
            self._factor,
            self._pivots,
            sparse_values,
        )
        # The complement has −dⱼ, so the columns with negative pivots add to it.
        has_negative_pivot = self._matrix.pivot_signs[pattern.dense_columns] < 0
        return SchurTerms(
            sparse_values,
            positive=self._scaled_border(pattern.dense_columns[has_negative_pivot]),
            negative=self._scaled_border(pattern.dense_columns[~has_negative_pivot]),
        )

    def forward(self, rhs: Packed) -> Floats:
        """Begin to solve for a right-hand side b, in place, and return the weighted sum of −B'K⁻¹b."""
        reduced = np.zeros(self._pattern.border)
        _forward(self._pattern, self._factor, self._weights, rhs, reduced)
        return reduced

    def backward(self, rhs: Packed, border_solution: Floats) -> None:
        """Finish the solve that `forward` began, given the border's unknowns x. It leaves K⁻¹(b − Bx)."""
        _backward(self._pattern, self._factor, self._pivots, border_solution, rhs)

    def _scaled_border(self, columns: Indices) -> Floats:
        """Return the border's part of these columns of every matrix's L, each times √(weight × |pivot|)."""
        packs = len(self._weights)
        border = self._pattern.border
        scaled = np.zeros((border, packs * len(columns), LANES))
        if len(columns):
            scales = np.sqrt(self._weights * np.abs(self._pivots.take(columns, axis=1)))
            _gather_border(self._pattern, self._factor, columns, scales, scaled)
        return scaled.reshape(border, packs * len(columns) * LANES)


@kernel
def _factorise(
    pattern: FactorPattern,
    matrix: LowerTriangle,
    values: Packed,
    diagonals: Packed,
    least_pivot: float,
    weights: Packed,
    scratch: Floats,
    factors: Packed,
    pivots: Packed,
    schur: Floats,
) -> None:
    """Compute L and d column by column (left-looking), and add the short columns' terms to `schur`."""
    size, starts, rows = pattern.size, pattern.column_starts, pattern.rows
    column = lanes(scratch)  # the column that is being formed; zero elsewhere
    for i in range(size + pattern.border):
        column[i] = 0.0
    for pack in range(len(factors)):
        L, d = lanes(factors[pack]), lanes(pivots[pack])
        value, diagonal = lanes(values[pack]), lanes(diagonals[pack])
        for j in range(size):
            for entry in range(matrix.column_starts[j], matrix.column_starts[j + 1]):
                if matrix.value_rows[entry] < 0:
                    column[matrix.rows[entry]] = matrix.constants[entry]
                else:
                    column[matrix.rows[entry]] = value[matrix.value_rows[entry]]
            pivot = diagonal[j]
            for entry in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
                k, jk = pattern.row_columns[entry], pattern.row_entries[entry]
                multiple = L[jk] * d[k]
                pivot -= L[jk] * multiple
                for ik in range(jk + np.uint32(1), starts[k + 1]):
                    column[rows[ik]] -= L[ik] * multiple
            d[j] = matrix.pivot_signs[j] * maximum(abs(pivot), minimum(abs(diagonal[j]), least_pivot))
            inverse = 1.0 / d[j]
            for ij in range(starts[j], starts[j + 1]):
                L[ij] = column[rows[ij]] * inverse
                column[rows[ij]] = 0.0

        weight = lanes(weights[pack])[0]
        for j in range(pattern.border):
            for entry in range(pattern.row_starts[size + j], pattern.row_starts[size + j + 1]):
                k, jk = pattern.row_columns[entry], pattern.row_entries[entry]
                multiple = L[jk] * d[k]
                for ik in range(jk, starts[k + 1]):
                    column[rows[ik]] -= L[ik] * multiple
            for entry in range(pattern.schur_starts[j], pattern.schur_starts[j + 1]):
                i = size + pattern.schur_rows[entry]
                schur[entry] += total(weight * column[i])
                column[i] = 0.0


@kernel
def _gather_border(
    pattern: FactorPattern, factors: Packed, columns: Indices, scales: Packed, out: Floats
) -> None:
    """Copy the border's entries in some columns of L, times their scales, into the zero array `out`."""
    for pack in range(len(factors)):
        L, scale = lanes(factors[pack]), lanes(scales[pack])
        for number in range(len(columns)):
            j = columns[number]
            for ij in range(pattern.column_starts[j], pattern.column_starts[j + 1]):
                i = pattern.rows[ij] - pattern.size
                if i >= 0:
                    lanes(out[i])[pack * len(columns) + number] = L[ij] * scale[number]


@kernel
def _forward(pattern: FactorPattern, factors: Packed, weights: Packed, rhs: Packed, reduced: Floats) -> None:
    """Replace (b, 0) by L⁻¹(b, 0), and add the weighted sum of its border's part to `reduced`."""
    size, starts, rows = pattern.size, pattern.column_starts, pattern.rows
    for pack in range(len(factors)):
        L, b = lanes(factors[pack]), lanes(rhs[pack])
        for i in range(pattern.border):
            b[size + i] = 0.0
        for j in range(size):
            known = b[j]
            for ij in range(starts[j], starts[j + 1]):
                b[rows[ij]] -= L[ij] * known
        weight = lanes(weights[pack])[0]
        for i in range(pattern.border):
            reduced[i] += total(weight * b[size + i])


@kernel
def _backward(pattern: FactorPattern, factors: Packed, pivots: Packed, x: Floats, rhs: Packed) -> None:
    """Solve DL'u = b in place, with the border's part of u fixed at x."""
    size, starts, rows = pattern.size, pattern.column_starts, pattern.rows
    for pack in range(len(factors)):
        L, d, u = lanes(factors[pack]), lanes(pivots[pack]), lanes(rhs[pack])
        for i in range(pattern.border):
            u[size + i] = x[i]
        for j in range(size - 1, -1, -1):
            unknown = u[j] / d[j]
            for ij in range(starts[j], starts[j + 1]):
                unknown -= L[ij] * u[rows[ij]]
            u[j] = unknown
