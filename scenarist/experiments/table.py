"""The CSV file of an experiment, which grows by a line for each run."""

import codecs
import csv
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from scenarist.experiments.plan import MEASURES, RUN_ID_PREFIX
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.io.tables.csv_file import MAX_TITLE_ROWS
from scenarist.problems.io.tables.writing import spreadsheet_text
from scenarist.problems.io.text import read_lines, split_lines, write_files

FORMAT = 1
# "format" comes last, so a line that lacks it was cut short.
COLUMNS = (
    *("run", "problem", "size", "method", "seed", "status", "certificate"),
    *("objective", "lower_bound", "upper_bound", "gap", "residual", "estimate", "planted", "distance"),
    *("iterations", "solves", "work", "seconds", "scenarios", "solver", "message"),
    *("source", "options", "versions", "ended", "format"),
)
DELIMITERS = ",;\t"  # with which a spreadsheet might split or save the file
MAX_CELL_LENGTH = 30_000  # a spreadsheet's cell holds no more
BYTE_ORDER_MARK = "\ufeff"

Cells = dict[str, str]  # the texts of one row, by column


class _Header(NamedTuple):
    """Where a file's header is, and what it says about the lines below it."""

    line_number: int  # counted from 1
    columns: list[str]
    delimiter: str


class RunTable:
    """The rows of an experiment's runs, as they are in its file.

    A file that a spreadsheet has saved is read too, and any rows and columns that were added to it stay.
    Opening the table creates the file, or rewrites it as UTF-8 with only whole lines.
    """

    def __init__(self, path: Path) -> None:
        lines = _read_lines(path) if path.exists() else []
        if not "".join(lines).strip():
            lines = [",".join(COLUMNS)]
        self.path = path
        self.rows: dict[str, Cells] = {}  # the last row of each run, by its id
        self._header = _find_header(path, lines)
        self._rewrite_if_changed(self._read_rows(lines))

    def append(self, row: dict[str, Any]) -> None:
        """Add a run's values to the file, and wait until they are on the disk."""
        cells = dict.fromkeys(self._header.columns, "")
        cells |= {column: _cell_text(value) for column, value in row.items()}
        cells["format"] = str(FORMAT)
        line = self._header.delimiter.join(_quoted(cells[column]) for column in self._header.columns)
        try:
            with self.path.open("a", encoding="utf-8", errors="replace", newline="\n") as file:
                file.write(line + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None
        self.rows[cells["run"]] = cells

    def _read_rows(self, lines: list[str]) -> list[str]:
        """Fill `rows`, and return the lines to keep: all but a last one that is empty or was cut short."""
        header = self._header
        for number, line in enumerate(lines[header.line_number :], header.line_number + 1):
            texts = map(str.strip, _split_cells(self.path, line, header.delimiter))
            cells = dict(zip(header.columns, texts, strict=False))
            run_id = cells.get("run", "").lower()
            if not run_id.startswith(RUN_ID_PREFIX):
                continue  # someone's note or total
            place = f"{self.path}, line {number}"
            if cells.get("format"):
                self.rows[run_id] = self._checked(cells, place)
            elif number == len(lines):  # it has no end of line, as after a crash
                warn(f"{place}: was cut short, so that run is made again")
                return lines[:-1]
        return lines if lines[-1] else lines[:-1]

    def _checked(self, cells: Cells, place: str) -> Cells:
        """Return a row with points for any decimal commas, and warn of each measure that is no number."""
        cells = dict(cells)
        for column in (*MEASURES, "format"):
            if column not in cells:
                continue
            if self._header.delimiter != ",":
                cells[column] = cells[column].replace(",", ".")
            text = cells[column]
            if text.lower() not in ("", "nan") and math.isnan(number_in(text)):
                warn(f"{place}: {column} is {text!r}, which is no plain number and is left out")
        if number_in(cells["format"]) != FORMAT:
            raise InputError(f"{place}: format {cells['format']} needs a later Scenarist")
        return cells

    def _rewrite_if_changed(self, lines: list[str]) -> None:
        """Make the file hold exactly these lines, after a byte order mark that shows it to be UTF-8."""
        lines = [BYTE_ORDER_MARK + lines[0], *lines[1:]]
        content = "".join(line + "\n" for line in lines).encode()
        if not self.path.exists() or self.path.read_bytes() != content:
            write_files({self.path: lines})


def _read_lines(path: Path) -> list[str]:
    """Return a file's lines. One with a byte order mark is UTF-8, even if a crash cut a character in two."""
    with suppress(OSError):  # which `read_lines` reports
        content = path.read_bytes()
        if content.startswith(codecs.BOM_UTF8):
            return split_lines(content.decode("utf-8-sig", "replace"))
    return read_lines(path)


def _find_header(path: Path, lines: list[str]) -> _Header:
    """Return the first line that names every column. A few lines of title may come before it."""
    fewest_missing = list(COLUMNS)
    for number, line in enumerate(lines[:MAX_TITLE_ROWS], 1):
        delimiter = max(DELIMITERS, key=line.count)
        columns = [_column_name(text) for text in _split_cells(path, line, delimiter)]
        missing = [column for column in COLUMNS if column not in columns]
        if not missing:
            return _Header(number, columns, delimiter)
        fewest_missing = min(fewest_missing, missing, key=len)
    raise InputError(f"{path}: is not an experiment's table: it has no column {fewest_missing[0]}")


def _column_name(text: str) -> str:
    """Return the standard column that a heading such as "Lower bound" means, or else the heading itself."""
    name = text.strip().lower().replace(" ", "_")
    return name if name in COLUMNS else text


def _split_cells(path: Path, line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: is not an experiment's table: {error}") from None


def _quoted(text: str) -> str:
    """Return a cell as it is written: in quotes if a spreadsheet might split it, whatever the delimiter."""
    if any(character in text for character in DELIMITERS + '"'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _cell_text(value: Any) -> str:
    """Return a value as one line of text. A number loses no digits, and JSON is left as it is."""
    if value is None:
        return ""
    if isinstance(value, str):
        line = " ".join(value.replace("\0", "").splitlines())[:MAX_CELL_LENGTH]
        return line if line.startswith("{") else spreadsheet_text(line)
    if isinstance(value, float):
        return repr(float(value))  # NumPy's numbers would show their type
    return repr(int(value))


def number_in(cell: str) -> float:
    """Return the number in a cell, or NaN if it holds none."""
    try:
        return float(cell)
    except ValueError:
        return math.nan
