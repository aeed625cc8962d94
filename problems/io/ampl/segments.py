"""Reads the header and the segments of a .nl file."""

import math
from collections.abc import Callable
from pathlib import Path

import casadi

from scenarist.problems.core.arrays import INFINITE_BOUND, crossed_by_rounding
from scenarist.problems.core.limits import MAX_VARIABLES
from scenarist.problems.io.ampl.cursors import BinaryCursor, Cursor, TextCursor, open_header
from scenarist.problems.io.ampl.expressions import read_expression
from scenarist.problems.nonlinear.model import Expression

_MIN_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # on the header's lines after the first
_REFUSED = {"F": "imported functions", "L": "logical constraints"}
_BOUND_NUMBERS = {"0": 2, "1": 1, "2": 1, "3": 0, "4": 1}  # a range, ≤, ≥, free, =
_COMPLEMENTS = "5"
_SUFFIX_TARGET, _SUFFIX_IS_REAL = 3, 4  # bits of a suffix's kind


class Segments:
    """What the file says. Rows and objectives are indexed as in it."""

    def __init__(self, path: Path) -> None:
        header, data, body_start = open_header(path)
        if header.letter("the header") != "g" and not data:
            raise header.unexpected("a .nl file, whose first line starts with g or b", "g")
        self.options = header.remaining_words()
        counts = _header_counts(header, len(data) or header.max_items())
        self.n, self.m, self.objectives = counts[0][:3]
        self.nonlinear_variables = counts[3]
        self.discrete = counts[5]
        self._nonzeros = dict(zip("JG", counts[6], strict=False))
        self._cursor: Cursor = header
        if data:
            arithmetic = counts[4][2] if len(counts[4]) > 2 else 0
            self._cursor = BinaryCursor(path, data, body_start, arithmetic)

        self.x = casadi.SX.sym("x", self.n)
        self._variables = dict(enumerate(self.x.nonzeros()))
        self.bodies: dict[str, dict[int, Expression]] = {"C": {}, "O": {}}
        self.linear: dict[str, dict[int, dict[int, float]]] = {"J": {}, "G": {}}
        self.bounds: dict[str, list[tuple[float, float]]] = {"r": [], "b": []}
        # Bounds that no value satisfies, by segment and index. In `bounds` they are left open.
        self.crossed: dict[tuple[str, int], tuple[float, float]] = {}
        self.complements: dict[int, tuple[int, int]] = {}  # row → which bounds are finite, and the variable
        self.maximize: dict[int, bool] = {}
        self.start: dict[int, float] = {}
        self.suffixes: dict[tuple[str, int], dict[int, float]] = {}  # by name and by what it is on
        self._segments()
        self._check_complete()

    def _segments(self) -> None:
        readers: dict[str, Callable[[], object]] = {
            "C": self._constraint,
            "O": self._objective,
            "V": self._defined_variable,
            "J": lambda: self._linear_part("J", self.m),
            "G": lambda: self._linear_part("G", self.objectives),
            "r": lambda: self._bounds("r", self.m),
            "b": lambda: self._bounds("b", self.n),
            "x": lambda: self.start.update(self._counted_entries("a variable", self.n)),
            "d": lambda: self._counted_entries("a constraint", self.m),  # the dual start, which is not used
            "k": self._column_counts,
            "S": self._suffix,
        }
        while (letter := self._cursor.letter_or_none()) is not None:
            if letter in _REFUSED:
                raise self._cursor.error(f"{_REFUSED[letter]} are not supported")
            if letter not in readers:
                raise self._cursor.unexpected("the start of a segment", readers)
            readers[letter]()

    def _new_index(self, letter: str, below: float, seen: dict[int, Expression]) -> int:
        if (index := self._cursor.whole(f"the index of a {letter} segment", below)) in seen:
            raise self._cursor.error(f"{letter}{index} is given twice")
        return index

    def _counted_entries(self, what: str, below: int) -> dict[int, float]:
        return self._cursor.entries(self._cursor.whole("a count"), what, below)

    def _constraint(self) -> None:
        index = self._new_index("C", self.m, self.bodies["C"])
        self.bodies["C"][index] = read_expression(self._cursor, self._variables)

    def _objective(self) -> None:
        index = self._new_index("O", self.objectives, self.bodies["O"])
        self.maximize[index] = bool(self._cursor.whole("a sense, 0 or 1", 2))
        self.bodies["O"][index] = read_expression(self._cursor, self._variables)

    def _defined_variable(self) -> None:
        cursor = self._cursor
        index = self._new_index("V", math.inf, self._variables)
        count = cursor.whole("a count")
        cursor.number(form="i")  # where the variable is used
        terms = cursor.entries(count, "a variable", self.n + cursor.max_items())
        if unknown := terms.keys() - self._variables.keys():
            raise cursor.error(f"v{min(unknown)} is neither a variable nor defined above")
        value = read_expression(cursor, self._variables)
        self._variables[index] = sum((weight * self._variables[j] for j, weight in terms.items()), value)

    def _linear_part(self, letter: str, below: int) -> None:
        index = self._new_index(letter, below, self.linear[letter])
        self.linear[letter][index] = self._counted_entries("a variable", self.n)

    def _bounds(self, letter: str, count: int) -> None:
        if self.bounds[letter]:
            raise self._cursor.error(f"the {letter} segment is given twice")
        self.bounds[letter] = [self._bound(letter, index) for index in range(count)]

    def _bound(self, segment: str, index: int) -> tuple[float, float]:
        cursor = self._cursor
        kind = cursor.letter("a bound")
        if kind == _COMPLEMENTS and segment == "r":
            sides = cursor.whole("the kind of a pair", 4)
            if (variable := cursor.whole("a variable", self.n + 1)) == 0:
                raise cursor.error("complementary variables are numbered from 1")
            self.complements[index] = sides, variable - 1
            return -math.inf, math.inf
        if kind not in _BOUND_NUMBERS:
            raise cursor.unexpected(f"a bound, which starts with 0 to {5 if segment == 'r' else 4}", "")
        numbers = [cursor.number(infinite=True) for _ in range(_BOUND_NUMBERS[kind])]
        lower = numbers[0] if kind in "024" and numbers[0] > -INFINITE_BOUND else -math.inf
        upper = numbers[-1] if kind in "014" and numbers[-1] < INFINITE_BOUND else math.inf
        if lower > upper and crossed_by_rounding(lower, upper):
            lower = upper
        if lower > upper or lower >= INFINITE_BOUND or upper <= -INFINITE_BOUND:
            self.crossed[segment, index] = lower, upper
            return -math.inf, math.inf
        return lower, upper

    def _column_counts(self) -> None:
        for _ in range(self._cursor.whole("a count")):
            self._cursor.begin("a column count")
            self._cursor.whole("a column count")

    def _suffix(self) -> None:
        cursor = self._cursor
        kind = cursor.whole("the kind of a suffix")
        count = cursor.whole("a count")
        name = cursor.name()
        target = kind & _SUFFIX_TARGET
        below = (self.n, self.m, self.objectives, 1)[target]
        form = "d" if kind & _SUFFIX_IS_REAL else "i"
        self.suffixes[name, target] = cursor.entries(count, "an index", below, form)

    def _check_complete(self) -> None:
        """A file that was cut short must not pass for a smaller problem."""
        tallies = {
            "constraint bodies (C)": (len(self.bodies["C"]), self.m),
            "objectives (O)": (len(self.bodies["O"]), self.objectives),
            "constraint bounds (r)": (len(self.bounds["r"]), self.m),
            "variable bounds (b)": (len(self.bounds["b"]), self.n),
        } | {
            f"linear terms ({letter})": (sum(map(len, rows.values())), self._nonzeros[letter])
            for letter, rows in self.linear.items()
        }
        for what, (found, promised) in tallies.items():
            if found < promised:
                raise self._cursor.error(f"the header promises {promised} {what}, but the file has {found}")


def _header_counts(header: TextCursor, max_items: int) -> list[list[int]]:
    """Return the numbers on the header's lines after the first."""
    counts: list[list[int]] = []
    for least in _MIN_COUNTS:
        header.begin("the header")
        counts.append(header.remaining_counts())
        if len(counts[-1]) < least:
            raise header.error(f"expected at least {least} counts on this line of the header")
        size = max(counts[0][:3])
        if size > MAX_VARIABLES:
            raise header.error(
                f"the header counts {size:,} variables or rows, more than the limit of {MAX_VARIABLES:,}"
            )
        if size > max_items:
            raise header.error(f"the header counts {size:,} variables or rows, more than the file can hold")
    return counts
