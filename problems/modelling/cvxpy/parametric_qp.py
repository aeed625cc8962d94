"""One scenario's QP, with data that are affine in the scenario vector ξ."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse
from scenarist.problems.uncertainty.affine import CONSTANT


class MatrixTerms(NamedTuple):
    """A matrix that is affine in ξ, as a list of terms. A vector is a matrix with one column.

    A term adds weight × ξ[coordinate] to its entry, or the weight alone where the coordinate is CONSTANT.
    """

    rows: Ints
    columns: Ints
    weights: Floats
    coordinates: Ints

    @classmethod
    def empty(cls) -> "MatrixTerms":
        """Return the terms of a zero matrix."""
        return cls.of([], [], [])

    @classmethod
    def of(
        cls, rows: ArrayLike, columns: ArrayLike, weights: ArrayLike, coordinates: ArrayLike = CONSTANT
    ) -> "MatrixTerms":
        """Return the terms with these parts, any of which may be one number for all of them."""
        rows, columns, weights, coordinates = np.broadcast_arrays(rows, columns, weights, coordinates)
        return cls(
            rows.astype(np.int64),
            columns.astype(np.int64),
            weights.astype(np.float64),
            coordinates.astype(np.int64),
        )

    @property
    def random(self) -> Flags:
        """Which terms depend on ξ."""
        return self.coordinates > CONSTANT

    def where(self, kept: Flags) -> "MatrixTerms":
        """Return the terms that are marked in `kept`."""
        return MatrixTerms.of(self.rows[kept], self.columns[kept], self.weights[kept], self.coordinates[kept])

    def plus(self, *others: "MatrixTerms") -> "MatrixTerms":
        """Return these terms followed by the others, which is the sum of the matrices."""
        return MatrixTerms(*map(np.concatenate, zip(self, *others, strict=True)))

    def symmetrised(self) -> "MatrixTerms":
        """Return the terms of (M + M')/2, where M is this matrix."""
        half = self._replace(weights=self.weights / 2)
        return half.plus(half._replace(rows=half.columns, columns=half.rows))

    def renumbered_matrix(self, new_rows: Ints, new_columns: Ints, shape: tuple[int, int]) -> Sparse:
        """Return the matrix of terms that are not random, with (i, j) at (new_rows[i], new_columns[j])."""
        return sparse.csc_array((self.weights, (new_rows[self.rows], new_columns[self.columns])), shape)


@dataclass(frozen=True)
class ParametricQP:
    """A QP in n variables v, whose data are affine in ξ:

    min ½v'Pv + q'(v, 1)  subject to  A(v, 1) = 0 in the equality rows, and A(v, 1) ≥ 0 in the others.

    So column n of A holds the rows' offsets, and row n of q holds the objective's constant.
    """

    A: MatrixTerms
    q: MatrixTerms
    P: MatrixTerms
    is_equality: Flags
    n: int
    row_names: list[str]

    @property
    def m(self) -> int:
        """The number of rows."""
        return len(self.is_equality)

    @cached_property
    def coefficients(self) -> MatrixTerms:
        """The terms of A that multiply a variable."""
        return self.A.where(self.A.columns < self.n)

    @cached_property
    def fixed_offsets(self) -> Floats:
        """The part of each row's offset that does not depend on ξ."""
        terms = self.A.where((self.A.columns == self.n) & ~self.A.random)
        return np.bincount(terms.rows, terms.weights, minlength=self.m).astype(np.float64)

    @cached_property
    def random_offsets(self) -> MatrixTerms:
        """The terms of the rows' offsets that depend on ξ."""
        return self.A.where((self.A.columns == self.n) & self.A.random)

    @cached_property
    def costs(self) -> MatrixTerms:
        """The terms of q that multiply a variable."""
        return self.q.where(self.q.rows < self.n)

    @cached_property
    def constant(self) -> MatrixTerms:
        """The terms of the objective's constant."""
        return self.q.where(self.q.rows == self.n)
