"""Sorts an SMPS problem's entries into the two stages."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.io.smps.core import Core, Entry, read_core
from scenarist.problems.io.smps.periods import Periods, read_periods
from scenarist.problems.io.smps.stoch import read_stoch
from scenarist.problems.io.smps.terms import Term, join
from scenarist.problems.twostage.model import Model, SecondStage, SecondStageBuilder
from scenarist.problems.twostage.problem import Names, TwoStageQP

BELOW, ZERO, ONE, ABOVE = (Term.fixed(value) for value in (-math.inf, 0.0, 1.0, math.inf))


def read_smps(core_path: Path, time_path: Path, stoch_path: Path, maximize: bool = False) -> TwoStageQP:
    """Read the three files of a problem. `maximize` applies if the core file states no sense."""
    core = read_core(core_path)
    maximize = maximize if core.maximize is None else core.maximize
    periods = read_periods(time_path, core)
    terms, scenarios = join(core, read_stoch(stoch_path, core))
    stages = _Stages(core, periods, terms)
    width = sum(factor.width for factor in scenarios.factors)
    model = Model(stages.first(), stages.second(width), scenarios)
    hessians = (f"{core_path}: the first stage's Hessian", f"{core_path}: the second stage's Hessian")
    return TwoStageQP.from_model(model, stages.names(), maximize, hessians)


def _numbered(items: Iterable[int], start: int = 0) -> dict[int, int]:
    return {item: position for position, item in enumerate(items, start)}


class _Stages:
    """Maps from the core's rows and columns to their positions in each stage.

    A first-stage column whose cost is random, or is tied to the second stage by a quadratic term, gets
    a second-stage copy that carries that cost. A semi-continuous column gets a binary switch.
    """

    def __init__(self, core: Core, periods: Periods, terms: dict[Entry, Term]) -> None:
        self.core, self.terms = core, terms
        constraints = [row for row, kind in enumerate(core.row_types) if kind != "N"]
        late_columns = list(periods.late_columns)
        for column in self._unused_discrete_columns():
            late_columns[column] = False
        self.x = _numbered(column for column, late in enumerate(late_columns) if not late)
        self.y = _numbered(column for column, late in enumerate(late_columns) if late)
        self.b = _numbered(row for row in constraints if not periods.late_rows[row])
        self.h = _numbered(row for row in constraints if periods.late_rows[row])
        if not self.x or not self.y:
            raise periods.header.error(f"the {'second' if self.x else 'first'} period has no columns")
        for kind, marked in (("integer", core.integer), ("semi-continuous", core.semicontinuous)):
            for column in sorted(marked.keys() & self.y.keys()):
                raise marked[column].error(
                    f"the second-stage column {core.columns.names[column]} is {kind}; "
                    "integer recourse is not supported, and relaxing it would give a wrong answer"
                )
        self.copies = _numbered(self._columns_to_copy(), len(self.y))
        self.switches = _numbered(core.semicontinuous, len(self.x))

    def _unused_discrete_columns(self) -> set[int]:
        """Return the discrete columns that have bounds and nothing else. They fit either stage."""
        core = self.core
        unused = core.first_named_in_bounds.keys() & (core.integer.keys() | core.semicontinuous.keys())
        if not unused:
            return unused
        for entry, term in self.terms.items():
            if entry.kind in ("matrix", "hessian") or term.weights:
                unused.discard(entry.column)
            if entry.kind == "hessian":
                unused.discard(entry.row)
        return unused

    def _columns_to_copy(self) -> list[int]:
        n = len(self.core.columns)
        quadratic = [entry for entry in self.terms if entry.kind == "hessian"]
        _, block = connected_components(
            _matrix([(e.row, e.column, 1.0) for e in quadratic], n, n), directed=False
        )
        costs = [Entry("matrix", self.core.objective, column) for column in self.x]
        random = [entry.column for entry in quadratic + costs if self._term(entry).weights]
        late = set(block[[*self.y, *random]].tolist())
        return [column for column in self.x if block[column] in late]

    def _term(self, entry: Entry) -> Term:
        return self.terms.get(entry) or Term.fixed(self.core.value(entry))

    def _error(self, term: Term, cause: str) -> InputError:
        return term.record.error(cause) if term.record else InputError(f"{self.core.path}: {cause}")

    def _certain(self, term: Term, what: str) -> float:
        if term.weights:
            raise self._error(term, f"{what} is random, but belongs to the first stage")
        return term.constant

    def _satisfiable(self, lower: Term, upper: Term, what: str) -> tuple[Term, Term]:
        for term, extreme in ((lower, lower.high), (upper, -upper.low)):
            if not extreme < math.inf:
                raise self._error(term, f"{what} has an infinite bound that no value can satisfy")
        return lower, upper

    def _row_bounds(self, row: int) -> tuple[Term, Term]:
        kind, what = self.core.row_types[row], f"row {self.core.rows.names[row]}"
        rhs, span = self._term(Entry("rhs", row)), self.terms.get(Entry("range", row))
        if span is None:
            return self._satisfiable(BELOW if kind == "L" else rhs, ABOVE if kind == "G" else rhs, what)
        if span.low < 0 < span.high:
            raise self._error(span, f"the random range of {what} changes sign, which is not supported")
        width = span * -1 if span.low < 0 else span
        if kind == "L" or (kind == "E" and span.low < 0):
            return self._satisfiable(rhs + width * -1, rhs, what)
        return self._satisfiable(rhs, rhs + width, what)

    def _column_bounds(self, column: int) -> tuple[Term, Term]:
        lower, upper = self._term(Entry("lower", -1, column)), self._term(Entry("upper", -1, column))
        return self._satisfiable(lower, upper, f"column {self.core.columns.names[column]}")

    def first(self) -> Program:
        core, x = self.core, self.x
        rows = [
            [self._certain(term, f"a bound of row {core.rows.names[row]}") for term in self._row_bounds(row)]
            for row in self.b
        ]
        bounds = [
            [
                self._certain(term, f"a bound of column {core.columns.names[j]}")
                for term in self._column_bounds(j)
            ]
            for j in x
        ]
        n = len(x) + len(self.switches)
        cost, A, Q = np.zeros(n), [], list[tuple[int, int, float]]()
        for entry, term in self.terms.items():
            if entry.kind == "matrix" and entry.row in self.b:
                if entry.column in x:
                    A.append((self.b[entry.row], x[entry.column], self._certain(term, core.describe(entry))))
                elif term.constant or term.weights:
                    raise self._error(
                        term, f"{core.describe(entry)} puts a second-stage column in a first-stage row"
                    )
            elif entry.column in x and entry.column not in self.copies:
                if entry.kind == "matrix" and entry.row == core.objective:
                    cost[x[entry.column]] = term.constant
                elif entry.kind == "hessian":
                    i, j = x[entry.row], x[entry.column]
                    Q += {(i, j, term.constant), (j, i, term.constant)}
        for column, switch in self.switches.items():
            low, high = bounds[x[column]]
            if not (math.isfinite(low) and math.isfinite(high)):
                raise core.semicontinuous[column].error("a semi-continuous column needs finite bounds")
            for limit, sides in ((low, [0.0, math.inf]), (high, [-math.inf, 0.0])):  # low·on ≤ x ≤ high·on
                A += [(len(rows), x[column], 1.0), (len(rows), switch, -limit)]
                rows.append(sides)
            bounds[x[column]] = [min(low, 0.0), max(high, 0.0)]
            bounds.append([0.0, 1.0])
        row_lower, row_upper = np.array(rows).reshape(-1, 2).T.copy()
        lower, upper = np.array(bounds).T.copy()
        integer = np.array([column in core.integer for column in x] + [True] * len(self.switches))
        matrices = _matrix(Q, n, n), _matrix(A, len(rows), n)
        return Program(
            cost, *matrices, row_lower, row_upper, lower, upper, integer, self._constant().constant
        )

    def _constant(self) -> Term:
        term = self._term(Entry("rhs", self.core.objective))
        if not (math.isfinite(term.low) and math.isfinite(term.high)):
            raise self._error(term, "the objective's constant is infinite")
        return term * -1

    def second(self, width: int) -> SecondStage:
        parts: dict[str, list[tuple[int, int, float, int]]] = {}

        def add(field: str, row: int, column: int, term: Term) -> None:
            pieces = [(-1, term.constant), *term.weights]
            parts.setdefault(field, []).extend((row, column, weight, index) for index, weight in pieces)

        def add_bounds(letter: str, position: int, bounds: tuple[Term, Term]) -> None:
            add(f"{letter}_lower", position, 0, bounds[0])
            add(f"{letter}_upper", position, 0, bounds[1])

        carrier = self.y | self.copies
        for entry, term in self.terms.items():
            if entry.kind == "matrix" and entry.row in self.h:
                field, columns = ("W", self.y) if entry.column in self.y else ("T", self.x)
                add(field, self.h[entry.row], columns[entry.column], term)
            elif entry.kind == "matrix" and entry.row == self.core.objective and entry.column in carrier:
                add("d", carrier[entry.column], 0, term)
            elif entry.kind == "hessian" and entry.column in carrier:
                i, j = carrier[entry.row], carrier[entry.column]
                for row, column in {(i, j), (j, i)}:
                    add("D", row, column, term)
        for row, position in self.h.items():
            add_bounds("h", position, self._row_bounds(row))
        for column, position in self.y.items():
            add_bounds("y", position, self._column_bounds(column))
        for row, (column, position) in enumerate(self.copies.items(), len(self.h)):
            add_bounds("y", position, (BELOW, ABOVE))
            add_bounds("h", row, (ZERO, ZERO))
            add("W", row, position, ONE)
            add("T", row, self.x[column], ONE * -1)
        add("constant", 0, 0, Term(0.0, 0.0, 0.0, self._constant().weights))
        builder = SecondStageBuilder(
            len(self.x) + len(self.switches), len(carrier), len(self.h) + len(self.copies)
        )
        for field, pieces in parts.items():
            builder.add(field, *zip(*pieces, strict=True))
        return builder.build(width)

    def names(self) -> Names:
        rows, columns = self.core.rows.names, self.core.columns.names

        def suffixed(indices: Iterable[int], *suffixes: str) -> list[str]:
            names = [f"{columns[index]}.{suffix}" for index in indices for suffix in suffixes]
            for name in names:
                if name in self.core.columns or name in self.core.rows:
                    raise InputError(
                        f"{self.core.path}: the name {name} is needed for an auxiliary; rename it"
                    )
            return names

        return Names(
            self.core.name or self.core.path.name.split(".")[0],
            (*(columns[j] for j in self.x), *suffixed(self.switches, "on")),
            (*(columns[j] for j in self.y), *suffixed(self.copies, "copy")),
            (*(rows[i] for i in self.b), *suffixed(self.switches, "min", "max")),
            (*(rows[i] for i in self.h), *suffixed(self.copies, "link")),
        )


def _matrix(triplets: list[tuple[int, int, float]], m: int, n: int) -> Sparse:
    rows, columns, values = np.array([triplet for triplet in triplets if triplet[2]]).reshape(-1, 3).T
    return sparse.csc_array((values, (rows.astype(int), columns.astype(int))), shape=(m, n))
