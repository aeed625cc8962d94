"""Finds the delimiter, the header and the rows of a CSV file as a spreadsheet saves it."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_NUMBERS, check_size
from scenarist.problems.io.tables.cells import marks_of
from scenarist.problems.io.text import read_lines

DELIMITERS = "\t;|,"  # a comma comes last, as it may also be a decimal mark
MAX_TITLE_ROWS = 100
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|[-–?.]+|#\S+")
_COMMENT = re.compile(r"\s*(#(\s|#|$)|//)")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    headers: list[str]
    columns: list[Sequence[str]]
    lines: list[int]  # of each row, as a spreadsheet numbers them
    usual_mark: str


def read_sheet(path: Path, is_expected: Callable[[str], bool]) -> Sheet:
    """`is_expected` recognises the headers that the caller is looking for."""
    lines = ["" if _COMMENT.match(line) else line for line in read_lines(path)]
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?\W*', lines[0]):
        lines[0] = ""
    delimiter = declared[1] if declared else _delimiter(lines)
    rows = _rows(path, lines, delimiter)
    if delimiter == "," and _is_one_column_with_decimal_commas(rows):
        delimiter = ";"
        rows = _rows(path, lines, delimiter)
    start = _header_position(path, rows, is_expected)
    headers, body = rows[start].cells, rows[start + 1 :]
    check_size(path, len(headers) * len(body), "cells", MAX_NUMBERS)
    for line, cells in body:
        if len(cells) > len(headers):
            advice = "; with commas between cells, decimals need a point" * (delimiter == ",")
            raise InputError(
                f"{path}: row {line}, column {len(cells)}: {cells[-1]!r} is under no header{advice}"
            )
        if cells == headers:
            raise InputError(f"{path}: row {line}: the header appears again")
        cells += [""] * (len(headers) - len(cells))
    columns = list(zip(*(row.cells for row in body), strict=True)) or [()] * len(headers)
    kept = [j for j, header in enumerate(headers) if header or any(columns[j])]
    mark = "," if delimiter == ";" else "."
    return Sheet([headers[j] for j in kept], [columns[j] for j in kept], [row.line for row in body], mark)


def _delimiter(lines: list[str]) -> str:
    """The first that most rows hold, judged at the end of the file, which is away from any title."""
    last = [re.sub(r'"[^"]*"', "", line) for line in lines[-200:] if re.search(r"\d", line)][-20:]
    return next((mark for mark in DELIMITERS if 2 * sum(mark in line for line in last) > len(last)), ",")


def _rows(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    """Without blank rows, or empty cells at the end of a row."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for number, cells in enumerate(reader, 1):
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(number, cells))
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: is not CSV: {error}") from None
    return rows


def _is_one_column_with_decimal_commas(rows: list[Row]) -> bool:
    """Then the commas split the numbers, but not the header."""
    first = next((i for i, row in enumerate(rows) if marks_of(",".join(row.cells))), 0)
    split = any(len(row.cells) == 2 for row in rows[first:])
    return (
        split
        and first > 0
        and len(rows[first - 1].cells) == 1
        and all(len(row.cells) <= 2 for row in rows[first:])
    )


def _header_position(path: Path, rows: list[Row], is_expected: Callable[[str], bool]) -> int:
    """Of the rows of text above the numbers: that with most expected names, else the last of the widest."""
    top, candidates = rows[:MAX_TITLE_ROWS], []
    for i, (_, cells) in enumerate(top):
        if not any(marks_of(cell) or _MISSING.fullmatch(cell) for cell in cells):
            candidates.append(i)
        elif candidates and len(cells) <= max(len(top[k].cells) for k in candidates) >= len(top[-1].cells):
            break
    if not candidates:
        raise InputError(
            f"{path}: has no header row with a name for each column" if rows else f"{path}: is empty"
        )
    return max(candidates, key=lambda i: (sum(map(is_expected, top[i].cells)), len(top[i].cells), i))
