"""Reads a first-stage decision from a CSV or JSON file."""

from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.io.documents import read_json, unique
from scenarist.problems.io.formats import suffix_of
from scenarist.problems.io.tables.cells import Notation
from scenarist.problems.io.tables.csv_file import read_sheet


def read_decision(path: Path) -> Any:
    """The `x` of a saved result, a JSON object or list, or a CSV file of names and values."""
    if suffix_of(path) == ".csv":
        return _read_csv(path)
    content = read_json(path)
    if isinstance(content, dict) and "format" in content and isinstance(content.get("x", 0), dict | None):
        content = content["x"]
    if content is None:
        raise InputError(f"{path}: holds no decision")
    return content


def _read_csv(path: Path) -> dict[str, float]:
    sheet = read_sheet(path, lambda header: header.casefold() in ("variable", "value"))
    if len(sheet.headers) != 2:
        raise InputError(f"{path}: expected two columns, the variables' names and their values")
    notation = Notation.of(sheet.columns[1:], sheet.usual_mark)
    values = notation.numbers(
        sheet.columns[1], lambda i: f"{path}: row {sheet.lines[i]}, column {sheet.headers[1]!r}"
    )
    with errors_at(path):
        return unique(
            zip((name.removeprefix("'") for name in sheet.columns[0]), values.tolist(), strict=True)
        )
