"""A table of scenarios, one per row, whatever it was read from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import InputError, errors_at, listed
from scenarist.problems.io.tables.cells import Notation
from scenarist.problems.uncertainty import headers as naming
from scenarist.problems.uncertainty.distributions import LARGEST_PROBABILITY_ERROR, normalised

Column = Floats | Sequence[str]  # numbers, with NaN for an empty cell, or text
_TOTALS = ("total", "totals", "sum", "grandtotal")


class ScenarioTable:
    """`table["demand"]` is an array, scenario first, from the column `demand` or `demand[0]`, `demand[1]`, ….

    `probabilities` and `labels` are None if the table has no such column.
    """

    def __init__(
        self,
        source: str,
        headers: Sequence[str],
        columns: Sequence[Column],
        row_name: Callable[[int], Any],
        usual_mark: str = ".",
        names: Sequence[str] = (),
        index: Sequence[int] = (),
    ) -> None:
        """`names` are the quantities that will be asked for, if known. The columns in `index` identify the
        rows: they can be asked for by name, but are never taken by position or missed if unused."""
        self.columns, self._source, self._cells, self._row_name = tuple(headers), source, columns, row_name
        self._names, self._usual_mark, self._index = tuple(names), usual_mark, tuple(index)
        if not columns or not len(columns[0]):
            raise InputError(f"{source}: has no scenarios")
        keys = [naming.key(header) for header in headers]
        claimed = {naming.key(name) for name in names}
        free = [j for j, key in enumerate(keys) if key not in claimed]
        if len(keys) == 1:  # a lone column holds data, whatever its header
            free = []
        self._used = {j for j in free if keys[j] in naming.LABEL and (keys[j] or j == 0)}
        texts = (
            cells
            for j, cells in enumerate(columns)
            if j not in self._used and not isinstance(cells, np.ndarray)
        )
        self._notation = Notation.of(texts, usual_mark)
        self.labels = self._labels(max(self._used)) if self._used else None
        self.probabilities = self._probabilities(
            [j for j in free if keys[j] in naming.PROBABILITY],
            [j for j in free if keys[j] in naming.PERHAPS_PROBABILITY],
        )
        self._used.update(index)
        self._special = set(self._used)

    def __len__(self) -> int:
        return len(self._cells[0])

    def __getitem__(self, name: str) -> Floats:
        if (values := self._quantity(name, None)) is None:
            raise InputError(f"{self._source}: has no column for {name}; it has {self._listed(self.columns)}")
        return values

    def __repr__(self) -> str:
        return f"<ScenarioTable {self._source}: {len(self)} scenarios of {self._listed(self.columns)}>"

    def _for(self, names: Sequence[str]) -> "ScenarioTable":
        return ScenarioTable(
            self._source, self.columns, self._cells, self._row_name, self._usual_mark, names, self._index
        )

    def _quantity(self, name: str, shape: tuple[int, ...] | None) -> Floats | None:
        with errors_at(self._source):
            index = naming.columns_of(self.columns, name, shape, [own for own in self._names if own != name])
        return None if index is None else self._stacked(index)

    def _only_quantity(self, name: str, shape: tuple[int, ...]) -> Floats:
        """For a table that holds one quantity: by name, or else all its other columns in order."""
        if (values := self._quantity(name, shape)) is not None:
            return values
        plain = [j for j in range(len(self.columns)) if j not in self._special]
        if len(plain) != np.prod(shape):
            raise InputError(
                f"{self._source}: no column is named for {name}, which has {np.prod(shape, dtype=int)} "
                f"entries; the columns are {self._listed(self.columns)}"
            )
        return self._stacked(np.reshape(plain, shape))

    def _unused(self) -> str:
        return self._listed([header for j, header in enumerate(self.columns) if j not in self._used])

    def _stacked(self, index: Ints) -> Floats:
        self._used.update(index.ravel().tolist())
        rows = np.array([self._numbers(j) for j in index.ravel().tolist()])
        return rows.T.reshape(len(self), *index.shape)

    def _numbers(self, j: int) -> Floats:
        if not isinstance(cells := self._cells[j], np.ndarray):
            return self._notation.numbers(cells, lambda i: self._place(i, j))
        for i in np.flatnonzero(~np.isfinite(cells))[:1].tolist():
            raise InputError(
                f"{self._place(i, j)}: the cell is {'empty' if np.isnan(cells[i]) else 'infinite'}"
            )
        return cells

    def _place(self, i: int, j: int) -> str:
        return f"{self._source}: row {self._row_name(i)}, column {self.columns[j]!r}"

    def _labels(self, j: int) -> tuple[str, ...]:
        cells = self._cells[j]
        if isinstance(cells, np.ndarray):
            return tuple(f"{number:.15g}" for number in cells.tolist())
        if naming.key(cells[-1]) in _TOTALS:
            raise InputError(f"{self._place(len(self) - 1, j)}: a row of totals is no scenario; remove it")
        return tuple(cell.removeprefix("'") for cell in cells)

    def _probabilities(self, sure: list[int], possible: list[int]) -> Floats | None:
        for j in [] if sure else possible:
            try:
                sure += [j] * bool(abs(self._numbers(j).sum() - 1) <= LARGEST_PROBABILITY_ERROR)
            except InputError:
                continue  # then it is a column like any other
        if len(sure) > 1:
            raise InputError(
                f"{self._source}: {self._listed([self.columns[j] for j in sure])} are all probabilities"
            )
        if not sure:
            return None
        weights = self._stacked(np.array(sure[0]))
        for i in np.flatnonzero(weights < 0)[:1].tolist():
            raise InputError(f"{self._place(i, sure[0])}: a probability cannot be negative")
        return normalised(
            f"{self._source}: the probabilities in column {self.columns[sure[0]]!r}", weights, len(self)
        )

    @staticmethod
    def _listed(headers: Sequence[str], most: int = 12) -> str:
        return listed([repr(header) for header in headers], most)
