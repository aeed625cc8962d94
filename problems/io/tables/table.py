"""A table of scenarios, one per row, whatever it was read from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import InputError, errors_at, listed
from scenarist.problems.io.tables.number_format import NumberFormat
from scenarist.problems.uncertainty.distributions import LARGEST_PROBABILITY_ERROR, normalised_probabilities
from scenarist.problems.uncertainty.headers import (
    LABEL_HEADERS,
    POSSIBLE_PROBABILITY_HEADERS,
    PROBABILITY_HEADERS,
    columns_of,
    normalised_header,
)

Cells: TypeAlias = Floats | Sequence[str]  # numbers, with NaN for an empty cell, or text
RowName: TypeAlias = Callable[[int], object]  # gives what a message calls the row at a position

_LABELS_OF_TOTALS = ("total", "totals", "sum", "grandtotal")
_MAX_HEADERS_SHOWN = 12


class Column(NamedTuple):
    """One column of a table.

    A column that is `in_index` identifies the rows: it is a level of a frame's index, or a partition of a
    dataset. It can be asked for by name, but is never taken by position or reported as unused.
    """

    header: str
    cells: Cells
    in_index: bool = False


class ScenarioTable:
    """A table with a row per scenario, as `read_scenarios` returns it.

    `table["demand"]` is an array whose first axis is the scenario. It comes from the column `demand`, or from
    the columns `demand[0]`, `demand[1]`, …. Such a named scalar or array is called a quantity.

    Attributes:
        columns: the headers.
        probabilities: the scenarios' probabilities, or None if no column holds them.
        labels: the scenarios' names, or None if no column holds them.
        source: what messages call the table, such as its path.
    """

    def __init__(
        self,
        source: str,
        columns: Sequence[Column],
        *,
        row_name: RowName,
        quantity_names: Sequence[str] = (),
        default_decimal_mark: str = ".",
    ) -> None:
        """Find the labels and the probabilities among the columns.

        `quantity_names` are those that will be asked for, if they are known. A column with such a name is
        data, even if it is called `weight` or `id`.
        """
        if not columns or not len(columns[0].cells):
            raise InputError(f"{source}: has no scenarios")
        self.source = source
        self.columns = tuple(column.header for column in columns)
        self._columns = columns
        self._row_name = row_name
        self._quantity_names = tuple(quantity_names)
        self._default_decimal_mark = default_decimal_mark

        keys = self._unclaimed_header_keys()
        # A blank header marks labels only in the first column.
        label_columns = {j for j, key in keys.items() if key in LABEL_HEADERS and (key != "" or j == 0)}
        text_columns = (
            column.cells
            for j, column in enumerate(columns)
            if j not in label_columns and not isinstance(column.cells, np.ndarray)
        )
        self._number_format = NumberFormat.infer(text_columns, default_decimal_mark)
        self.labels = self._read_labels(max(label_columns)) if label_columns else None
        probability_column = self._find_probability_column(keys)
        self.probabilities = (
            None if probability_column is None else self._read_probabilities(probability_column)
        )

        self._data_columns = [
            j
            for j, column in enumerate(columns)
            if not (column.in_index or j in label_columns or j == probability_column)
        ]
        self._used_columns: set[int] = set()  # those that a quantity has been read from

    def __len__(self) -> int:
        return len(self._columns[0].cells)

    def __getitem__(self, name: str) -> Floats:
        values = self.find_quantity(name, None)
        if values is None:
            raise InputError(f"{self.source}: has no column for {name}; it has {_quoted(self.columns)}")
        return values

    def __repr__(self) -> str:
        return f"<ScenarioTable {self.source}: {len(self)} scenarios of {_quoted(self.columns)}>"

    def with_quantity_names(self, names: Sequence[str]) -> "ScenarioTable":
        """Return a table of the same cells, read anew in the knowledge that these will be asked for."""
        return ScenarioTable(
            self.source,
            self._columns,
            row_name=self._row_name,
            quantity_names=names,
            default_decimal_mark=self._default_decimal_mark,
        )

    def find_quantity(self, name: str, shape: tuple[int, ...] | None) -> Floats | None:
        """Return a quantity's values by scenario, or None if no column is named for it.

        `shape` is that of one scenario's value. If it is None, the headers decide it.
        """
        other_names = [other for other in self._quantity_names if other != name]
        with errors_at(self.source):
            column_of_entry = columns_of(self.columns, name, shape, other_names)
        return None if column_of_entry is None else self._take(column_of_entry)

    def sole_quantity(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return the table's one quantity: by its name, or else from all the data columns in order."""
        values = self.find_quantity(name, shape)
        if values is not None:
            return values
        size = np.prod(shape, dtype=int)
        if len(self._data_columns) != size:
            raise InputError(
                f"{self.source}: no column is named for {name}, which has {size} entries; "
                f"the columns are {_quoted(self.columns)}"
            )
        return self._take(np.reshape(self._data_columns, shape))

    def describe_unused_columns(self) -> str:
        """Return the headers of the data columns that have not been read, as text for a warning."""
        return _quoted([self.columns[j] for j in self._data_columns if j not in self._used_columns])

    def _take(self, column_of_entry: Ints) -> Floats:
        """Return the array that has a given column for each entry, and mark those columns as used."""
        indices = column_of_entry.ravel().tolist()
        self._used_columns.update(indices)
        values = np.array([self._numbers(j) for j in indices])
        return values.T.reshape(len(self), *column_of_entry.shape)

    def _numbers(self, j: int) -> Floats:
        """Return column j as finite numbers, or raise an error that names its first bad cell."""
        cells = self._columns[j].cells
        if not isinstance(cells, np.ndarray):
            return self._number_format.parse_column(cells, place_of=lambda i: self._place(i, j))
        bad_rows = np.flatnonzero(~np.isfinite(cells))
        if bad_rows.size:
            i = int(bad_rows[0])
            fault = "empty" if np.isnan(cells[i]) else "infinite"
            raise InputError(f"{self._place(i, j)}: the cell is {fault}")
        return cells

    def _place(self, i: int, j: int) -> str:
        """Return what a message calls the cell in row i and column j."""
        return f"{self.source}: row {self._row_name(i)}, column {self.columns[j]!r}"

    def _unclaimed_header_keys(self) -> dict[int, str]:
        """Return the normalised header of each column that could hold labels or probabilities."""
        if len(self.columns) == 1:  # a lone column holds data, whatever its header
            return {}
        claimed = {normalised_header(name) for name in self._quantity_names}
        keys = map(normalised_header, self.columns)
        return {j: key for j, key in enumerate(keys) if key not in claimed}

    def _read_labels(self, j: int) -> tuple[str, ...]:
        cells = self._columns[j].cells
        if isinstance(cells, np.ndarray):
            return tuple(f"{number:.15g}" for number in cells.tolist())
        if normalised_header(cells[-1]) in _LABELS_OF_TOTALS:
            raise InputError(f"{self._place(len(self) - 1, j)}: a row of totals is no scenario; remove it")
        return tuple(cell.removeprefix("'") for cell in cells)  # which writing adds, to keep a name as text

    def _find_probability_column(self, keys: dict[int, str]) -> int | None:
        """Return the column named `probability`, or else one such as `weight` that sums to one, or None."""
        found = [j for j, key in keys.items() if key in PROBABILITY_HEADERS]
        if not found:
            found = [
                j for j, key in keys.items() if key in POSSIBLE_PROBABILITY_HEADERS and self._sums_to_one(j)
            ]
        if len(found) > 1:
            headers = [self.columns[j] for j in found]
            raise InputError(f"{self.source}: {_quoted(headers)} are all probabilities")
        return found[0] if found else None

    def _sums_to_one(self, j: int) -> bool:
        try:
            return bool(abs(self._numbers(j).sum() - 1) <= LARGEST_PROBABILITY_ERROR)
        except InputError:
            return False  # it does not hold numbers, so it is a column like any other

    def _read_probabilities(self, j: int) -> Floats:
        weights = self._numbers(j).copy()
        negative_rows = np.flatnonzero(weights < 0)
        if negative_rows.size:
            raise InputError(f"{self._place(int(negative_rows[0]), j)}: a probability cannot be negative")
        return normalised_probabilities(
            f"{self.source}: the probabilities in column {self.columns[j]!r}", weights, len(self)
        )


def _quoted(headers: Sequence[str]) -> str:
    """Return the first few headers in quotes, for a message."""
    return listed([repr(header) for header in headers], _MAX_HEADERS_SHOWN)
