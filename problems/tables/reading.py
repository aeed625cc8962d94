"""Makes a ScenarioTable from a CSV or Parquet file, or from a pandas frame."""

import sys
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.problems.errors import InputError
from scenarist.problems.limits import MOST_NUMBERS, check_size
from scenarist.problems.tables import headers as naming
from scenarist.problems.tables.csv_file import read_sheet
from scenarist.problems.tables.table import Column, ScenarioTable

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_table(source: Any) -> bool:
    pandas = sys.modules.get("pandas")
    is_frame = pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)
    return is_frame or isinstance(source, str | PathLike | ScenarioTable)


def read_table(source: Any, names: Sequence[str] = (), place: str = "the frame") -> ScenarioTable:
    """`names` are the quantities that will be asked for, if known; `place` stands for a frame in messages."""
    if not is_table(source):
        raise InputError(
            f"expected the path of a CSV or Parquet file, or a pandas frame, got {type(source).__name__}"
        )
    if isinstance(source, ScenarioTable):
        return source._for(names)
    if not isinstance(source, str | PathLike):
        return _from_frame(source.to_frame() if source.ndim == 1 else source, names, place)
    path = Path(source)
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if signature in _WORKBOOKS:
        raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
    if signature == b"PAR1" or path.suffix.lower() == ".parquet":
        return _from_parquet(path, names)

    def is_expected(header: str) -> bool:
        known = naming.key(header) in naming.PROBABILITY
        return known or any(naming.remainder(header, name) is not None for name in names)

    sheet = read_sheet(path, is_expected)
    return ScenarioTable(
        str(path), sheet.headers, sheet.columns, sheet.lines.__getitem__, sheet.usual_mark, names
    )


def _from_frame(frame: Any, names: Sequence[str], place: str) -> ScenarioTable:
    headers = [
        " ".join(map(str, own)) if isinstance(own, tuple) else str(own).strip() for own in frame.columns
    ]
    columns = [_column(series.to_numpy(), series.isna().to_numpy()) for _, series in frame.items()]
    if frame.index.dtype.kind not in "iu" and not any(
        naming.key(own) in naming.LABEL[:-2] for own in headers
    ):
        headers, columns = ["scenario", *headers], [[str(label) for label in frame.index], *columns]
    return ScenarioTable(place, headers, columns, frame.index.__getitem__, names=names)


def _from_parquet(path: Path, names: Sequence[str]) -> ScenarioTable:
    import pyarrow
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            shape = parquet.read_metadata(file)
            check_size(path, shape.num_rows * shape.num_columns, "cells", MOST_NUMBERS)
            table = parquet.read_table(file)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: cannot be read as Parquet: {error}") from None
    headers = ["index" if own.startswith("__index_level_") else own.strip() for own in table.column_names]
    columns = [_column(own.to_numpy(), own.is_null().to_numpy()) for own in table.columns]
    return ScenarioTable(str(path), headers, columns, lambda i: i + 1, names=names)


def _column(values: Any, missing: Any) -> Column:
    if values.dtype.kind in "biuf":
        return np.asarray(values, np.float64)
    cells = [None if absent else value for value, absent in zip(values, missing, strict=True)]
    if all(cell is None or isinstance(cell, Real | Decimal) for cell in cells):
        return np.array(cells, np.float64)
    return ["" if cell is None else str(cell).strip() for cell in cells]
