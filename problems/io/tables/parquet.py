"""Reads a Parquet file, or a folder of them, as an Arrow table. Arrow is imported only when needed."""

from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_NUMBERS, check_size


def read_parquet(path: Path) -> tuple[Any, tuple[str, ...]]:
    """Return the rows of a file, or of a folder's files in the order of their names.

    Also return the names of the partitions: the columns that come from subfolders named like `year=2030`.
    """
    import pyarrow

    dataset = _open_dataset(path)
    files = list(dataset.get_fragments())
    if not files:
        raise InputError(f"{path}: is a folder with no Parquet files")
    check_size(path, sum(_cell_count(file.metadata) for file in files), "cells", MAX_NUMBERS)
    if not path.is_dir():
        from pyarrow import parquet

        with path.open("rb") as stream:
            return parquet.ParquetFile(stream).read(), ()

    # By itself a dataset has the first file's columns, and would drop any that only later files have.
    stored = pyarrow.unify_schemas([file.physical_schema for file in files], promote_options="permissive")
    partitions = [field for field in dataset.schema if field.name not in stored.names]
    schema = pyarrow.schema([*stored, *partitions], metadata=stored.metadata)
    return _open_dataset(path, schema).to_table(), tuple(field.name for field in partitions)


def _open_dataset(path: Path, schema: Any = None) -> Any:
    """Return the Arrow dataset at a local path, without reading its rows."""
    from pyarrow import dataset, fs

    return dataset.dataset(
        str(path.absolute()),
        schema=schema,
        format="parquet",
        filesystem=fs.LocalFileSystem(),
        partitioning="hive" if path.is_dir() else None,
    )


def _cell_count(metadata: Any) -> int:
    """Return the number of values that a Parquet file holds, by its metadata."""
    count = 0
    for i in range(metadata.num_row_groups):
        group = metadata.row_group(i)
        count += sum(group.column(j).num_values for j in range(group.num_columns))
    return count
