"""Reads the segments that follow the header of a .nl file. A letter says what each one holds."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import INFINITE_BOUND, Floats, crossed_by_rounding
from scenarist.problems.io.ampl.cursors import DOUBLE, INT
from scenarist.problems.io.ampl.expressions import read_expression
from scenarist.problems.io.ampl.header import open_nl
from scenarist.problems.nonlinear.model import Expression

# What a suffix gives values to. This is the two lowest bits of its kind.
SUFFIX_ON_VARIABLES, SUFFIX_ON_CONSTRAINTS, SUFFIX_ON_OBJECTIVES, SUFFIX_ON_PROBLEM = range(4)
_SUFFIX_TARGET_BITS = 3
SUFFIX_IS_REAL = 4  # the bit of its kind that is set if its values are not integers

# The characters that start the items of a segment of bounds.
_RANGE, _UPPER_ONLY, _LOWER_ONLY, _FREE, _EQUAL, _COMPLEMENTARITY = "012345"
# The bits that say which bounds of a complementary variable are finite.
_FINITE_LOWER, _FINITE_UPPER = 1, 2

_UNSUPPORTED_SEGMENTS = {"F": "imported functions", "L": "logical constraints"}
_NO_BOUNDS = (-math.inf, math.inf)


@dataclass
class Bodies:
    """The constraints' functions, or the objectives. Each is a nonlinear part plus a linear part."""

    count: int
    nonlinear: dict[int, Expression] = field(default_factory=dict)  # by the function's index
    linear: dict[int, dict[int, float]] = field(default_factory=dict)  # by that, and then by variable

    @property
    def linear_term_count(self) -> int:
        """The number of coefficients in all the linear parts."""
        return sum(map(len, self.linear.values()))

    def as_vector(self, x: Expression) -> Expression:
        """Return the functions as one column of expressions in the variables x."""
        terms = [(i, j, a) for i, row in self.linear.items() for j, a in row.items() if a != 0]
        nonlinear = casadi.vertcat(casadi.SX(0, 1), *(self.nonlinear[i] for i in range(self.count)))
        if not terms:
            return nonlinear
        rows, columns, coefficients = np.array(terms).T
        indices = (rows.astype(int), columns.astype(int))
        matrix = sparse.csc_matrix((coefficients, indices), shape=(self.count, x.numel()))
        return nonlinear + casadi.mtimes(casadi.DM(matrix), x)


class Complementarity(NamedTuple):
    """The variable that a constraint is complementary to, and which of its bounds the pairing uses."""

    variable: int
    uses_lower: bool
    uses_upper: bool


class CrossedBounds(NamedTuple):
    """Bounds that no value satisfies."""

    is_variable: bool  # or else they are a constraint's
    number: int  # of the variable or constraint, from 0
    lower: float
    upper: float


