"""Chooses among the named sets of an RHS, RANGES or BOUNDS section.

In the MPS format the sets are alternatives, and the first is used. Some writers instead give each row or
column a different set name. So a set is an alternative only if it gives a value that an earlier set gives.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

from scenarist.problems.io.smps.records import Record


class SetLine(NamedTuple):
    """One line of a section: the name of its set, which may be blank, and the entries that it gives."""

    set_name: str
    record: Record
    entries: Collection[Hashable]


class NamedSets:
    """The names of the sets that are in use in one kind of section. Their letter case does not matter."""

    def __init__(self, keyword: str) -> None:
        self._keyword = keyword
        self._used_names: set[str] = set()  # in upper case
        self._set_of_entry: dict[Hashable, str] = {}

    def __contains__(self, set_name: str) -> bool:
        return set_name.upper() in self._used_names

    def __len__(self) -> int:
        return len(self._used_names)

    def uses(self, line: SetLine) -> bool:
        """Return whether a line that `choose` has seen is part of the problem. One in no set always is."""
        return not line.set_name or line.set_name in self

    def choose(self, lines: Sequence[SetLine]) -> None:
        """Decide which of a section's sets are used, and warn if it has more than one."""
        further_sets: list[SetLine] = []  # the first line of each set that is used beside the first set
        for set_lines in _grouped_by_set(lines):
            first_line = set_lines[0]
            name = first_line.set_name
            entries = [entry for line in set_lines for entry in line.entries]
            if name not in self:
                competing_set = self._set_that_gives_any(entries)
                if competing_set is not None:
                    first_line.record.warn(
                        f"the {self._keyword} set '{name}' is not used, as it competes with the earlier "
                        f"set '{competing_set}'"
                    )
                    continue
                if self._used_names:
                    further_sets.append(first_line)
                self._used_names.add(name.upper())
            self._set_of_entry |= dict.fromkeys(entries, name)
        if further_sets:
            further_sets[0].record.warn(
                f"{len(further_sets)} further {self._keyword} set(s), first '{further_sets[0].set_name}', "
                "are used along with the first, as they give other values than it does"
            )

    def _set_that_gives_any(self, entries: Iterable[Hashable]) -> str | None:
        """Return the name of a set in use that gives one of these entries, or None."""
        for entry in entries:
            if entry in self._set_of_entry:
                return self._set_of_entry[entry]
        return None


def _grouped_by_set(lines: Iterable[SetLine]) -> Iterable[list[SetLine]]:
    """Return the lines of each named set, with the sets in order of appearance."""
    by_name: dict[str, list[SetLine]] = {}
    for line in lines:
        if line.set_name:
            by_name.setdefault(line.set_name.upper(), []).append(line)
    return by_name.values()
