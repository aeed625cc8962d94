"""Extracts the columns of a pandas frame or an Arrow table. Lists and records take several columns.

Both libraries are optional, so their objects are typed as `Any`, and Arrow is imported only when needed.
"""

from collections.abc import Collection, Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Flags
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.tables.table import Cells, Column, RowName
from scenarist.problems.uncertainty.headers import (
    NAMED_LABEL_HEADERS,
    POSSIBLE_PROBABILITY_HEADERS,
    PROBABILITY_HEADERS,
    entry_header,
    normalised_header,
)

_INTEGER_DTYPE_KINDS = "iu"
_NUMERIC_DTYPE_KINDS = "biuf"  # booleans, integers and floats


def pandas_columns(frame: Any) -> list[Column]:
    """Return a frame's columns, preceded by the named levels of its index and by labels made from it."""
    index = frame.index
    columns: list[Column] = []
    for name, series in frame.items():
        header = " ".join(map(str, name)) if isinstance(name, tuple) else str(name).strip()
        columns += _series_columns(header, series, row_name=index.__getitem__)

    levels = _named_levels(index, taken_headers={column.header for column in columns})
    if _index_gives_labels(index, levels, columns):
        labels = Column("scenario", [str(label) for label in index], in_index=True)
        return [labels, *levels, *columns]
    return levels + columns


def _named_levels(index: Any, taken_headers: Collection[str]) -> list[Column]:
    """Return a column for each level of a pandas index that has a name, unless a column has it too."""
    levels = []
    for level, name in enumerate(index.names):
        header = str(name).strip()
        if name is not None and header not in taken_headers:
            values = index.get_level_values(level)
            levels.append(Column(header, _cells(values.to_numpy(), values.isna()), in_index=True))
    return levels


def _index_gives_labels(index: Any, levels: list[Column], columns: list[Column]) -> bool:
    """Return whether the scenarios are labelled by a pandas index.

    They are not if it holds only integers or only probabilities, or if a column already holds labels.
    """
    if index.dtype.kind in _INTEGER_DTYPE_KINDS:
        return False
    if any(normalised_header(column.header) in NAMED_LABEL_HEADERS for column in levels + columns):
        return False
    if index.nlevels == 1 and levels:
        header = normalised_header(levels[0].header)
        return header not in PROBABILITY_HEADERS + POSSIBLE_PROBABILITY_HEADERS
    return True


def _series_columns(header: str, series: Any, row_name: RowName) -> Iterator[Column]:
    """Yield a pandas series as one column, or as several if its cells are lists or records."""
    values = series.to_numpy()
    is_nested = values.dtype == object and any(
        isinstance(cell, list | tuple | np.ndarray | dict) for cell in values
    )
    if not is_nested:
        yield Column(header, _cells(values, missing=series.isna().to_numpy()))
        return

    import pyarrow

    cells = [cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in values]
    try:
        array = pyarrow.array(cells, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):
        raise InputError(f"column {header!r}: its cells are not all lists of numbers of one shape") from None
    yield from _flattened(header, array, row_name)


def arrow_columns(table: Any, partitions: Collection[str] = ()) -> list[Column]:
    """Return an Arrow table's columns. `partitions` names those that came from a dataset's folders.

    A table that was made from a pandas frame says which of its columns were the frame's index.
    """
    columns = []
    index_names = set(partitions)
    for level in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, str):
            index_names.add(level)
        elif level["name"] is not None and level["name"] not in table.column_names:
            # An evenly spaced index is stored as its ends and step, which no longer fit a filtered table.
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == table.num_rows:
                columns.append(Column(str(level["name"]), np.array(values, np.float64), in_index=True))
    for name, array in zip(table.column_names, table.columns, strict=True):
        header = "index" if name.startswith("__index_level_") else name.strip()  # pandas' unnamed index
        for column in _flattened(header, array.combine_chunks(), arrow_row_name):
            columns.append(column._replace(in_index=name in index_names))
    return columns


def arrow_row_name(row: int) -> int:
    """Return what a message calls a row of an Arrow table: its number, from 1."""
    return row + 1


def _flattened(header: str, array: Any, row_name: RowName, entry: tuple[int, ...] = ()) -> Iterator[Column]:
    """Yield an Arrow array as one column, or as one for each entry of its lists or field of its records.

    `entry` is the array's position within the lists that hold it, if any do.
    """
    import pyarrow
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        array = pyarrow.array(array.to_pylist())
    elif types.is_string_view(array.type):
        array = array.cast(pyarrow.large_string())

    if types.is_struct(array.type):
        for field, part in zip(array.type, array.flatten(), strict=True):
            yield from _flattened(f"{entry_header(header, entry)} {field.name}", part, row_name)
    elif types.is_map(array.type) or types.is_union(array.type):
        raise InputError(f"column {header!r}: cells of the type {array.type} cannot be read")
    elif types.is_nested(array.type):
        length = _common_list_length(header, array, row_name)
        items = compute.list_flatten(array)
        for i in range(length):
            part = items.take(np.arange(i, len(items), length))
            yield from _flattened(header, part, row_name, entry=(*entry, i))
    else:
        missing = array.is_null().to_numpy(zero_copy_only=False)
        yield Column(entry_header(header, entry), _cells(array.to_numpy(zero_copy_only=False), missing))


def _common_list_length(header: str, array: Any, row_name: RowName) -> int:
    """Return the length of the lists in an Arrow array, or raise an error if they differ."""
    from pyarrow import compute

    lengths = compute.list_value_length(array).fill_null(0).to_numpy()
    longest = int(lengths.max(initial=0))
    short_rows = np.flatnonzero(lengths < longest)
    if short_rows.size:
        row = int(short_rows[0])
        raise InputError(
            f"row {row_name(row)}, column {header!r}: the list has {lengths[row]} entries, but "
            f"others have {longest}"
        )
    return longest


def _cells(values: Any, missing: Flags) -> Cells:
    """Return a NumPy array as numbers, if all its cells are numbers or missing, and otherwise as text."""
    if values.dtype.kind in _NUMERIC_DTYPE_KINDS:
        return np.asarray(values, np.float64)
    cells = [None if is_missing else value for value, is_missing in zip(values, missing, strict=True)]
    if all(cell is None or isinstance(cell, Real | Decimal) for cell in cells):
        return np.array(cells, np.float64)
    return ["" if cell is None else str(cell).strip() for cell in cells]