class NlFile:
    """The content of a .nl file. Variables, constraints and objectives are numbered as they are in it."""

    def __init__(self, path: Path) -> None:
        self.header, self._cursor = open_nl(path)
        self.n = self.header.variable_count
        self.m = self.header.constraint_count
        self.x = casadi.SX.sym("x", self.n)
        # What an expression can refer to: the variables, and then the defined variables (subexpressions).
        self._variables = dict(enumerate(self.x.nonzeros()))

        self.objectives = Bodies(self.header.objective_count)
        self.maximize: dict[int, bool] = {}  # by objective
        self.constraints = Bodies(self.m)
        self.constraint_bounds: list[tuple[float, float]] = []
        self.variable_bounds: list[tuple[float, float]] = []
        self.crossed_bounds: list[CrossedBounds] = []  # in the two lists above, these are left infinite
        self.complementarities: dict[int, Complementarity] = {}  # by constraint
        self.suffixes: dict[tuple[str, int], dict[int, float]] = {}  # by name and by what they are on
        self._initial_values: dict[int, float] = {}

        self._read_segments()
        self._check_complete()

    def starting_point(self) -> Floats:
        """Return the variables' initial values, which are 0 where the file gives none."""
        start = np.zeros(self.n)
        start[list(self._initial_values)] = list(self._initial_values.values())
        return start

    def _read_segments(self) -> None:
        readers: dict[str, Callable[[], None]] = {
            "C": self._read_constraint,
            "O": self._read_objective,
            "V": self._read_defined_variable,
            "J": lambda: self._read_linear_part("J", self.constraints),
            "G": lambda: self._read_linear_part("G", self.objectives),
            "r": self._read_constraint_bounds,
            "b": self._read_variable_bounds,
            "x": self._read_initial_values,
            "d": self._skip_initial_duals,
            "k": self._skip_column_counts,
            "S": self._read_suffix,
        }
        while (letter := self._cursor.next_letter()) is not None:
            if letter in _UNSUPPORTED_SEGMENTS:
                raise self._cursor.error(f"{_UNSUPPORTED_SEGMENTS[letter]} are not supported")
            if letter not in readers:
                raise self._cursor.unexpected_letter("the start of a segment", readers)
            readers[letter]()

    def _read_new_index(self, letter: str, below: float, seen: Container[int]) -> int:
        """Read the index that follows a segment's letter, or raise an error if it has been seen before."""
        index = self._cursor.read_integer(f"the index of a {letter} segment", below)
        if index in seen:
            raise self._cursor.error(f"{letter}{index} is given twice")
        return index

    def _read_counted_vector(self, what: str, below: int) -> dict[int, float]:
        """Read a count, and then that many pairs of an index and a number."""
        count = self._cursor.read_integer("a count")
        return self._cursor.read_sparse_vector(count, what, below)

    def _read_constraint(self) -> None:
        index = self._read_new_index("C", self.m, self.constraints.nonlinear)
        self.constraints.nonlinear[index] = read_expression(self._cursor, self._variables)

    def _read_objective(self) -> None:
        index = self._read_new_index("O", self.objectives.count, self.objectives.nonlinear)
        self.maximize[index] = self._cursor.read_integer("a sense, 0 or 1", below=2) == 1
        self.objectives.nonlinear[index] = read_expression(self._cursor, self._variables)

    def _read_defined_variable(self) -> None:
        """Read a subexpression that later expressions may use: a linear part, and then a nonlinear one."""
        cursor = self._cursor
        index = self._read_new_index("V", math.inf, self._variables)
        term_count = cursor.read_integer("a count")
        cursor.read_number(INT)  # where the variable is used
        linear = cursor.read_sparse_vector(term_count, "a variable", below=self.n + cursor.max_items())
        undefined = [j for j in linear if j not in self._variables]
        if undefined:
            raise cursor.error(f"v{min(undefined)} is neither a variable nor defined above")
        nonlinear = read_expression(cursor, self._variables)
        linear_terms = (coefficient * self._variables[j] for j, coefficient in linear.items())
        self._variables[index] = sum(linear_terms, start=nonlinear)

    def _read_linear_part(self, letter: str, bodies: Bodies) -> None:
        index = self._read_new_index(letter, bodies.count, bodies.linear)
        bodies.linear[index] = self._read_counted_vector("a variable", self.n)

    def _read_constraint_bounds(self) -> None:
        """Read an item for each constraint, which gives its bounds or pairs it with a variable."""
        if self.constraint_bounds:
            raise self._cursor.error("the r segment is given twice")
        for row in range(self.m):
            kind = self._cursor.require_letter("a bound")
            if kind == _COMPLEMENTARITY:
                self.complementarities[row] = self._read_complementarity()
                self.constraint_bounds.append(_NO_BOUNDS)
            else:
                self.constraint_bounds.append(self._read_bounds(kind, row, is_variable=False))

    def _read_variable_bounds(self) -> None:
        if self.variable_bounds:
            raise self._cursor.error("the b segment is given twice")
        for variable in range(self.n):
            kind = self._cursor.require_letter("a bound")
            self.variable_bounds.append(self._read_bounds(kind, variable, is_variable=True))

    def _read_complementarity(self) -> Complementarity:
        finite_bounds = self._cursor.read_integer("the kind of a pair", below=4)
        number = self._cursor.read_integer("a variable", below=self.n + 1)
        if number == 0:
            raise self._cursor.error("complementary variables are numbered from 1")
        return Complementarity(
            variable=number - 1,
            uses_lower=bool(finite_bounds & _FINITE_LOWER),
            uses_upper=bool(finite_bounds & _FINITE_UPPER),
        )

    def _read_bounds(self, kind: str, index: int, *, is_variable: bool) -> tuple[float, float]:
        """Read the rest of an item of bounds. If they are crossed, record that and return infinite ones."""
        cursor = self._cursor
        lower, upper = _NO_BOUNDS
        if kind == _RANGE:
            lower = cursor.read_number(allow_infinite=True)
            upper = cursor.read_number(allow_infinite=True)
        elif kind == _UPPER_ONLY:
            upper = cursor.read_number(allow_infinite=True)
        elif kind == _LOWER_ONLY:
            lower = cursor.read_number(allow_infinite=True)
        elif kind == _EQUAL:
            lower = upper = cursor.read_number(allow_infinite=True)
        elif kind != _FREE:
            last_kind = _EQUAL if is_variable else _COMPLEMENTARITY
            raise cursor.unexpected_letter(f"a bound, which starts with 0 to {last_kind}", ())

        if lower <= -INFINITE_BOUND:
            lower = -math.inf
        if upper >= INFINITE_BOUND:
            upper = math.inf
        if lower > upper and crossed_by_rounding(lower, upper):
            lower = upper
        if lower > upper or lower >= INFINITE_BOUND or upper <= -INFINITE_BOUND:
            self.crossed_bounds.append(CrossedBounds(is_variable, index, lower, upper))
            return _NO_BOUNDS
        return lower, upper

    def _read_initial_values(self) -> None:
        self._initial_values |= self._read_counted_vector("a variable", self.n)

    def _skip_initial_duals(self) -> None:
        self._read_counted_vector("a constraint", self.m)

    def _skip_column_counts(self) -> None:
        """Pass over the counts of nonzeros in the Jacobian's columns."""
        for _ in range(self._cursor.read_integer("a count")):
            self._cursor.begin_item("a column count")
            self._cursor.read_integer("a column count")

    def _read_suffix(self) -> None:
        """Read a suffix: a named value on some of the variables, constraints or objectives."""
        cursor = self._cursor
        kind = cursor.read_integer("the kind of a suffix")
        count = cursor.read_integer("a count")
        name = cursor.read_name()
        target = kind & _SUFFIX_TARGET_BITS
        sizes = {
            SUFFIX_ON_VARIABLES: self.n,
            SUFFIX_ON_CONSTRAINTS: self.m,
            SUFFIX_ON_OBJECTIVES: self.objectives.count,
            SUFFIX_ON_PROBLEM: 1,
        }
        stored_as = DOUBLE if kind & SUFFIX_IS_REAL else INT
        self.suffixes[name, target] = cursor.read_sparse_vector(count, "an index", sizes[target], stored_as)

    def _check_complete(self) -> None:
        """Compare the content with the header, so that a truncated file cannot pass for a smaller problem."""
        found_and_promised = {
            "constraint bodies (C)": (len(self.constraints.nonlinear), self.m),
            "objectives (O)": (len(self.objectives.nonlinear), self.objectives.count),
            "constraint bounds (r)": (len(self.constraint_bounds), self.m),
            "variable bounds (b)": (len(self.variable_bounds), self.n),
            "linear terms (J)": (self.constraints.linear_term_count, self.header.jacobian_nonzeros),
            "linear terms (G)": (self.objectives.linear_term_count, self.header.gradient_nonzeros),
        }
        for what, (found, promised) in found_and_promised.items():
            if found < promised:
                raise self._cursor.error(f"the header promises {promised} {what}, but the file has {found}")
