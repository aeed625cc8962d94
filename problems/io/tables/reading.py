"""Makes a `ScenarioTable` from a CSV file, a Parquet file or dataset, a pandas frame or an Arrow table."""

import sys
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.io.tables.csv_file import read_sheet
from scenarist.problems.io.tables.frames import arrow_columns, arrow_row_name, pandas_columns
from scenarist.problems.io.tables.parquet import read_parquet
from scenarist.problems.io.tables.table import Column, ScenarioTable
from scenarist.problems.uncertainty.headers import PROBABILITY_HEADERS, normalised_header, words_after_name

# The first four bytes of a file.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive such as .xlsx, and the older .xls
_PARQUET_SIGNATURE = b"PAR1"


def is_table(source: Any) -> bool:
    """Return whether `read_table` takes this kind of object."""
    return (
        isinstance(source, str | PathLike | ScenarioTable)
        or hasattr(type(source), "__arrow_c_stream__")
        or _is_instance(source, "pandas", "DataFrame", "Series")
        or _is_instance(source, "pyarrow.dataset", "Dataset")
        or _is_instance(source, "pyarrow.parquet", "ParquetDataset")
        or _is_instance(source, "polars", "LazyFrame")
    )


def read_table(source: Any, names: Sequence[str] = (), place: str = "the frame") -> ScenarioTable:
    """Return the scenarios in a file, a folder, a frame or another table.

    `names` are the quantities that will be asked for, if they are known. `place` is what messages call a
    source that has no path.
    """
    if not is_table(source):
        raise InputError(
            "expected the path of a CSV or Parquet file, or a pandas, polars or Arrow table, "
            f"got {type(source).__name__}"
        )
    if isinstance(source, ScenarioTable):
        return source.with_quantity_names(names)
    if isinstance(source, str | PathLike):
        return _from_path(Path(source), names)
    if _is_instance(source, "pandas", "DataFrame", "Series"):
        return _from_pandas(source, names, place)
    return _from_arrow(source, names, place)


def _is_instance(source: object, module: str, *class_names: str) -> bool:
    """Return whether an object is of one of a library's classes, without importing the library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(source, tuple(getattr(library, name) for name in class_names))


def _from_path(path: Path, names: Sequence[str]) -> ScenarioTable:
    """Read a folder as Parquet, and a file as Parquet or CSV according to its first bytes and extension."""
    if path.is_dir():
        return _from_arrow(path, names, str(path))
    try:
        with path.open("rb") as file:
            signature = file.read(len(_PARQUET_SIGNATURE))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if signature in _WORKBOOK_SIGNATURES:
        raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
    if signature == _PARQUET_SIGNATURE or path.suffix.lower() == ".parquet":
        return _from_arrow(path, names, str(path))
    return _from_csv(path, names)


def _from_csv(path: Path, names: Sequence[str]) -> ScenarioTable:
    def is_expected(header: str) -> bool:
        if normalised_header(header) in PROBABILITY_HEADERS:
            return True
        return any(words_after_name(header, name) is not None for name in names)

    sheet = read_sheet(path, is_expected)
    columns = [Column(header, cells) for header, cells in zip(sheet.headers, sheet.columns, strict=True)]
    return ScenarioTable(
        str(path),
        columns,
        row_name=sheet.row_numbers.__getitem__,
        quantity_names=names,
        default_decimal_mark=sheet.default_decimal_mark,
    )


def _from_pandas(source: Any, names: Sequence[str], place: str) -> ScenarioTable:
    frame = source.to_frame() if source.ndim == 1 else source
    with errors_at(place):
        columns = pandas_columns(frame)
    return ScenarioTable(place, columns, row_name=frame.index.__getitem__, quantity_names=names)


def _from_arrow(source: Any, names: Sequence[str], place: str) -> ScenarioTable:
    """Read the Parquet data at a `Path`, or any object that can be turned into an Arrow table."""
    import pyarrow

    is_parquet = isinstance(source, Path)
    try:
        if is_parquet:
            table, partitions = read_parquet(source)
        else:
            table, partitions = _as_arrow_table(source), ()
        with errors_at(place):
            columns = arrow_columns(table, partitions)
    except (pyarrow.ArrowException, OSError) as error:
        expected = "Parquet" if is_parquet else "an Arrow table"
        raise InputError(f"{place}: cannot be read as {expected}: {error}") from None
    return ScenarioTable(place, columns, row_name=arrow_row_name, quantity_names=names)


def _as_arrow_table(source: Any) -> Any:
    """Return a dataset, a lazy frame, or anything with the Arrow stream interface, as a `pyarrow.Table`."""
    import pyarrow

    if _is_instance(source, "pyarrow.dataset", "Dataset"):
        return source.to_table()
    if _is_instance(source, "pyarrow.parquet", "ParquetDataset"):
        return source.read()
    if _is_instance(source, "polars", "LazyFrame"):
        source = source.collect()
    if isinstance(source, pyarrow.Table | pyarrow.RecordBatch | pyarrow.RecordBatchReader):
        return pyarrow.table(source)  # which keeps what the schema says of a pandas index
    rows = pyarrow.chunked_array(source)
    if pyarrow.types.is_struct(rows.type):
        return pyarrow.Table.from_arrays(rows.flatten(), [field.name for field in rows.type])
    header = getattr(source, "name", "") or "0"  # the stream is a single column
    return pyarrow.table({header: rows})
