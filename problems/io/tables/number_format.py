"""Reads numbers as spreadsheets write them: with a decimal point or comma, grouped digits, or a % sign."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}  # which separates thousands, if the first is the decimal mark
_THOUSANDS_SEPARATORS = " '’"  # those that go with either decimal mark
# No-break and thin spaces become plain ones, and the minus sign becomes a hyphen.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"})


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark."""
    separators = _OTHER_MARK[mark] + _THOUSANDS_SEPARATORS
    integer = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+)"
    mantissa = rf"(?:{integer}(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[-+]?{mantissa}(?:[eEdD][-+]?\d+)? ?%?", re.ASCII)


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
_SIMPLE_TEXT_PATTERNS = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in _OTHER_MARK}  # no grouping or %


def possible_decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number: both for 1,234, and none for a word."""
    cell = cell.translate(_PLAIN_CHARACTERS)
    return [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]


@dataclass(frozen=True)
class NumberFormat:
    """One table's way of writing numbers. A cell such as 1,234 is read only where the others settle it."""

    decimal_mark: str
    groups_thousands: bool  # whether some cell plainly separates thousands with the other mark

    @classmethod
    def infer(cls, columns: Iterable[Sequence[str]], default_mark: str) -> "NumberFormat":
        """Return the format that most of the unambiguous cells have. A tie goes to `default_mark`."""
        other_mark = _OTHER_MARK[default_mark]
        votes = {default_mark: 0, other_mark: 0}
        groups_thousands = {default_mark: False, other_mark: False}
        for column in columns:
            if other_mark not in "".join(column):  # the quick case, in which one cell votes for all
                marked_cells = (cell for cell in column if default_mark in cell)
                if any(possible_decimal_marks(cell) == [default_mark] for cell in marked_cells):
                    votes[default_mark] += len(column)
                continue
            for cell in column:
                marks = possible_decimal_marks(cell)
                if len(marks) == 1:
                    mark = marks[0]
                    votes[mark] += 1
                    if _OTHER_MARK[mark] in cell:
                        groups_thousands[mark] = True
        winner = other_mark if votes[other_mark] > votes[default_mark] else default_mark
        return cls(winner, groups_thousands[winner])

    def parse_column(self, cells: Sequence[str], place_of: Callable[[int], str]) -> Floats:
        """Return the finite numbers in a column. An error starts with `place_of(i)` for its cell i."""
        if _SIMPLE_TEXT_PATTERNS[self.decimal_mark].fullmatch("".join(cells)):
            try:
                values = np.array([float(cell.replace(",", ".")) for cell in cells])
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # the slow way names the cell

        numbers: list[float] = []
        try:
            for cell in cells:
                numbers.append(self._parse_cell(cell))
        except InputError as error:
            raise InputError(f"{place_of(len(numbers))}: {error}") from None
        return np.array(numbers)

    def _parse_cell(self, cell: str) -> float:
        """Return a cell's number, or raise an error if it has none or could be read in two ways."""
        marks = possible_decimal_marks(cell)
        if not marks:
            raise InputError(f"{cell!r} is not a number" if cell else "the cell is empty")
        other_mark = _OTHER_MARK[self.decimal_mark]
        if other_mark in cell and not (self.groups_thousands and self.decimal_mark in marks):
            raise InputError(
                f"{cell!r} is ambiguous, as this table's decimal mark is {self.decimal_mark!r}; write "
                "numbers with that mark and no thousands separator"
            )
        text = re.sub(f"[{other_mark}{_THOUSANDS_SEPARATORS}%]", "", cell.translate(_PLAIN_CHARACTERS))
        value = float(re.sub("[dD]", "e", text.replace(self.decimal_mark, ".")))
        if cell.endswith("%"):
            value /= 100
        if not np.isfinite(value):
            raise InputError(f"{cell!r} is too large")
        return value
