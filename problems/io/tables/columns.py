"""The columns of a pandas frame or an Arrow table, with lists and records spread over several columns."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.tables.table import Column
from scenarist.problems.uncertainty import headers as naming

RowName = Callable[[int], Any]


class NamedColumn(NamedTuple):
    header: str
    cells: Column
    in_index: bool = False  # whether it identifies rows: a level of a frame's index, or a dataset's partition


def pandas_columns(frame: Any) -> list[NamedColumn]:
    """Return a frame's columns, preceded by the named levels of its index and by labels made from it."""
    index, row_name = frame.index, frame.index.__getitem__
    columns: list[NamedColumn] = []
    for name, series in frame.items():
        header = " ".join(map(str, name)) if isinstance(name, tuple) else str(name).strip()
        columns += _series_columns(header, series, row_name)
    headers = {column.header for column in columns}
    levels = []
    for level, name in enumerate(index.names):
        if name is not None and str(name).strip() not in headers:
            values = index.get_level_values(level)
            levels.append(NamedColumn(str(name).strip(), _cells(values.to_numpy(), values.isna()), True))
    keys = [naming.key(column.header) for column in levels + columns]
    labelled = any(key in naming.NAMED_LABEL for key in keys)
    only_weights = (
        index.nlevels == 1 and levels and keys[0] in naming.PROBABILITY + naming.PERHAPS_PROBABILITY
    )
    if index.dtype.kind not in "iu" and not labelled and not only_weights:
        levels.insert(0, NamedColumn("scenario", [str(label) for label in index], True))
    return levels + columns


def _series_columns(header: str, series: Any, row_name: RowName) -> Iterator[NamedColumn]:
    values, missing = series.to_numpy(), series.isna().to_numpy()
    if values.dtype != object or not any(
        isinstance(cell, list | tuple | np.ndarray | dict) for cell in values
    ):
        yield NamedColumn(header, _cells(values, missing))
        return
    import pyarrow

    try:
        nested = pyarrow.array([_plain(cell) for cell in values], from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):
        raise InputError(f"column {header!r}: its cells are not all lists of numbers of one shape") from None
    yield from _spread(header, (), nested, row_name)


def _plain(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray) else cell


def arrow_columns(table: Any, partitions: tuple[str, ...] = ()) -> list[NamedColumn]:
    """Return an Arrow table's columns. A table made from a pandas frame says which were the frame's index."""
    columns, in_index = [], set(partitions)
    for level in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, str):
            in_index.add(level)
        elif level["name"] is not None and level["name"] not in table.column_names:
            # An evenly spaced index is stored as its ends and step, which a filtered table has outlived.
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == table.num_rows:
                columns.append(NamedColumn(str(level["name"]), np.array(values, np.float64), True))
    for name, array in zip(table.column_names, table.columns, strict=True):
        header = "index" if name.startswith("__index_level_") else name.strip()
        parts = _spread(header, (), array.combine_chunks(), arrow_row_name)
        columns += [part._replace(in_index=name in in_index) for part in parts]
    return columns


def arrow_row_name(row: int) -> int:
    return row + 1


def _spread(header: str, entry: tuple[int, ...], array: Any, row_name: RowName) -> Iterator[NamedColumn]:
    """Yield a column for each entry of an array of lists, and for each field of an array of records."""
    import pyarrow
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        array = pyarrow.array(array.to_pylist())
    elif types.is_string_view(array.type):
        array = array.cast(pyarrow.large_string())
    if types.is_struct(array.type):
        for field, part in zip(array.type, array.flatten(), strict=True):
            yield from _spread(f"{naming.entry_header(header, entry)} {field.name}", (), part, row_name)
    elif types.is_nested(array.type):
        if types.is_map(array.type) or types.is_union(array.type):
            raise InputError(f"column {header!r}: cells of the type {array.type} cannot be read")
        lengths = compute.list_value_length(array).fill_null(0).to_numpy()
        length = int(lengths.max(initial=0))
        if (lengths < length).any():
            short = int(np.argmax(lengths < length))
            raise InputError(
                f"row {row_name(short)}, column {header!r}: the list has {lengths[short]} entries, but "
                f"others have {length}"
            )
        entries = compute.list_flatten(array)
        for i in range(length):
            part = entries.take(np.arange(i, len(entries), length))
            yield from _spread(header, (*entry, i), part, row_name)
    else:
        missing = array.is_null().to_numpy(zero_copy_only=False)
        yield NamedColumn(naming.entry_header(header, entry), _cells(array.to_numpy(False), missing))


def _cells(values: Any, missing: Any) -> Column:
    if values.dtype.kind in "biuf":
        return np.asarray(values, np.float64)
    cells = [None if absent else value for value, absent in zip(values, missing, strict=True)]
    if all(cell is None or isinstance(cell, Real | Decimal) for cell in cells):
        return np.array(cells, np.float64)
    return ["" if cell is None else str(cell).strip() for cell in cells]
