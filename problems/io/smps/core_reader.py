"""Reads a core file, which is a deterministic problem in MPS format."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from scenarist.problems.io.smps.core import (
    BOUND_TYPES_WITH_VALUE,
    BOUND_TYPES_WITHOUT_VALUE,
    NO_INDEX,
    Core,
    Entry,
    EntryKind,
    infinite_if_huge,
)
from scenarist.problems.io.smps.named_sets import NamedSets, SetLine
from scenarist.problems.io.smps.records import (
    Keywords,
    Record,
    Section,
    first_line,
    is_number,
    parse_sections,
)
from scenarist.problems.io.text import read_lines

_KEYWORDS = Keywords(
    supported={
        "NAME",
        "OBJSENSE",
        "OBJSENS",
        "OBJNAME",
        "ROWS",
        "COLUMNS",
        "RHS",
        "RANGES",
        "BOUNDS",
        "QUADOBJ",
        "QSECTION",
        "QMATRIX",
    },
    unsupported={
        "SOS": "special ordered sets",
        "QCMATRIX": "quadratic constraints",
        "CSECTION": "conic constraints",
        "INDICATORS": "indicator constraints",
        "GENCONS": "general constraints",
        "PWLOBJ": "piecewise-linear objectives",
        "NODES": "network core files",
        "ARCS": "network core files",
    },
)
_SENSES = ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE")
_SENSE_COMMENT = re.compile(r"\s*\*\s*SENSE\s*:\s*(MAX|MIN)(?:IMI[SZ]E)?\s*", re.IGNORECASE)
_BOUND_LINE_FIELDS = "a bound type, a set name, a column and a value"
_SYMMETRY_TOLERANCE = 1e-9  # the relative difference allowed between Qᵢⱼ and Qⱼᵢ in QMATRIX


def read_core(path: Path) -> Core:
    """Return the content of a core file."""
    lines = read_lines(path)
    core = parse_sections(path, lines, _KEYWORDS, lambda sections: _CoreReader(path).read(sections))
    _apply_sense_comment(core, lines)
    return core


class _BoundLine(NamedTuple):
    """One line of the BOUNDS section, with the values of the one or two bounds that it sets."""

    set_line: SetLine
    bound_type: str
    column: int
    values: dict[Entry, float]


class _CoreReader:
    """Fills a `Core` from the sections of its file."""

    def __init__(self, path: Path) -> None:
        self._core = Core(path)

    def read(self, sections: list[Section]) -> Core:
        """Read the sections in order, and then apply the conventions that depend on the whole file."""
        core = self._core
        objective_name: Record | None = None  # it is looked up last, as OBJNAME may stand above ROWS
        for section in sections:
            match section.keyword:
                case "NAME":
                    self._read_name(section)
                case "OBJSENSE" | "OBJSENS":
                    self._read_sense(section)
                case "OBJNAME":
                    objective_name = section.records[0] if section.records else section.header
                case "ROWS":
                    self._read_rows(section)
                case "COLUMNS":
                    self._read_columns(section)
                case "RHS":
                    self._read_row_values(section, "rhs", core.rhs_sets)
                case "RANGES":
                    self._read_row_values(section, "range", core.range_sets)
                case "BOUNDS":
                    self._read_bounds(section)
                case "QUADOBJ":
                    self._read_hessian_triangle(section)
                case "QSECTION":
                    self._refuse_quadratic_constraint(section)
                    self._read_hessian_triangle(section)
                case "QMATRIX":
                    self._read_full_hessian(section)

        if objective_name is not None:
            self._set_objective_row(objective_name)
        self._check_complete(sections[0].header if sections else first_line(core.path))
        self._warn_of_columns_only_in_bounds()
        self._make_unbounded_integers_binary()
        self._apply_negative_upper_bound_rule()
        return core

    def _store(self, entry: Entry, value: float, record: Record) -> None:
        """Set an entry's value, or raise an error if the file has given it already."""
        core = self._core
        # Readers disagree on whether repeated coefficients add up; a repeated right-hand side is harmless.
        if entry in core.values and (entry.kind in ("matrix", "hessian") or core.values[entry] != value):
            raise record.error(f"{core.describe(entry)} was already given on line {core.records[entry].line}")
        core.values[entry] = value
        core.records[entry] = record

    def _read_name(self, section: Section) -> None:
        if section.records:
            raise section.records[0].unexpected("a section such as ROWS")
        words = section.header.words
        self._core.name = words[1] if len(words) > 1 else ""

    def _read_sense(self, section: Section) -> None:
        """Read MIN or MAX, which may be on the header's line or under it."""
        words = section.qualifiers + [word.upper() for record in section.records for word in record.words]
        if len(words) != 1 or words[0] not in _SENSES:
            raise section.header.error("OBJSENSE must be followed by MIN or MAX")
        self._core.maximize = words[0].startswith("MAX")

    def _read_rows(self, section: Section) -> None:
        """Read lines "type name". The first row of type N is the objective, unless OBJNAME names another."""
        core = self._core
        for record in section.records:
            row_type = record.words[0].upper()
            if len(record.words) != 2 or row_type not in ("N", "E", "L", "G"):
                raise record.unexpected("a row type (N, E, L or G) and a name")
            name = record.words[1]
            if name in core.rows:
                raise record.error(f"row '{name}' is defined twice")
            row = core.rows.add(name)
            core.row_types.append(row_type)
            if row_type == "N" and core.objective_row == NO_INDEX:
                core.objective_row = row

    def _read_columns(self, section: Section) -> None:
        """Read lines "column row value [row value]". Columns between INTORG and INTEND are integer."""
        core = self._core
        is_integer = False
        for record in section.records:
            name, *fields = record.words
            unquoted = [word.strip("'\"").upper() for word in fields]
            if "MARKER" in unquoted and not is_number(fields[-1]):
                if unquoted[-1] not in ("INTORG", "INTEND"):
                    raise record.error(
                        f"the marker {fields[-1]} is not supported; expected 'INTORG' or 'INTEND'"
                    )
                is_integer = unquoted[-1] == "INTORG"
                continue
            column = core.columns.add(name)
            if is_integer:
                core.integer_columns.setdefault(column, record)
            for row_name, value in record.parse_pairs(fields):
                self._store(Entry("matrix", core.rows.find(row_name, record), column), value, record)

    def _read_row_values(self, section: Section, kind: EntryKind, sets: NamedSets) -> None:
        """Read an RHS or RANGES section, whose lines are "[set] row value [row value]"."""
        rows = self._core.rows
        set_lines = []
        values_by_line = []
        for record in section.records:
            if len(record.words) % 2 == 1:
                set_name, *fields = record.words
            else:
                set_name, fields = "", record.words
            values = [
                (Entry(kind, rows.find(row_name, record)), infinite_if_huge(value))
                for row_name, value in record.parse_pairs(fields, allow_infinite=True)
            ]
            set_lines.append(SetLine(set_name, record, entries=dict(values)))
            values_by_line.append(values)

        sets.choose(set_lines)
        for set_line, values in zip(set_lines, values_by_line, strict=True):
            if sets.uses(set_line):
                for entry, value in values:
                    self._store(entry, value, set_line.record)

    def _read_bounds(self, section: Section) -> None:
        """Read a BOUNDS section. A later line overrides an earlier one."""
        core = self._core
        lines = [self._parse_bound(record) for record in section.records]
        core.bound_sets.choose([line.set_line for line in lines])
        for set_line, bound_type, column, values in lines:
            record = set_line.record
            column_is_a_set_name = (
                column in core.columns_only_in_bounds and core.columns.names[column] in core.bound_sets
            )
            if column_is_a_set_name and not set_line.set_name:  # the column was left out, not the set
                raise record.unexpected(_BOUND_LINE_FIELDS)
            if not core.bound_sets.uses(set_line):
                continue
            core.values |= values
            core.records |= dict.fromkeys(values, record)
            core.bound_types.setdefault(column, []).append(bound_type)
            if bound_type in ("BV", "LI", "UI"):
                core.integer_columns.setdefault(column, record)
            if bound_type == "SC":
                core.semicontinuous_columns[column] = record

    def _parse_bound(self, record: Record) -> _BoundLine:
        """Parse a line "type [set] column [value]". A column that COLUMNS does not list is added."""
        core = self._core
        bound_type = record.words[0].upper()
        fields = record.words[1:]
        last_word = record.words[-1]
        if bound_type in BOUND_TYPES_WITH_VALUE:
            has_value = True
        elif bound_type in BOUND_TYPES_WITHOUT_VALUE:  # but files often give one anyway
            has_value = is_number(last_word) and (len(fields) == 3 or last_word not in core.columns)
        else:
            raise record.error(f"unknown bound type '{record.words[0]}'")

        value = 0.0
        if has_value:
            value = infinite_if_huge(record.parse_number(last_word, allow_infinite=True))
            fields = fields[:-1]
        if len(fields) not in (1, 2):
            raise record.unexpected(_BOUND_LINE_FIELDS)
        set_name = fields[0] if len(fields) == 2 else ""
        column_name = fields[-1]

        column = core.columns.get(column_name)
        if column is None:
            if set_name in core.columns:  # two names, of which only the first is a column
                raise record.error(f"unknown column '{column_name}'")
            column = core.columns.add(column_name)
            core.columns_only_in_bounds[column] = record
        values = _bound_values(bound_type, column, value)
        return _BoundLine(SetLine(set_name, record, entries=values), bound_type, column, values)

    def _refuse_quadratic_constraint(self, section: Section) -> None:
        """Raise an error if a QSECTION's header names a constraint rather than the objective."""
        if not section.qualifiers:
            return
        row = self._core.rows.get(section.header.words[1])
        if row is not None and self._core.row_types[row] != "N":
            raise section.header.error("quadratic constraints (QSECTION) are not supported")

    def _read_hessian_triangle(self, section: Section) -> None:
        """Read lines "column column value" that list one triangle of Q, for the term ½x'Qx."""
        columns = self._core.columns
        for record in section.records:
            i = columns.find(record.words[0], record)
            for name, value in record.parse_pairs(record.words[1:]):
                self._store(Entry.in_hessian(i, columns.find(name, record)), value, record)

    def _read_full_hessian(self, section: Section) -> None:
        """Read lines "column column value" that list both triangles of Q, and keep the upper one."""
        columns = self._core.columns
        values: dict[tuple[int, int], float] = {}
        records: dict[tuple[int, int], Record] = {}
        for record in section.records:
            i = columns.find(record.words[0], record)
            for name, value in record.parse_pairs(record.words[1:]):
                position = (i, columns.find(name, record))
                if position not in values:
                    values[position] = value
                    records[position] = record
                elif records[position] is not record:
                    raise record.error("this QMATRIX entry was already given")

        for (i, j), value in values.items():
            record = records[i, j]
            if not math.isclose(values.get((j, i), 0.0), value, rel_tol=_SYMMETRY_TOLERANCE):
                raise record.error("QMATRIX lists both triangles, but this entry has no equal mirror image")
            if i <= j:
                self._store(Entry("hessian", i, j), value, record)

    def _set_objective_row(self, objective_name: Record) -> None:
        core = self._core
        core.objective_row = core.rows.find(objective_name.words[-1], objective_name)
        if core.row_types[core.objective_row] != "N":
            raise objective_name.error("the objective must be a row of type N")

    def _check_complete(self, top_of_file: Record) -> None:
        """Raise an error if the file has no objective or no columns."""
        core = self._core
        if core.objective_row == NO_INDEX:
            raise top_of_file.error("there is no objective: ROWS has no row of type N")
        if len(core.columns) == len(core.columns_only_in_bounds):
            raise top_of_file.error("there are no COLUMNS")

    def _warn_of_columns_only_in_bounds(self) -> None:
        core = self._core
        if core.columns_only_in_bounds:
            column, record = next(iter(core.columns_only_in_bounds.items()))
            record.warn(
                f"{len(core.columns_only_in_bounds)} column(s), first {core.columns.names[column]}, are not "
                "in COLUMNS, so they have no cost and are in no row; check the spelling"
            )

    def _make_unbounded_integers_binary(self) -> None:
        """Give the upper bound 1 to each integer column that BOUNDS does not mention, with a warning."""
        core = self._core
        binary = [column for column in core.integer_columns if column not in core.bound_types]
        for column in binary:
            core.values[Entry("upper", NO_INDEX, column)] = 1.0
        if binary:
            core.integer_columns[binary[0]].warn(
                f"{len(binary)} integer column(s) without bounds, first {core.columns.names[binary[0]]}, "
                "are read as binary; a PL bound lifts that"
            )

    def _apply_negative_upper_bound_rule(self) -> None:
        """Give the lower bound −∞, not 0, to each column that has only a negative upper bound, and warn."""
        core = self._core
        for column, name in enumerate(core.columns.names):
            lower, upper = Entry("lower", NO_INDEX, column), Entry("upper", NO_INDEX, column)
            if core.value(upper) < 0 and lower not in core.values:
                core.values[lower] = -math.inf
                core.records[upper].warn(
                    f"{name} has a negative upper bound, so its lower bound is read as -inf"
                )


def _bound_values(bound_type: str, column: int, value: float) -> dict[Entry, float]:
    """Return the one or two bounds of a column that a line of this type sets."""
    lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
    upper = {"UP": value, "UI": value, "SC": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
    values = {}
    if bound_type in lower:
        values[Entry("lower", NO_INDEX, column)] = lower[bound_type]
    if bound_type in upper:
        values[Entry("upper", NO_INDEX, column)] = upper[bound_type]
    return values


def _apply_sense_comment(core: Core, lines: list[str]) -> None:
    """Take the objective's sense from the comment that PuLP writes in place of OBJSENSE, if there is one."""
    for line_number, line in enumerate(lines, 1):
        comment = _SENSE_COMMENT.fullmatch(line)
        if comment is None:
            continue
        record = Record(core.path, line_number, [])
        maximize = comment[1].upper() == "MAX"
        if core.maximize is None:
            core.maximize = maximize
            if maximize:
                record.warn("the objective is maximised, as this comment says; many solvers ignore it")
        elif core.maximize != maximize:
            record.warn("this comment is ignored, as OBJSENSE gives the other sense")
        return
