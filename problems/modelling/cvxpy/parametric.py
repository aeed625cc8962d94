"""One scenario's QP, with data that are affine in ξ."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse


class Entries(NamedTuple):
    """Terms of a matrix's entries: weight × ξ[coordinate], or the weight alone where that is −1."""

    rows: Ints
    columns: Ints
    weights: Floats
    coordinates: Ints

    @classmethod
    def none(cls) -> "Entries":
        return cls.of([], [], [])

    @classmethod
    def of(cls, rows: Any, columns: Any, weights: Any, coordinates: Any = -1) -> "Entries":
        i, j, w, k = np.broadcast_arrays(rows, columns, weights, coordinates)
        return cls(i.astype(np.int64), j.astype(np.int64), w.astype(np.float64), k.astype(np.int64))

    @property
    def random(self) -> Flags:
        return self.coordinates >= 0

    def where(self, kept: Flags) -> "Entries":
        return Entries.of(*(part[kept] for part in self))

    def joined(self, *others: "Entries") -> "Entries":
        return Entries(*map(np.concatenate, zip(self, *others, strict=True)))

    def matrix(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
        """Of fixed terms, renumbered."""
        return sparse.csc_array((self.weights, (rows[self.rows], columns[self.columns])), shape)


@dataclass(frozen=True)
class ParametricQP:
    """min ½v'Pv + q'(v, 1)  subject to  A(v, 1) = 0 in the rows marked `equal`, and ≥ 0 in the others."""

    A: Entries
    q: Entries  # one column
    P: Entries
    equal: Flags
    n: int
    row_names: list[str]
