"""The CSV file of an experiment, which grows by a line for each run."""

import csv
import io
import math
import os
from pathlib import Path
from typing import Any

from scenarist.problems.errors import InputError, warn
from scenarist.problems.tables.writing import as_text
from scenarist.problems.text import read_lines, write_files

FORMAT = 1
COLUMNS = (
    *("run", "problem", "size", "method", "seed", "status", "certificate"),
    *("objective", "lower_bound", "upper_bound", "gap", "residual", "estimate", "planted", "distance"),
    *("iterations", "solves", "work", "seconds", "scenarios", "solver", "message"),
    *("source", "options", "versions", "ended", "format"),
)
Cells = dict[str, str]


class Table:
    """A file that a spreadsheet has saved is read too, and the columns that were added to it stay."""

    def __init__(self, path: Path) -> None:
        self.path, self._columns, self._delimiter = path, list(COLUMNS), ","
        self.rows: dict[str, Cells] = {}  # the last of each run
        lines = self._read(read_lines(path)) if path.exists() else []
        lines = ["\ufeff" + self._line(self._columns), *lines]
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
        """Returns the rows' lines, without one that a crash cut short."""
        filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;"')]
        if not filled:
            return []
        (_, header), kept = filled[0], []
        self._delimiter = max(",;\t", key=header.count)
        self._columns = [
            own.strip().lower() if own.strip().lower() in COLUMNS else own for own in self._cells(header)
        ]
        if missing := [name for name in COLUMNS if name not in self._columns]:
            raise InputError(f"{self.path}: is not an experiment's table: it has no column {missing[0]}")
        for number, line in filled[1:]:
            cells = dict(zip(self._columns, map(str.strip, self._cells(line)), strict=False))
            if cells.get("format"):
                if number_in(cells["format"]) != FORMAT:
                    raise InputError(
                        f"{self.path}, line {number}: format {cells['format']} needs a later Scenarist"
                    )
                self.rows[cells["run"].lower()] = cells
            elif number == len(lines):  # it has no end of line
                warn(f"{self.path}, line {number}: was cut short, so that run is made again")
                continue
            kept.append(line)
        return kept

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


def _cell(value: Any) -> str:
    if isinstance(value, str):
        line = " ".join(value.replace("\0", "").splitlines())[:30_000]  # a spreadsheet's cell holds no more
        return line if line.startswith("{") else as_text(line)
    return "" if value is None else repr(float(value) if isinstance(value, float) else int(value))


def number_in(cell: str) -> float:
    """NaN if it holds none. None is written with a thousands separator, so a comma is a decimal point."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
