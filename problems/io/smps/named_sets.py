"""Chooses among the named sets of an RHS, RANGES or BOUNDS section.

In the MPS format the sets are alternatives, and the first is used. Some writers instead give each row or
column a set name of its own. So a set is an alternative only if it gives a value that an earlier set gives.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

from scenarist.problems.io.smps.records import Record


class SetLine(NamedTuple):
    """One line of a section: the name of its set, which may be blank, and the entries that it gives."""

    name: str
    record: Record
    entries: Collection[Hashable]


class NamedSets:
    """The sets of one kind of section that are in use. Letter case in their names does not matter."""

    def __init__(self, keyword: str) -> None:
        self._keyword = keyword
        self._used: set[str] = set()
        self._given_by: dict[Hashable, str] = {}

    def __contains__(self, name: str) -> bool:
        return name.upper() in self._used

    def __len__(self) -> int:
        return len(self._used)

    def uses(self, line: SetLine) -> bool:
        """Return whether a line that `choose` has seen is part of the problem."""
        return not line.name or line.name in self

    def choose(self, lines: Sequence[SetLine]) -> None:
        """Decide which of a section's sets are used, and warn if it has more than one."""
        by_set: dict[str, list[SetLine]] = {}
        for line in lines:
            if line.name:
                by_set.setdefault(line.name.upper(), []).append(line)
        joined = []
        for members in by_set.values():
            name, record, _ = members[0]
            entries = [entry for line in members for entry in line.entries]
            if name not in self:
                rival = next((self._given_by[entry] for entry in entries if entry in self._given_by), None)
                if rival is not None:
                    record.warn(
                        f"the {self._keyword} set '{name}' is not used, as it competes with the earlier "
                        f"set '{rival}'"
                    )
                    continue
                if self._used:
                    joined.append(members[0])
                self._used.add(name.upper())
            self._given_by |= dict.fromkeys(entries, name)
        if joined:
            joined[0].record.warn(
                f"{len(joined)} further {self._keyword} set(s), first '{joined[0].name}', are used along "
                "with the first, as they give other values than it does"
            )
