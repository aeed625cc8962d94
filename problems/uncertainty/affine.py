"""Vectors and matrices whose entries are affine in the scenario vector ξ.

A problem's data consist of named fields, such as the cost vector "d" and the recourse matrix "W".
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.uncertainty.scenarios import Scenarios

CONSTANT = -1  # stands in for the coordinate of a term that does not depend on ξ
TYPICAL_SCENARIOS = 16  # over which the typical size of a random entry is measured


class Pattern(NamedTuple):
    """The sparsity pattern of a field, listed column by column. A vector is one full column."""

    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.rows, self.columns, self.shape)


@dataclass(frozen=True, eq=False)
class AffineData:
    """Fields whose entries are affine in ξ.

    The entries of all the fields form one flat vector, in the order of `patterns`. In the scenario ξ that
    vector equals `base`, with `loading @ ξ` added at `positions`.
    """

    patterns: dict[str, Pattern]
    base: Floats
    positions: Ints  # of the random entries in the flat vector, in increasing order
    loading: Sparse  # random entries × coordinates of ξ, in CSR format

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each field's part of the flat vector."""
        spans = {}
        start = 0
        for field, pattern in self.patterns.items():
            spans[field] = slice(start, start + len(pattern.rows))
            start += len(pattern.rows)
        return spans

    @cached_property
    def random_spans(self) -> dict[str, slice]:
        """Each field's part of `positions`."""
        return {
            field: slice(*np.searchsorted(self.positions, [span.start, span.stop]).tolist())
            for field, span in self.spans.items()
        }

    @cached_property
    def value_rows(self) -> Ints:
        """For each entry of the flat vector, its row in the values from `realise`, or −1 if it is fixed."""
        rows = np.full(len(self.base), -1)
        rows[self.positions] = np.arange(len(self.positions))
        return rows

    def random_entries(self, field: str) -> Ints:
        """Return the indices of a field's random entries, counted from the start of that field."""
        return self.positions[self.random_spans[field]] - int(self.spans[field].start)

    def is_random(self, *fields: str) -> bool:
        """Return whether any of these fields has a random entry."""
        return any(self.random_spans[field].stop > self.random_spans[field].start for field in fields)

    def realise(self, xi: Floats) -> Floats:
        """Return the values of the random entries (entries × scenarios), given a column of ξ per scenario."""
        values: Floats = self.loading @ xi
        values += self.base[self.positions, None]
        return values

    def field(self, field: str, values: Floats) -> Floats:
        """Return all of a field's entries (entries × scenarios), given the `values` from `realise`."""
        entries = np.repeat(self.base[self.spans[field], None], values.shape[1], axis=1)
        entries[self.random_entries(field)] = values[self.random_spans[field]]
        return entries

    def flat_vector(self, values: Floats) -> Floats:
        """Return the flat vector of one scenario, given its column of the values from `realise`."""
        data = self.base.copy()
        data[self.positions] = values
        return data

    def matrix(self, field: str, data: Floats) -> Sparse:
        """Return a field as a matrix in CSC format, given the flat vector of one scenario."""
        rows, columns, shape = self.patterns[field]
        column_starts = np.searchsorted(columns, np.arange(shape[1] + 1))
        return sparse.csc_array((data[self.spans[field]].copy(), rows.copy(), column_starts), shape=shape)

    def terms(self, field: str) -> tuple[Ints, Ints, Floats, Ints]:
        """Return the rows, columns, weights and coordinates of a field's terms, for `AffineBuilder.add`."""
        rows, columns, _ = self.patterns[field]
        loading = self.loading[self.random_spans[field]].tocoo()
        entries = np.append(np.arange(len(rows)), self.random_entries(field)[loading.row])
        weights = np.append(self.base[self.spans[field]], loading.data)
        coordinates = np.append(np.full(len(rows), CONSTANT), loading.col)
        return rows[entries], columns[entries], weights, coordinates

    def typical_magnitudes(self, scenarios: Scenarios) -> Floats:
        """Return the flat vector with each random entry at its mean magnitude over a few scenarios.

        An infinite value counts as zero.
        """
        magnitudes = np.abs(self.realise(scenarios.representative_values(TYPICAL_SCENARIOS)))
        return self.flat_vector(np.where(np.isfinite(magnitudes), magnitudes, 0).mean(axis=1))

    def scaled(self, factors: Floats) -> Self:
        """Return the data with each entry of the flat vector multiplied by its factor."""
        loading = self.loading.copy()
        loading.data *= np.repeat(factors[self.positions], np.diff(loading.indptr))
        return replace(self, base=self.base * factors, loading=loading)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.patterns, self.base, self.positions, self.loading)


class AffineBuilder:
    """Collects the terms of `AffineData`. Terms that are given for the same entry add up.

    The fields named in `matrices` are sparse. Every other field is a dense vector, of shape (length, 1).
    """

    def __init__(self, shapes: dict[str, tuple[int, int]], matrices: Collection[str]) -> None:
        self.shapes = shapes
        self._matrices = matrices
        # For each call to `add`: the terms' keys, coordinates and weights. A key counts column by column.
        self._terms: dict[str, list[list[NDArray[Any]]]] = defaultdict(list)

    def add(
        self,
        field: str,
        rows: ArrayLike,
        columns: ArrayLike,
        weights: ArrayLike,
        coordinates: ArrayLike = CONSTANT,
    ) -> None:
        """Add weight × ξ[coordinate] to each entry, or the weight alone where the coordinate is CONSTANT."""
        keys = np.asarray(columns, np.int64) * self.shapes[field][0] + np.asarray(rows, np.int64)
        self._terms[field].append([part.ravel() for part in np.broadcast_arrays(keys, coordinates, weights)])

    def add_flat(self, field: str, entries: Ints, weights: ArrayLike, coordinates: ArrayLike) -> None:
        """Add terms as `add` does, to entries that are numbered row by row."""
        rows, columns = np.divmod(entries, max(self.shapes[field][1], 1))
        self.add(field, rows, columns, weights, coordinates)

    def data(self, width: int) -> AffineData:
        """Return the data that the terms add up to, for a vector ξ with `width` coordinates."""
        patterns = {}
        flat_terms = []
        size = 0
        for field, shape in self.shapes.items():
            keys, coordinates, weights = self._nonzero_terms(field)
            height = shape[0]
            stored_keys = np.unique(keys) if field in self._matrices else np.arange(height)
            columns, rows = np.divmod(stored_keys, max(height, 1))
            patterns[field] = Pattern(rows, columns, shape)
            flat_terms.append((size + np.searchsorted(stored_keys, keys), coordinates, weights))
            size += len(stored_keys)

        entries, coordinates, weights = map(np.concatenate, zip(*flat_terms, strict=True))
        random = coordinates >= 0
        base = np.bincount(entries[~random], weights[~random], minlength=size).astype(np.float64)
        positions, loading_rows = np.unique(entries[random], return_inverse=True)
        loading = sparse.csr_array(
            (weights[random], (loading_rows, coordinates[random])), shape=(len(positions), width)
        )
        return AffineData(patterns, base, positions, loading)

    def _nonzero_terms(self, field: str) -> tuple[Ints, Ints, Floats]:
        """Return the keys, coordinates and weights of a field's terms whose weight is not zero."""
        no_terms = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]
        keys, coordinates, weights = map(np.concatenate, zip(no_terms, *self._terms[field], strict=True))
        nonzero = weights != 0
        return keys[nonzero], coordinates[nonzero].astype(np.int64), weights[nonzero]
