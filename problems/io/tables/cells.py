"""Numbers as spreadsheets write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

_GROUPS = r"[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_SPACES = " '’"  # which also set thousands apart


def _number(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|{_GROUPS.format(grouping + _SPACES)})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)? ?%?", re.ASCII)


_WITH_MARK = {".": _number(".", ","), ",": _number(",", ".")}
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"})
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in _OTHER}


def marks_of(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number."""
    cell = cell.translate(_TIDY)
    return [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell)]


@dataclass(frozen=True)
class Notation:
    """One table's way of writing numbers. A cell such as 1,234 is read only where the others settle it."""

    mark: str
    grouped: bool  # some cell plainly sets thousands apart with the other mark

    @classmethod
    def of(cls, columns: Iterable[Sequence[str]], usual: str) -> "Notation":
        """`usual` is the mark that goes with the table's delimiter."""
        votes, grouped = dict.fromkeys(_OTHER, 0), dict.fromkeys(_OTHER, False)
        for column in columns:
            if _OTHER[usual] not in "".join(column):  # the quick case: one cell is enough of a witness
                witnesses = (cell for cell in column if usual in cell and marks_of(cell) == [usual])
                votes[usual] += len(column) * (next(witnesses, None) is not None)
                continue
            for cell in column:
                if len(marks := marks_of(cell)) == 1:
                    votes[marks[0]] += 1
                    grouped[marks[0]] |= _OTHER[marks[0]] in cell
        mark = _OTHER[usual] if votes[_OTHER[usual]] > votes[usual] else usual
        return cls(mark, grouped[mark])

    def numbers(self, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
        if _PLAIN[self.mark].fullmatch("".join(cells)):
            try:
                values = np.array([float(cell.replace(",", ".")) for cell in cells])
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # the slow way names the cell
        return np.array([self._number(cell, i, place) for i, cell in enumerate(cells)])

    def _number(self, cell: str, i: int, place: Callable[[int], str]) -> float:
        marks, other = marks_of(cell), _OTHER[self.mark]
        if not marks:
            raise InputError(f"{place(i)}: " + (f"{cell!r} is not a number" if cell else "the cell is empty"))
        if other in cell and not (self.grouped and self.mark in marks):
            raise InputError(
                f"{place(i)}: {cell!r} is ambiguous, as this table's decimal mark is {self.mark!r}; write "
                "numbers with that mark and no thousands separator"
            )
        text = re.sub(f"[{other}{_SPACES}%]", "", cell.translate(_TIDY)).replace(self.mark, ".")
        value = float(re.sub("[dD]", "e", text)) / (100 if cell.endswith("%") else 1)
        if not np.isfinite(value):
            raise InputError(f"{place(i)}: {cell!r} is too large")
        return value
