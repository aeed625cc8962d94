"""The content of a core file: a deterministic problem, held as the file lists it."""

import math
from pathlib import Path
from typing import Literal, NamedTuple

from scenarist.problems.core.arrays import INFINITE_BOUND
from scenarist.problems.io.smps.name_index import NameIndex
from scenarist.problems.io.smps.named_sets import NamedSets
from scenarist.problems.io.smps.records import Record

# The types of line in a BOUNDS section. Upper, lower, fixed, lower and upper of an integer, semi-continuous:
BOUND_TYPES_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC"}
# Free, no lower bound, no upper bound, binary:
BOUND_TYPES_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}

NO_INDEX = -1
EntryKind = Literal["matrix", "hessian", "rhs", "range", "lower", "upper", "fixed"]


class Entry(NamedTuple):
    """The address of one number of the problem.

    A cost is a "matrix" entry in the objective's row. A "hessian" entry has two columns, the smaller of which
    is held in `row`. A "fixed" entry, which only a stoch file gives, stands for both bounds of its column.
    """

    kind: EntryKind
    row: int = NO_INDEX
    column: int = NO_INDEX

    @classmethod
    def in_hessian(cls, first_column: int, second_column: int) -> "Entry":
        """Return the entry of the quadratic term in two columns, given in either order."""
        if first_column <= second_column:
            return cls("hessian", first_column, second_column)
        return cls("hessian", second_column, first_column)


class Core:
    """The rows, columns and numbers of a core file. It starts empty, and `core_reader` fills it.

    Much of it is kept with the record that gave it, so that a later error can name the line.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = ""
        self.maximize: bool | None = None  # None if the file states no sense

        self.rows = NameIndex("row")
        self.row_types: list[str] = []  # E (=), L (≤), G (≥) or N (no constraint)
        self.objective_row = NO_INDEX

        self.columns = NameIndex("column")
        self.integer_columns: dict[int, Record] = {}
        self.semicontinuous_columns: dict[int, Record] = {}
        self.columns_only_in_bounds: dict[int, Record] = {}  # those that COLUMNS does not list
        self.bound_types: dict[int, list[str]] = {}  # by column, in the file's order

        self.values: dict[Entry, float] = {}
        self.records: dict[Entry, Record] = {}
        self.rhs_sets = NamedSets("RHS")
        self.range_sets = NamedSets("RANGES")
        self.bound_sets = NamedSets("BOUNDS")

    def value(self, entry: Entry) -> float:
        """Return an entry's value. One that the file omits is 0, or +∞ if it is an upper bound."""
        if entry.kind == "fixed":
            entry = entry._replace(kind="lower")
        return self.values.get(entry, math.inf if entry.kind == "upper" else 0.0)

    def describe(self, entry: Entry) -> str:
        """Return an entry in words, for a message."""
        if entry.kind == "rhs":
            return f"the right-hand side of row {self.rows.names[entry.row]}"
        if entry.kind == "range":
            return f"the range of row {self.rows.names[entry.row]}"
        column = self.columns.names[entry.column]
        if entry.kind == "matrix":
            return f"the entry of column {column} in row {self.rows.names[entry.row]}"
        if entry.kind == "hessian":
            return f"the quadratic term in {self.columns.names[entry.row]} and {column}"
        return f"the {entry.kind} bound of column {column}"


def infinite_if_huge(bound: float) -> float:
    """Return ±∞ for a bound so large that it means "none", and any other bound unchanged."""
    return math.copysign(math.inf, bound) if abs(bound) >= INFINITE_BOUND else bound
