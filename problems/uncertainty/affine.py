"""Vectors and matrices whose entries are affine in the scenario vector ξ."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.uncertainty.scenarios import Scenarios, Table

TYPICAL_SCENARIOS = 16


class Pattern(NamedTuple):
    """Where a field's entries lie, column by column. A vector is one full column."""

    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.rows, self.columns, self.shape)


@dataclass(frozen=True, eq=False)
class AffineData:
    """All entries of all fields form one flat vector, in the order of `patterns`. In scenario ξ it equals
    `base`, with `loading @ ξ` added at `positions`."""

    patterns: dict[str, Pattern]
    base: Floats
    positions: Ints  # increasing
    loading: Sparse

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0] + [len(self.patterns[field].rows) for field in self.patterns]).tolist()
        return {field: slice(ends[i], ends[i + 1]) for i, field in enumerate(self.patterns)}

    @cached_property
    def random_spans(self) -> dict[str, slice]:
        """Each field's part of `positions`."""
        return {
            field: slice(*np.searchsorted(self.positions, [span.start, span.stop]).tolist())
            for field, span in self.spans.items()
        }

    def random_entries(self, field: str) -> Ints:
        """Which of the field's own entries vary."""
        return self.positions[self.random_spans[field]] - int(self.spans[field].start)

    def is_random(self, *fields: str) -> bool:
        return any(self.random_spans[field].stop > self.random_spans[field].start for field in fields)

    def realise(self, xi: Floats) -> Floats:
        """The entries at `positions`, one column per scenario."""
        values: Floats = self.loading @ xi
        values += self.base[self.positions, None]
        return values

    def field(self, field: str, values: Floats) -> Floats:
        """All of a field's entries (entries × scenarios), given what `realise` returned."""
        full = np.repeat(self.base[self.spans[field], None], values.shape[1], axis=1)
        full[self.random_entries(field)] = values[self.random_spans[field]]
        return full

    def data(self, values: Floats) -> Floats:
        """The flat vector of one scenario, given its column of `realise`."""
        data = self.base.copy()
        data[self.positions] = values
        return data

    def matrix(self, field: str, data: Floats) -> Sparse:
        rows, columns, shape = self.patterns[field]
        starts = np.searchsorted(columns, np.arange(shape[1] + 1))
        return sparse.csc_array((data[self.spans[field]].copy(), rows.copy(), starts), shape=shape)

    def terms(self, field: str) -> tuple[Ints, Ints, Floats, Ints]:
        """The field's rows, columns, weights and coordinates, as `AffineBuilder.add` takes them."""
        loading, (rows, columns, _) = self.loading[self.random_spans[field]].tocoo(), self.patterns[field]
        entries = np.append(np.arange(len(rows)), self.random_entries(field)[loading.row])
        weights = np.append(self.base[self.spans[field]], loading.data)
        return rows[entries], columns[entries], weights, np.append(np.full(len(rows), -1), loading.col)

    def typical(self, scenarios: Scenarios) -> Floats:
        """The flat vector, with each random entry at its mean finite size over a few scenarios."""
        if isinstance(scenarios, Table):
            xi = scenarios.values[:, :: max(1, scenarios.count // TYPICAL_SCENARIOS)]
        else:
            xi = scenarios.drawn(TYPICAL_SCENARIOS, 0).block(0, TYPICAL_SCENARIOS)[0]
        sizes = np.abs(self.realise(xi))
        return self.data(np.where(np.isfinite(sizes), sizes, 0).mean(axis=1))

    def scaled(self, factors: Floats) -> Self:
        """Every entry of the flat vector multiplied by its factor."""
        loading = self.loading.copy()
        loading.data *= np.repeat(factors[self.positions], np.diff(loading.indptr))
        return replace(self, base=self.base * factors, loading=loading)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.patterns, self.base, self.positions, self.loading)


class AffineBuilder:
    """Collects terms entry by entry; terms given for one entry add up. Only `matrices` are kept sparse."""

    def __init__(self, shapes: dict[str, tuple[int, int]], matrices: Collection[str]) -> None:
        self.shapes, self._matrices = shapes, matrices
        self._terms: dict[str, list[Any]] = defaultdict(list)

    def add(self, field: str, rows: Any, columns: Any, weights: Any, coordinates: Any = -1) -> None:
        """Add weight × ξ[coordinate] to each entry, or the weight alone where the coordinate is −1."""
        keys = np.asarray(columns, np.int64) * self.shapes[field][0] + np.asarray(rows, np.int64)
        self._terms[field].append([part.ravel() for part in np.broadcast_arrays(keys, coordinates, weights)])

    def add_flat(self, field: str, entries: Any, weights: Any, coordinates: Any) -> None:
        """Like `add`, for entries numbered row by row."""
        rows, columns = np.divmod(entries, max(self.shapes[field][1], 1))
        self.add(field, rows, columns, weights, coordinates)

    def data(self, width: int) -> AffineData:
        patterns, terms, size = {}, [], 0
        nothing = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]
        for field in self.shapes:
            keys, coordinates, weights = map(np.concatenate, zip(nothing, *self._terms[field], strict=True))
            keys, coordinates, weights = (part[weights != 0] for part in (keys, coordinates, weights))
            height = self.shapes[field][0]
            present = np.unique(keys) if field in self._matrices else np.arange(height)
            columns, rows = np.divmod(present, max(height, 1))
            patterns[field] = Pattern(rows, columns, self.shapes[field])
            terms.append((size + np.searchsorted(present, keys), coordinates.astype(np.int64), weights))
            size += len(present)
        entries, coordinates, weights = map(np.concatenate, zip(*terms, strict=True))
        varies = coordinates >= 0
        base = np.bincount(entries[~varies], weights[~varies], minlength=size).astype(np.float64)
        positions, slots = np.unique(entries[varies], return_inverse=True)
        loading = sparse.csr_array((weights[varies], (slots, coordinates[varies])), (len(positions), width))
        return AffineData(patterns, base, positions, loading)
