"""The CSV file of an experiment, which grows by a line for each run."""

import codecs
import csv
import io
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from scenarist.experiments.plan import MEASURES
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.io.tables.csv_file import MAX_TITLE_ROWS
from scenarist.problems.io.tables.writing import as_text
from scenarist.problems.io.text import read_lines, split_lines, write_files

FORMAT = 1
COLUMNS = (
    *("run", "problem", "size", "method", "seed", "status", "certificate"),
    *("objective", "lower_bound", "upper_bound", "gap", "residual", "estimate", "planted", "distance"),
    *("iterations", "solves", "work", "seconds", "scenarios", "solver", "message"),
    *("source", "options", "versions", "ended", "format"),
)
Cells = dict[str, str]


class Table:
    """A file that a spreadsheet has saved is read too, and any added rows and columns stay."""

    def __init__(self, path: Path) -> None:
        self.path, self._columns, self._delimiter = path, list(COLUMNS), ","
        self.rows: dict[str, Cells] = {}  # the last of each run
        given = _lines_of(path) if path.exists() else []
        lines = self._read(given) if "".join(given).strip() else [self._line(self._columns)]
        lines[0] = "\ufeff" + lines[0]
        if not path.exists() or path.read_bytes() != "".join(line + "\n" for line in lines).encode():
            write_files({path: lines})

    def append(self, row: dict[str, Any]) -> None:
        cells = dict.fromkeys(self._columns, "") | {name: _cell(own) for name, own in row.items()}
        cells["format"] = str(FORMAT)
        try:
            with self.path.open("a", encoding="utf-8", errors="replace", newline="\n") as file:
                file.write(self._line([cells[name] for name in self._columns]) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None
        self.rows[cells["run"]] = cells

    def _read(self, lines: list[str]) -> list[str]:
        """Returns the lines to keep: all but an empty last one, or one that a crash cut short."""
        header = self._read_header(lines)
        for number, line in enumerate(lines[header + 1 :], header + 2):
            cells = dict(zip(self._columns, map(str.strip, self._cells(line)), strict=False))
            if not cells.get("run", "").lower().startswith("run-"):
                continue  # someone's note or total
            if cells.get("format"):
                self.rows[cells["run"].lower()] = self._checked(cells, f"{self.path}, line {number}")
            elif number == len(lines):  # it has no end of line
                warn(f"{self.path}, line {number}: was cut short, so that run is made again")
                return lines[:-1]
        return lines if lines[-1] else lines[:-1]

    def _read_header(self, lines: list[str]) -> int:
        missing = list(COLUMNS)
        for place, line in enumerate(lines[:MAX_TITLE_ROWS]):
            self._delimiter = max(",;\t", key=line.count)
            plain = [(own, own.strip().lower().replace(" ", "_")) for own in self._cells(line)]
            self._columns = [name if name in COLUMNS else own for own, name in plain]
            if not (missing := min(missing, [own for own in COLUMNS if own not in self._columns], key=len)):
                return place
        raise InputError(f"{self.path}: is not an experiment's table: it has no column {missing[0]}")

    def _checked(self, cells: Cells, place: str) -> Cells:
        """Where commas do not part the cells, they are decimal points."""
        for name in (*MEASURES, "format"):
            if self._delimiter != "," and name in cells:
                cells[name] = cells[name].replace(",", ".")
            if cells.get(name, "").lower() not in ("", "nan") and math.isnan(number_in(cells[name])):
                warn(f"{place}: {name} is {cells[name]!r}, which is no plain number and is left out")
        if number_in(cells["format"]) != FORMAT:
            raise InputError(f"{place}: format {cells['format']} needs a later Scenarist")
        return cells

    def _cells(self, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{self.path}: is not an experiment's table: {error}") from None

    def _line(self, cells: list[str]) -> str:
        """Each separator that a spreadsheet might split at is within quotes."""
        text = io.StringIO()
        for place, cell in enumerate(cells):
            quoted = any(mark in cell for mark in ',;\t"')
            text.write(
                self._delimiter * bool(place) + ('"' + cell.replace('"', '""') + '"' if quoted else cell)
            )
        return text.getvalue()


def _lines_of(path: Path) -> list[str]:
    """A crash may have cut a character in two, which must not make the rest look like another encoding."""
    with suppress(OSError):
        if (raw := path.read_bytes()).startswith(codecs.BOM_UTF8):
            return split_lines(raw.decode("utf-8-sig", "replace"))
    return read_lines(path)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        line = " ".join(value.replace("\0", "").splitlines())[:30_000]  # a spreadsheet's cell holds no more
        return line if line.startswith("{") else as_text(line)
    return "" if value is None else repr(float(value) if isinstance(value, float) else int(value))


def number_in(cell: str) -> float:
    """NaN if it holds none."""
    try:
        return float(cell)
    except ValueError:
        return math.nan
