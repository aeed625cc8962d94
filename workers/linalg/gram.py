"""The product A' diag(w) A of one matrix with many different weights, as interior-point methods need it."""

import numpy as np
from scipy.linalg import blas

from scenarist.problems.core.arrays import Floats

MAX_SHORT_ROW = 3  # entries; such a row is a bound, or little more
MIN_COLUMNS = 48  # with fewer, BLAS multiplies the zeros sooner than they are found


class WeightedGram:
    """Forms the product by BLAS, but without the short rows, or the columns that the others leave empty."""

    def __init__(self, matrix: Floats) -> None:
        self._n = matrix.shape[1]
        is_nonzero = matrix != 0
        is_short = is_nonzero.sum(axis=1) <= MAX_SHORT_ROW
        if self._n < MIN_COLUMNS:
            is_short[:] = False
        self._long_rows = np.flatnonzero(~is_short)
        self._columns = np.flatnonzero(is_nonzero[self._long_rows].any(axis=0))
        self._block = matrix[self._long_rows].take(self._columns, axis=1)
        self._scaled_block = np.empty_like(self._block)

        # Each pair of entries in a short row adds one term. A row's entries are listed one after another.
        rows, columns = np.nonzero(is_nonzero & is_short[:, None])
        left = np.repeat(np.arange(len(rows)), MAX_SHORT_ROW)
        right = left + np.tile(np.arange(MAX_SHORT_ROW), len(rows))
        is_pair = np.append(rows, np.full(MAX_SHORT_ROW, -1))[right] == rows[left]
        left, right = left[is_pair], right[is_pair]
        self._pair_rows = rows[left]
        self._pair_places = (columns[left], columns[right])
        self._pair_products = matrix[rows[left], columns[left]] * matrix[rows[left], columns[right]]

    def upper_triangle(self, weights: Floats) -> Floats:
        """Return the upper triangle of the product, for weights that are not negative."""
        np.multiply(self._block, np.sqrt(weights[self._long_rows])[:, None], out=self._scaled_block)
        if len(self._columns) == self._n:
            product: Floats = blas.dsyrk(1.0, self._scaled_block.T)
        else:
            product = np.zeros((self._n, self._n), order="F")
            if len(self._columns):
                product[np.ix_(self._columns, self._columns)] = blas.dsyrk(1.0, self._scaled_block.T)
        if len(self._pair_rows):
            np.add.at(product, self._pair_places, weights[self._pair_rows] * self._pair_products)
        return product
