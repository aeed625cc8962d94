"""Makes a ScenarioTable from a CSV file, a Parquet file or dataset, a pandas frame or an Arrow table."""

import sys
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_NUMBERS, check_size
from scenarist.problems.io.tables.columns import (
    NamedColumn,
    RowName,
    arrow_columns,
    arrow_row_name,
    pandas_columns,
)
from scenarist.problems.io.tables.csv_file import read_sheet
from scenarist.problems.io.tables.table import ScenarioTable
from scenarist.problems.uncertainty import headers as naming

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_table(source: Any) -> bool:
    return (
        isinstance(source, str | PathLike | ScenarioTable)
        or hasattr(type(source), "__arrow_c_stream__")
        or _is_a(source, "pandas", "DataFrame", "Series")
        or _is_a(source, "pyarrow.dataset", "Dataset")
        or _is_a(source, "pyarrow.parquet", "ParquetDataset")
        or _is_a(source, "polars", "LazyFrame")
    )


def _is_a(source: Any, module: str, *classes: str) -> bool:
    """Test for a library's classes without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(source, tuple(getattr(library, name) for name in classes))


def read_table(source: Any, names: Sequence[str] = (), place: str = "the frame") -> ScenarioTable:
    """`names` are the quantities that will be asked for, if known; `place` stands for a frame in messages."""
    if not is_table(source):
        raise InputError(
            "expected the path of a CSV or Parquet file, or a pandas, polars or Arrow table, "
            f"got {type(source).__name__}"
        )
    if isinstance(source, ScenarioTable):
        return source._for(names)
    if isinstance(source, str | PathLike):
        return _from_path(Path(source), names)
    if _is_a(source, "pandas", "DataFrame", "Series"):
        frame = source.to_frame() if source.ndim == 1 else source
        with errors_at(place):
            columns = pandas_columns(frame)
        return _table(place, columns, frame.index.__getitem__, names)
    return _from_arrow(source, names, place)


def _from_path(path: Path, names: Sequence[str]) -> ScenarioTable:
    if path.is_dir():
        return _from_arrow(path, names, str(path))
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if signature in _WORKBOOKS:
        raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
    if signature == b"PAR1" or path.suffix.lower() == ".parquet":
        return _from_arrow(path, names, str(path))

    def is_expected(header: str) -> bool:
        known = naming.key(header) in naming.PROBABILITY
        return known or any(naming.remainder(header, name) is not None for name in names)

    sheet = read_sheet(path, is_expected)
    return ScenarioTable(
        str(path), sheet.headers, sheet.columns, sheet.lines.__getitem__, sheet.usual_mark, names
    )


def _from_arrow(source: Any, names: Sequence[str], place: str) -> ScenarioTable:
    import pyarrow

    try:
        table, partitions = _read_parquet(source) if isinstance(source, Path) else (_arrow_table(source), ())
        with errors_at(place):
            columns = arrow_columns(table, partitions)
    except (pyarrow.ArrowException, OSError) as error:
        form = "Parquet" if isinstance(source, Path) else "an Arrow table"
        raise InputError(f"{place}: cannot be read as {form}: {error}") from None
    return _table(place, columns, arrow_row_name, names)


def _arrow_table(source: Any) -> Any:
    import pyarrow

    if _is_a(source, "pyarrow.dataset", "Dataset"):
        return source.to_table()
    if _is_a(source, "pyarrow.parquet", "ParquetDataset"):
        return source.read()
    if _is_a(source, "polars", "LazyFrame"):
        source = source.collect()
    if isinstance(source, pyarrow.Table | pyarrow.RecordBatch | pyarrow.RecordBatchReader):
        return pyarrow.table(source)  # which keeps what the schema says of a pandas index
    rows = pyarrow.chunked_array(source)
    if pyarrow.types.is_struct(rows.type):
        return pyarrow.Table.from_arrays(rows.flatten(), [field.name for field in rows.type])
    return pyarrow.table({getattr(source, "name", "") or "0": rows})


def _read_parquet(path: Path) -> tuple[Any, tuple[str, ...]]:
    """Return the rows of a file, or of a folder's files in the order of their names. Also return the columns
    that come from subfolders named like `year=2030`."""
    import pyarrow
    from pyarrow import dataset, fs

    def opened(schema: Any = None) -> Any:
        local, layout = fs.LocalFileSystem(), "hive" if path.is_dir() else None
        return dataset.dataset(str(path.absolute()), schema, "parquet", local, layout)

    found = opened()
    files = list(found.get_fragments())
    if not files:
        raise InputError(f"{path}: is a folder with no Parquet files")
    cells = 0
    for file in files:
        for group in map(file.metadata.row_group, range(file.metadata.num_row_groups)):
            cells += sum(group.column(j).num_values for j in range(group.num_columns))
    check_size(path, cells, "cells", MAX_NUMBERS)
    if not path.is_dir():
        from pyarrow import parquet

        with path.open("rb") as stream:
            return parquet.ParquetFile(stream).read(), ()
    # By itself a dataset has the first file's columns, and would drop any that only later files have.
    schemas = [file.physical_schema for file in files]
    stored = pyarrow.unify_schemas(schemas, promote_options="permissive")
    partitions = [field for field in found.schema if field.name not in stored.names]
    table = opened(pyarrow.schema([*stored, *partitions], stored.metadata)).to_table()
    return table, tuple(field.name for field in partitions)


def _table(place: str, columns: list[NamedColumn], row_name: RowName, names: Sequence[str]) -> ScenarioTable:
    headers, cells = [column.header for column in columns], [column.cells for column in columns]
    index = [j for j, column in enumerate(columns) if column.in_index]
    return ScenarioTable(place, headers, cells, row_name, names=names, index=index)
