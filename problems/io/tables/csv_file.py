"""Finds the delimiter, the header and the rows of a CSV file as a spreadsheet saves it."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_NUMBERS, check_size
from scenarist.problems.io.tables.number_format import possible_decimal_marks
from scenarist.problems.io.text import read_lines

MAX_TITLE_ROWS = 100  # the header must be among this many rows at the top

_DELIMITERS = "\t;|,"  # in order of preference; a comma comes last, as it may also be a decimal mark
# The delimiter is judged by this many lines with digits, found among this many at the end of the file.
_SAMPLED_LINES, _SEARCHED_LINES = 20, 200
_DECLARED_DELIMITER = re.compile(r'(?i)"?sep=(.)"?\W*')  # a first line such as sep=;
_MISSING_VALUE = re.compile(r"(?i)n/?a|nan|null|none|[-–?.]+|#\S+")
_COMMENT = re.compile(r"\s*(#(\s|#|$)|//)")


class Sheet(NamedTuple):
    """The cells of a CSV file, as text."""

    headers: list[str]
    columns: list[Sequence[str]]
    row_numbers: list[int]  # as a spreadsheet shows them
    default_decimal_mark: str  # the one that goes with the file's delimiter


class _Row(NamedTuple):
    """A row that is not blank, without the empty cells at its end."""

    number: int
    cells: list[str]


def read_sheet(path: Path, is_expected: Callable[[str], bool]) -> Sheet:
    """Return the table in a CSV file, without any titles above it and without blank rows or columns.

    `is_expected` recognises the headers that the caller is looking for, which helps to find the header row.
    """
    rows, delimiter = _read_rows(path)
    header_index = _find_header(path, rows, is_expected)
    headers = rows[header_index].cells
    body = rows[header_index + 1 :]
    check_size(path, len(headers) * len(body), "cells", MAX_NUMBERS)
    for number, cells in body:
        if len(cells) > len(headers):
            advice = "; with commas between cells, decimals need a point" if delimiter == "," else ""
            raise InputError(
                f"{path}: row {number}, column {len(cells)}: {cells[-1]!r} is under no header{advice}"
            )
        if cells == headers:
            raise InputError(f"{path}: row {number}: the header appears again")
        cells.extend([""] * (len(headers) - len(cells)))

    columns = list(zip(*(row.cells for row in body), strict=True)) if body else [()] * len(headers)
    nonblank = [j for j, header in enumerate(headers) if header or any(columns[j])]
    return Sheet(
        headers=[headers[j] for j in nonblank],
        columns=[columns[j] for j in nonblank],
        row_numbers=[row.number for row in body],
        default_decimal_mark="," if delimiter == ";" else ".",
    )


def _read_rows(path: Path) -> tuple[list[_Row], str]:
    """Return a file's rows, and the delimiter by which they were split."""
    lines = ["" if _COMMENT.match(line) else line for line in read_lines(path)]
    declaration = _DECLARED_DELIMITER.fullmatch(lines[0])
    if declaration:
        delimiter = declaration[1]
        lines[0] = ""
    else:
        delimiter = _guess_delimiter(lines)
    rows = _split_rows(path, lines, delimiter)
    if delimiter == "," and _is_one_column_with_decimal_commas(rows):
        delimiter = ";"
        rows = _split_rows(path, lines, delimiter)
    return rows, delimiter


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most rows hold, judged at the end of the file, away from any title."""
    with_digits = [line for line in lines[-_SEARCHED_LINES:] if re.search(r"\d", line)]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in with_digits[-_SAMPLED_LINES:]]
    for delimiter in _DELIMITERS:
        if sum(delimiter in line for line in unquoted) > len(unquoted) / 2:
            return delimiter
    return ","


def _split_rows(path: Path, lines: list[str], delimiter: str) -> list[_Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for number, cells in enumerate(reader, 1):
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(number, cells))
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: is not CSV: {error}") from None
    return rows


def _is_one_column_with_decimal_commas(rows: list[_Row]) -> bool:
    """Return whether splitting at commas has cut numbers in two, under a header that it left whole."""
    numeric_rows = (i for i, row in enumerate(rows) if possible_decimal_marks(",".join(row.cells)))
    first_numeric = next(numeric_rows, 0)
    if first_numeric == 0:
        return False
    header = rows[first_numeric - 1]
    return len(header.cells) == 1 and max(len(row.cells) for row in rows[first_numeric:]) == 2


def _find_header(path: Path, rows: list[_Row], is_expected: Callable[[str], bool]) -> int:
    """Return the index of the header among the rows of text above the data.

    It is the one with most expected names. A tie goes to the widest, and then to the last.
    """
    if not rows:
        raise InputError(f"{path}: is empty")
    top_rows = [row.cells for row in rows[:MAX_TITLE_ROWS]]
    data_width = len(top_rows[-1])
    text_rows = []
    widest_text = 0
    for i, cells in enumerate(top_rows):
        if not any(possible_decimal_marks(cell) or _MISSING_VALUE.fullmatch(cell) for cell in cells):
            text_rows.append(i)
            widest_text = max(widest_text, len(cells))
        elif widest_text >= max(len(cells), data_width):
            break  # the data have begun; a number above any row that could head them is part of a title
    if not text_rows:
        raise InputError(f"{path}: has no header row with a name for each column")

    def rank(i: int) -> tuple[int, int, int]:
        expected_names = sum(map(is_expected, top_rows[i]))
        return expected_names, len(top_rows[i]), i

    return max(text_rows, key=rank)
