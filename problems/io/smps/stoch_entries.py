"""Works out which entries of the core problem are set by a data line of an SMPS stoch file.

| Line                    | Entry                                        |
|-------------------------|----------------------------------------------|
| column row value        | A matrix entry, or a cost                    |
| set row value           | A right-hand side or a range                 |
| column column value     | A Hessian entry (an extension of the format) |
| UP set column value     | A bound; also LO and FX                      |
| column set value        | A bound, whose side the core decides         |
"""

import math
from collections.abc import Iterator

from scenarist.problems.io.smps.core import NO_INDEX, Core, Entry, EntryKind, infinite_if_huge
from scenarist.problems.io.smps.records import Record, is_number

# The bound that each type of line sets, in a stoch file and in a core file.
_RANDOM_BOUND_KINDS: dict[str, EntryKind] = {"UP": "upper", "LO": "lower", "FX": "fixed"}
_CORE_BOUND_KINDS: dict[str, EntryKind] = {**_RANDOM_BOUND_KINDS, "LI": "lower", "UI": "upper", "SC": "upper"}


class EntryParser:
    """Parses the data lines of one stoch file."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._entry_of_names: dict[tuple[str, str], Entry] = {}  # a cache, so each warning comes once
        self._assumed_rhs_name: str | None = None  # in upper case; only if the core names no right-hand side

    def is_bound_line(self, words: list[str]) -> bool:
        """Return whether a line starts with the type UP, LO or FX, rather than with a column of that name."""
        if len(words) < 4 or words[0].upper() not in _RANDOM_BOUND_KINDS:
            return False
        sets_matrix_entry = (
            words[0] in self._core.columns and words[1] in self._core.rows and is_number(words[2])
        )
        return not sets_matrix_entry

    def parse(self, record: Record, words: list[str]) -> Iterator[tuple[Entry, float]]:
        """Yield the one or two entries that these words of a record set, each with its value."""
        if self.is_bound_line(words):
            if len(words) != 4:
                raise record.unexpected("a bound type, a set name, a column and a value")
            bound_type, _, column_name, number = words
            column = self._core.columns.find(column_name, record)
            value = infinite_if_huge(record.parse_number(number, allow_infinite=True))
            yield Entry(_RANDOM_BOUND_KINDS[bound_type.upper()], NO_INDEX, column), value
            return

        first_name = words[0]
        for second_name, value in record.parse_pairs(words[1:], allow_infinite=True):
            entry = self._entry_of_names.get((first_name, second_name))
            if entry is None:
                entry = self._look_up(record, first_name, second_name)
                self._entry_of_names[first_name, second_name] = entry
            if entry.kind not in ("matrix", "hessian"):
                value = infinite_if_huge(value)
            elif math.isinf(value):
                raise record.error("the value is infinite, which only a bound may be")
            yield entry, value

    def _look_up(self, record: Record, first_name: str, second_name: str) -> Entry:
        """Return the entry that two names address."""
        core = self._core
        if first_name not in core.columns:
            if first_name in core.range_sets:
                return Entry("range", core.rows.find(second_name, record))
            if self._is_rhs_name(first_name):
                return Entry("rhs", core.rows.find(second_name, record))
            rhs_is_unnamed = not core.rhs_sets and self._assumed_rhs_name is None
            if rhs_is_unnamed and core.columns.get(first_name) is None:
                self._assume_rhs_name(record, first_name)
                return Entry("rhs", core.rows.find(second_name, record))

        column = core.columns.find(first_name, record)
        if core.rows.get(second_name) is None:
            if second_name in core.columns:
                return Entry.in_hessian(column, core.columns.find(second_name, record))
            if second_name in core.bound_sets:
                return self._bound_named_by_set(record, column)
        return Entry("matrix", core.rows.find(second_name, record), column)

    def _is_rhs_name(self, name: str) -> bool:
        """Return whether a name means the right-hand side.

        Public stoch files often call it RHS or RIGHT, whatever the core calls it.
        """
        upper_case = name.upper()
        return (
            name in self._core.rhs_sets
            or upper_case in (self._assumed_rhs_name, "RIGHT")
            or upper_case.startswith("RHS")
        )

    def _assume_rhs_name(self, record: Record, name: str) -> None:
        self._assumed_rhs_name = name.upper()
        record.warn(f"'{name}' is no column and the core names no right-hand side, so it is read as that")

    def _bound_named_by_set(self, record: Record, column: int) -> Entry:
        """Return the bound that a line "column set value" changes.

        As in mpi-sppy, it is the last one to which the core gives a value, or else the upper bound.
        """
        bound_types = self._core.bound_types.get(column, [])
        kinds = [_CORE_BOUND_KINDS[code] for code in bound_types if code in _CORE_BOUND_KINDS]
        entry = Entry(kinds[-1] if kinds else "upper", NO_INDEX, column)
        if len(set(kinds)) != 1:
            record.warn(
                f"this line is read as {self._core.describe(entry)}; to choose, write it as UP, LO or FX, "
                "then the set, the column and the value"
            )
        return entry
