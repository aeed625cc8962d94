"""The core file: a deterministic problem in MPS format."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from scenarist.problems.core.arrays import INFINITE_BOUND
from scenarist.problems.io.smps.named_sets import NamedSets, SetLine
from scenarist.problems.io.smps.records import NameIndex, Record, Section, is_number, parse
from scenarist.problems.io.text import read_lines

VALUED_BOUNDS = {"UP", "LO", "FX", "LI", "UI", "SC"}
BOUND_TYPES = VALUED_BOUNDS | {"FR", "MI", "PL", "BV"}
_BOUND_FORM = "a bound type, a set name, a column and a value"
_SENSE_COMMENT = re.compile(r"\s*\*\s*SENSE\s*:\s*(MAX|MIN)(?:IMI[SZ]E)?\s*", re.IGNORECASE)
_REFUSED = {
    "SOS": "special ordered sets",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "NODES": "network core files",
    "ARCS": "network core files",
}


class Entry(NamedTuple):
    """One number of the problem. A Hessian entry has two columns, the smaller in `row`."""

    kind: Literal["matrix", "hessian", "rhs", "range", "lower", "upper", "fixed"]
    row: int = -1
    column: int = -1


class _Bound(NamedTuple):
    """One line of the BOUNDS section."""

    line: SetLine
    kind: str
    column: int
    values: dict[Entry, float]


class Core:
    def __init__(self, path: Path, sections: list[Section]) -> None:
        self.path = path
        self.name = ""
        self.maximize: bool | None = None  # None if the file states no sense
        self.rows, self.columns = NameIndex("row"), NameIndex("column")
        self.row_types: list[str] = []
        self.objective = -1
        self.values: dict[Entry, float] = {}
        self.records: dict[Entry, Record] = {}
        self.integer: dict[int, Record] = {}
        self.semicontinuous: dict[int, Record] = {}
        self.sets = {keyword: NamedSets(keyword) for keyword in ("RHS", "RANGES", "BOUNDS")}
        self.bound_types: dict[int, list[str]] = {}  # of each column, in the file's order
        self.first_named_in_bounds: dict[int, Record] = {}
        self._objective_name: Record | None = None
        for section in sections:
            _READERS[section.keyword](self, section)
        self._finish(sections[0].header if sections else Record(path, 1, []))

    def value(self, entry: Entry) -> float:
        if entry.kind == "fixed":
            entry = entry._replace(kind="lower")
        return self.values.get(entry, math.inf if entry.kind == "upper" else 0.0)

    def describe(self, entry: Entry) -> str:
        if entry.kind in ("rhs", "range"):
            part = "range" if entry.kind == "range" else "right-hand side"
            return f"the {part} of row {self.rows.names[entry.row]}"
        column = self.columns.names[entry.column]
        if entry.kind == "matrix":
            return f"the entry of column {column} in row {self.rows.names[entry.row]}"
        if entry.kind == "hessian":
            return f"the quadratic term in {self.columns.names[entry.row]} and {column}"
        return f"the {entry.kind} bound of column {column}"

    def _store(self, entry: Entry, value: float, record: Record) -> None:
        # Readers disagree on whether repeated coefficients add up; a repeated right-hand side is harmless.
        if entry in self.values and (entry.kind in ("matrix", "hessian") or self.values[entry] != value):
            raise record.error(f"{self.describe(entry)} was already given on line {self.records[entry].line}")
        self.values[entry], self.records[entry] = value, record

    def _read_name(self, section: Section) -> None:
        self.name = " ".join(section.header.words[1:2])
        for record in section.records:
            raise record.expected("a section such as ROWS")

    def _read_sense(self, section: Section) -> None:
        words = section.qualifiers + [word.upper() for record in section.records for word in record.words]
        if len(words) != 1 or words[0] not in ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"):
            raise section.header.error("OBJSENSE must be followed by MIN or MAX")
        self.maximize = words[0].startswith("MAX")

    def _read_objective_name(self, section: Section) -> None:
        self._objective_name = (section.records or [section.header])[0]

    def _read_rows(self, section: Section) -> None:
        for record in section.records:
            if len(record.words) != 2 or record.words[0].upper() not in ("N", "E", "L", "G"):
                raise record.expected("a row type (N, E, L or G) and a name")
            kind, name = record.words[0].upper(), record.words[1]
            if name in self.rows:
                raise record.error(f"row '{name}' is defined twice")
            row = self.rows.add(name)
            self.row_types.append(kind)
            if kind == "N" and self.objective < 0:
                self.objective = row

    def _read_columns(self, section: Section) -> None:
        marker: Record | None = None
        for record in section.records:
            name, *rest = record.words
            plain = [word.strip("'\"").upper() for word in rest]
            if "MARKER" in plain and not is_number(rest[-1]):
                if plain[-1] not in ("INTORG", "INTEND"):
                    raise record.error(
                        f"the marker {rest[-1]} is not supported; expected 'INTORG' or 'INTEND'"
                    )
                marker = record if plain[-1] == "INTORG" else None
                continue
            column = self.columns.add(name)
            if marker:
                self.integer.setdefault(column, record)
            for row, value in record.pairs(rest):
                self._store(Entry("matrix", self.rows.find(row, record), column), value, record)

    def _read_row_values(self, section: Section) -> None:
        kind: Literal["rhs", "range"] = "rhs" if section.keyword == "RHS" else "range"
        lines, values = [], []
        for record in section.records:
            named = len(record.words) % 2
            pairs = record.pairs(record.words[named:], infinite=True)
            given = [(Entry(kind, self.rows.find(row, record)), as_bound(value)) for row, value in pairs]
            lines.append(SetLine(record.words[0] if named else "", record, dict(given)))
            values.append(given)
        sets = self.sets[section.keyword]
        sets.choose(lines)
        for line, given in zip(lines, values, strict=True):
            if sets.uses(line):
                for entry, value in given:
                    self._store(entry, value, line.record)

    def _read_bounds(self, section: Section) -> None:
        bounds = [self._bound_line(record) for record in section.records]
        sets = self.sets["BOUNDS"]
        sets.choose([bound.line for bound in bounds])
        for line, kind, column, values in bounds:
            if column in self.first_named_in_bounds and self.columns.names[column] in sets and not line.name:
                raise line.record.expected(_BOUND_FORM)  # the column was left out, not the set's name
            if not sets.uses(line):
                continue
            self.values |= values
            self.records |= dict.fromkeys(values, line.record)
            self.bound_types.setdefault(column, []).append(kind)
            if kind in ("BV", "LI", "UI"):
                self.integer.setdefault(column, line.record)
            if kind == "SC":
                self.semicontinuous[column] = line.record

    def _bound_line(self, record: Record) -> _Bound:
        kind, words = record.words[0].upper(), record.words[1:]
        if kind not in BOUND_TYPES:
            raise record.error(f"unknown bound type '{record.words[0]}'")
        value = 0.0
        # Types that need no value are often given one, and the set's name may be blank.
        last = record.words[-1]
        if kind in VALUED_BOUNDS or (is_number(last) and (len(words) == 3 or last not in self.columns)):
            value, words = as_bound(record.number(last, infinite=True)), words[:-1]
        if len(words) not in (1, 2):
            raise record.expected(_BOUND_FORM)
        column = self.columns.get(words[-1])
        if column is None:
            if len(words) == 2 and words[0] in self.columns:  # two names of which only the first is a column
                raise record.error(f"unknown column '{words[-1]}'")
            column = self.columns.add(words[-1])
            self.first_named_in_bounds[column] = record
        values = _bound_values(kind, column, value)
        return _Bound(SetLine(words[0] if len(words) == 2 else "", record, values), kind, column, values)

    def _read_hessian(self, section: Section) -> None:
        if section.keyword == "QSECTION" and section.qualifiers:
            row = self.rows.get(section.header.words[1])
            if row is not None and self.row_types[row] != "N":
                raise section.header.error("quadratic constraints (QSECTION) are not supported")
        listed: dict[tuple[int, int], tuple[float, Record]] = {}
        for record in section.records:
            first = self.columns.find(record.words[0], record)
            for name, value in record.pairs(record.words[1:]):
                second = self.columns.find(name, record)
                if section.keyword != "QMATRIX":
                    self._store(Entry("hessian", min(first, second), max(first, second)), value, record)
                elif listed.setdefault((first, second), (value, record))[1] is not record:
                    raise record.error("this QMATRIX entry was already given")
        for (first, second), (value, record) in listed.items():
            if not math.isclose(listed.get((second, first), (0.0,))[0], value, rel_tol=1e-9):
                raise record.error("QMATRIX lists both triangles, but this entry has no equal mirror image")
            if first <= second:
                self._store(Entry("hessian", first, second), value, record)

    def _finish(self, top: Record) -> None:
        if record := self._objective_name:
            self.objective = self.rows.find(record.words[-1], record)
            if self.row_types[self.objective] != "N":
                raise record.error("the objective must be a row of type N")
        if self.objective < 0:
            raise top.error("there is no objective: ROWS has no row of type N")
        if len(self.columns) == len(self.first_named_in_bounds):
            raise top.error("there are no COLUMNS")
        if self.first_named_in_bounds:
            column, record = next(iter(self.first_named_in_bounds.items()))
            record.warn(
                f"{len(self.first_named_in_bounds)} column(s), first {self.columns.names[column]}, are not "
                "in COLUMNS, so they have no cost and are in no row; check the spelling"
            )
        binary = [column for column in self.integer if column not in self.bound_types]
        for column in binary:
            self.values[Entry("upper", -1, column)] = 1.0
        if binary:
            self.integer[binary[0]].warn(
                f"{len(binary)} integer column(s) without bounds, first {self.columns.names[binary[0]]}, "
                "are read as binary; a PL bound lifts that"
            )
        for column, name in enumerate(self.columns.names):
            lower, upper = Entry("lower", -1, column), Entry("upper", -1, column)
            if self.value(upper) < 0 and lower not in self.values:
                self.values[lower] = -math.inf
                self.records[upper].warn(
                    f"{name} has a negative upper bound, so its lower bound is read as -inf"
                )


def _bound_values(kind: str, column: int, value: float) -> dict[Entry, float]:
    """Return the one or two bounds of a column that a line of this type sets."""
    lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
    upper = {"UP": value, "UI": value, "SC": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
    values = {}
    if kind in lower:
        values[Entry("lower", -1, column)] = lower[kind]
    if kind in upper:
        values[Entry("upper", -1, column)] = upper[kind]
    return values


def as_bound(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= INFINITE_BOUND else value


_READERS: dict[str, Callable[[Core, Section], None]] = {
    "NAME": Core._read_name,
    "OBJSENSE": Core._read_sense,
    "OBJSENS": Core._read_sense,
    "OBJNAME": Core._read_objective_name,
    "ROWS": Core._read_rows,
    "COLUMNS": Core._read_columns,
    "RHS": Core._read_row_values,
    "RANGES": Core._read_row_values,
    "BOUNDS": Core._read_bounds,
    "QUADOBJ": Core._read_hessian,
    "QSECTION": Core._read_hessian,
    "QMATRIX": Core._read_hessian,
}


def read_core(path: Path) -> Core:
    lines = read_lines(path)
    core = parse(path, lines, set(_READERS), _REFUSED, lambda sections: Core(path, sections))
    _apply_sense_comment(core, lines)
    return core


def _apply_sense_comment(core: Core, lines: list[str]) -> None:
    """Take the objective's sense from the comment that PuLP writes in place of OBJSENSE, if there is one."""
    for number, line in enumerate(lines, 1):
        if comment := _SENSE_COMMENT.fullmatch(line):
            record, maximize = Record(core.path, number, []), comment[1].upper() == "MAX"
            if core.maximize is None:
                core.maximize = maximize
                if maximize:
                    record.warn("the objective is maximised, as this comment says; many solvers ignore it")
            elif core.maximize != maximize:
                record.warn("this comment is ignored, as OBJSENSE gives the other sense")
            return
