"""Reads a first-stage decision from a CSV or JSON file."""

from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.io.documents import dict_without_repeats, read_json
from scenarist.problems.io.formats import suffix_of
from scenarist.problems.io.tables.csv_file import read_sheet
from scenarist.problems.io.tables.number_format import NumberFormat


def read_decision(path: Path) -> Any:
    """Return the decision in a file, as values by name or as a list of values.

    The file is a saved result, a JSON object or list, or a CSV file of names and values.
    """
    if suffix_of(path) == ".csv":
        return _read_csv(path)
    content = read_json(path)
    decision = content["x"] if _is_saved_result(content) else content
    if decision is None:
        raise InputError(f"{path}: holds no decision")
    return decision


def _is_saved_result(content: object) -> bool:
    """Return whether JSON content is a result, rather than a decision with variables named format and x."""
    if not (isinstance(content, dict) and "format" in content and "x" in content):
        return False
    return isinstance(content["x"], dict | None)


def _read_csv(path: Path) -> dict[str, float]:
    sheet = read_sheet(path, is_expected=lambda header: header.casefold() in ("variable", "value"))
    if len(sheet.headers) != 2:
        raise InputError(f"{path}: expected two columns, the variables' names and their values")
    name_cells, value_cells = sheet.columns
    value_header = sheet.headers[1]
    number_format = NumberFormat.infer([value_cells], sheet.default_decimal_mark)
    values = number_format.parse_column(
        value_cells, place_of=lambda i: f"{path}: row {sheet.row_numbers[i]}, column {value_header!r}"
    )
    names = [cell.removeprefix("'") for cell in name_cells]  # which writing adds, to keep a name as text
    with errors_at(path):
        return dict_without_repeats(zip(names, values.tolist(), strict=True))
