"""Reads the header and the segments of a text .nl file."""

import math
from collections.abc import Callable
from pathlib import Path

import casadi

from scenarist.problems.ampl.expressions import read_expression
from scenarist.problems.ampl.lines import Lines, case_hint
from scenarist.problems.arrays import INFINITE_BOUND
from scenarist.problems.errors import InputError
from scenarist.problems.limits import MOST_VARIABLES
from scenarist.problems.nonlinear.model import Expression

_BOUND_WORDS = {"0": 3, "1": 2, "2": 2, "3": 1, "4": 2, "5": 3}
_LEAST_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # on the header's lines after the first
_REFUSED = {"F": "imported functions", "L": "logical constraints"}


class Segments:
    """What the file says. Rows and objectives are indexed as in it."""

    def __init__(self, path: Path) -> None:
        _refuse_binary(path)
        self._lines = Lines(path)
        self._header()
        self.x = casadi.SX.sym("x", self.n)
        self._variables = dict(enumerate(self.x.nonzeros()))
        self.bodies: dict[str, dict[int, Expression]] = {"C": {}, "O": {}}
        self.linear: dict[str, dict[int, dict[int, float]]] = {"J": {}, "G": {}}
        self.bounds: dict[str, list[tuple[float, float]]] = {"r": [], "b": []}
        self.complements: dict[int, tuple[int, int]] = {}  # row → which bounds are finite, and the variable
        self.maximize: dict[int, bool] = {}
        self.start: dict[int, float] = {}
        self.suffixes: dict[tuple[str, int], dict[int, float]] = {}  # by name and by what it is on
        self._segments()
        self._check_complete()

    def _header(self) -> None:
        lines = self._lines
        first = lines.next("the header")
        if not first.startswith("g"):
            raise lines.error(
                "this is not a text .nl file, whose first line starts with g" + case_hint(first[0], "g")
            )
        self.options = first[1:].split()
        counts = []
        for least in _LEAST_COUNTS:
            counts.append([lines.whole(word, "a count") for word in lines.next("the header").split()])
            if len(counts[-1]) < least:
                raise lines.error(f"expected at least {least} counts on this line of the header")
            if len(counts) == 1 and (most := max(counts[0][:3])) > MOST_VARIABLES:
                raise lines.error(
                    f"the header counts {most:,} variables or rows, more than the limit of {MOST_VARIABLES:,}"
                )
            if len(counts) == 1 and most > len(lines):
                raise lines.error(f"the header counts more than {len(lines):,} lines can hold")
        self.n, self.m, self.objectives = counts[0][:3]
        self.discrete, self._nonzeros = counts[5], dict(zip("JG", counts[6], strict=False))
        self.nonlinear_variables = counts[3]

    def _segments(self) -> None:
        readers: dict[str, tuple[int, Callable[..., None]]] = {
            "C": (1, self._constraint),
            "O": (2, self._objective),
            "V": (3, self._defined_variable),
            "J": (2, lambda row, count: self._linear_part("J", row, count, self.m)),
            "G": (2, lambda row, count: self._linear_part("G", row, count, self.objectives)),
            "r": (0, lambda: self._bounds("r", self.m)),
            "b": (0, lambda: self._bounds("b", self.n)),
            "x": (1, lambda count: self.start.update(self._lines.entries(count, "a variable", self.n))),
            "d": (1, self._dual_start),
            "k": (1, self._column_counts),
            "S": (3, self._suffix),
        }
        while (text := self._lines.next_or_none()) is not None:
            if text[0] in _REFUSED:
                raise self._lines.error(f"{_REFUSED[text[0]]} are not supported ({text[:40]})")
            if text[0] not in readers:
                raise self._lines.error(
                    f"expected the start of a segment, got {text[:40]!r}" + case_hint(text[0], readers)
                )
            count, read = readers[text[0]]
            read(*self._lines.words(text[1:], count, f"{count} words after {text[0]}"))

    def _new_index(self, letter: str, word: str, below: float, seen: dict[int, Expression]) -> int:
        if (index := self._lines.whole(word, f"the index of a {letter} segment", below)) in seen:
            raise self._lines.error(f"{letter}{index} is given twice")
        return index

    def _constraint(self, word: str) -> None:
        index = self._new_index("C", word, self.m, self.bodies["C"])
        self.bodies["C"][index] = read_expression(self._lines, self._variables)

    def _objective(self, word: str, sense: str) -> None:
        index = self._new_index("O", word, self.objectives, self.bodies["O"])
        self.maximize[index] = bool(self._lines.whole(sense, "a sense, 0 or 1", 2))
        self.bodies["O"][index] = read_expression(self._lines, self._variables)

    def _defined_variable(self, word: str, count: str, _: str) -> None:
        index = self._new_index("V", word, math.inf, self._variables)
        terms = self._lines.entries(count, "a variable", self.n + len(self._lines))
        if unknown := terms.keys() - self._variables.keys():
            raise self._lines.error(f"v{min(unknown)} is neither a variable nor defined above")
        value = read_expression(self._lines, self._variables)
        self._variables[index] = sum((weight * self._variables[j] for j, weight in terms.items()), value)

    def _linear_part(self, letter: str, word: str, count: str, below: int) -> None:
        index = self._new_index(letter, word, below, self.linear[letter])
        self.linear[letter][index] = self._lines.entries(count, "a variable", self.n)

    def _bounds(self, letter: str, count: int) -> None:
        if self.bounds[letter]:
            raise self._lines.error(f"the {letter} segment is given twice")
        self.bounds[letter] = [self._bound(index, letter == "r") for index in range(count)]

    def _bound(self, index: int, of_row: bool) -> tuple[float, float]:
        lines = self._lines
        text = lines.next("a bound")
        kind = text.split()[0]
        if kind not in _BOUND_WORDS or (kind == "5" and not of_row):
            raise lines.error(f"expected a bound, which starts with 0 to {4 + of_row}, got {text[:40]!r}")
        words = lines.words(text, _BOUND_WORDS[kind], f"{_BOUND_WORDS[kind] - 1} numbers after {kind}")[1:]
        if kind == "5":
            if (variable := lines.whole(words[1], "a variable", self.n + 1)) == 0:
                raise lines.error("complementary variables are numbered from 1")
            self.complements[index] = lines.whole(words[0], "the kind of a pair", 4), variable - 1
            return -math.inf, math.inf
        numbers = [lines.number(word, infinite=True) for word in words]
        lower = numbers[0] if kind in "024" and numbers[0] > -INFINITE_BOUND else -math.inf
        upper = numbers[-1] if kind in "014" and numbers[-1] < INFINITE_BOUND else math.inf
        if lower > upper or lower >= INFINITE_BOUND or upper <= -INFINITE_BOUND:
            raise lines.error(f"no value lies between the bounds {lower:g} and {upper:g}")
        return lower, upper

    def _dual_start(self, count: str) -> None:
        self._lines.entries(count, "a constraint", self.m)

    def _column_counts(self, count: str) -> None:
        for _ in range(self._lines.whole(count, "a count")):
            self._lines.whole(self._lines.next("a column count"), "a column count")

    def _suffix(self, kind: str, count: str, name: str) -> None:
        target = self._lines.whole(kind, "the kind of a suffix") & 3
        below = (self.n, self.m, self.objectives, 1)[target]
        self.suffixes[name, target] = self._lines.entries(count, "an index", below)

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
                raise self._lines.error(f"the header promises {promised} {what}, but the file has {found}")


def _refuse_binary(path: Path) -> None:
    try:
        with path.open("rb") as file:
            first = file.read(2)
    except OSError:
        return  # reading it as text gives the reason
    if first[:1] in (b"b", b"z", b"h") and first[1:].isdigit():
        raise InputError(
            f"{path}: is a binary .nl file, which is not supported; "
            "in AMPL, `option nl_comments 1;` or `write gNAME;` writes text"
        )
