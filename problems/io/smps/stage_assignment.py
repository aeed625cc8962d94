"""Divides the rows and columns of an SMPS problem between the two stages, and works out their bounds."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.smps.affine_values import AffineValue
from scenarist.problems.io.smps.core import NO_INDEX, Core, Entry
from scenarist.problems.io.smps.time_reader import Periods
from scenarist.problems.twostage.problem import TwoStageNames

Triplet: TypeAlias = tuple[int, int, float]  # the row, the column and the value of a matrix entry
AffineBounds: TypeAlias = tuple[AffineValue, AffineValue]  # the lower and the upper

NO_LOWER_BOUND = AffineValue.fixed(-math.inf)
NO_UPPER_BOUND = AffineValue.fixed(math.inf)


class StageAssignment:
    """An SMPS problem's values, with the position of each of the core's rows and columns in its stage.

    `x_positions` and `y_positions` map the core's columns to first-stage and second-stage variables, and
    `first_row_positions` and `second_row_positions` do the same for its constraints.

    Two kinds of auxiliary variable come after the core's columns:
    - `copy_positions`: a first-stage column whose cost is random, or is tied to the second stage by a
      quadratic term, gets a second-stage copy that carries that cost.
    - `indicator_positions`: a semi-continuous column gets a first-stage binary that is 1 if it is nonzero.
    """

    def __init__(self, core: Core, periods: Periods, values: dict[Entry, AffineValue]) -> None:
        self.core = core
        self.values = values

        is_second_stage = list(periods.column_is_second_stage)
        for column in self._unused_discrete_columns():
            is_second_stage[column] = False
        columns = range(len(core.columns))
        self.x_positions = _positions(column for column in columns if not is_second_stage[column])
        self.y_positions = _positions(column for column in columns if is_second_stage[column])
        if not self.x_positions:
            raise periods.header.error("the first period has no columns")
        if not self.y_positions:
            raise periods.header.error("the second period has no columns")
        self._refuse_integer_recourse()

        constraints = [row for row, row_type in enumerate(core.row_types) if row_type != "N"]
        self.first_row_positions = _positions(
            row for row in constraints if not periods.row_is_second_stage[row]
        )
        self.second_row_positions = _positions(row for row in constraints if periods.row_is_second_stage[row])

        self.copy_positions = _positions(self._columns_to_copy(), start=len(self.y_positions))
        self.indicator_positions = _positions(core.semicontinuous_columns, start=len(self.x_positions))

    @property
    def first_stage_size(self) -> int:
        """The number of first-stage variables, including the auxiliary ones."""
        return len(self.x_positions) + len(self.indicator_positions)

    def value(self, entry: Entry) -> AffineValue:
        """Return an entry's value, which is the format's default if neither file gives it."""
        return self.values.get(entry) or AffineValue.fixed(self.core.value(entry))

    def error(self, value: AffineValue, cause: str) -> InputError:
        """Return an error at the line that gave a value, or at the core file if no line did."""
        if value.record is None:
            return InputError(f"{self.core.path}: {cause}")
        return value.record.error(cause)

    def row_bounds(self, row: int) -> AffineBounds:
        """Return a constraint's bounds, from its type, its right-hand side b and its range R.

        With a range, an L row lies in [b − |R|, b] and a G row in [b, b + |R|]. An E row lies in the first if
        R is negative, and otherwise in the second.
        """
        row_type = self.core.row_types[row]
        description = f"row {self.core.rows.names[row]}"
        rhs = self.value(Entry("rhs", row))
        row_range = self.values.get(Entry("range", row))
        if row_range is None:
            lower = NO_LOWER_BOUND if row_type == "L" else rhs
            upper = NO_UPPER_BOUND if row_type == "G" else rhs
            return self._checked_bounds(lower, upper, description)

        if row_range.minimum < 0 < row_range.maximum:
            raise self.error(
                row_range, f"the random range of {description} changes sign, which is not supported"
            )
        is_negative = row_range.minimum < 0
        width = -row_range if is_negative else row_range
        if row_type == "L" or (row_type == "E" and is_negative):
            return self._checked_bounds(rhs + -width, rhs, description)
        return self._checked_bounds(rhs, rhs + width, description)

    def column_bounds(self, column: int) -> AffineBounds:
        """Return a column's bounds."""
        lower = self.value(Entry("lower", NO_INDEX, column))
        upper = self.value(Entry("upper", NO_INDEX, column))
        return self._checked_bounds(lower, upper, f"column {self.core.columns.names[column]}")

    def objective_constant(self) -> AffineValue:
        """Return the objective's constant, which is minus the right-hand side of its row."""
        rhs = self.value(Entry("rhs", self.core.objective_row))
        if not (math.isfinite(rhs.minimum) and math.isfinite(rhs.maximum)):
            raise self.error(rhs, "the objective's constant is infinite")
        return -rhs

    def names(self) -> TwoStageNames:
        """Return the names of both stages' variables and rows, with the auxiliary ones last."""
        core = self.core
        x = [core.columns.names[column] for column in self.x_positions]
        y = [core.columns.names[column] for column in self.y_positions]
        first_rows = [core.rows.names[row] for row in self.first_row_positions]
        second_rows = [core.rows.names[row] for row in self.second_row_positions]
        return TwoStageNames(
            problem=core.name or core.path.name.split(".")[0],
            x=(*x, *self._auxiliary_names(self.indicator_positions, "on")),
            y=(*y, *self._auxiliary_names(self.copy_positions, "copy")),
            first_rows=(*first_rows, *self._auxiliary_names(self.indicator_positions, "min", "max")),
            second_rows=(*second_rows, *self._auxiliary_names(self.copy_positions, "link")),
        )

    def _unused_discrete_columns(self) -> set[int]:
        """Return the discrete columns that have only bounds, none of them random. They fit either stage."""
        core = self.core
        discrete = core.integer_columns.keys() | core.semicontinuous_columns.keys()
        unused = core.columns_only_in_bounds.keys() & discrete
        if not unused:
            return unused
        for entry, value in self.values.items():
            if entry.kind in ("matrix", "hessian") or value.weights:
                unused.discard(entry.column)
            if entry.kind == "hessian":
                unused.discard(entry.row)
        return unused

    def _refuse_integer_recourse(self) -> None:
        core = self.core
        discrete = {"integer": core.integer_columns, "semi-continuous": core.semicontinuous_columns}
        for adjective, records in discrete.items():
            second_stage_columns = records.keys() & self.y_positions.keys()
            if second_stage_columns:
                column = min(second_stage_columns)
                raise records[column].error(
                    f"the second-stage column {core.columns.names[column]} is {adjective}; "
                    "integer recourse is not supported, and relaxing it would give a wrong answer"
                )

    def _columns_to_copy(self) -> list[int]:
        """Return the first-stage columns whose cost must be paid in the second stage.

        Quadratic terms join the columns into connected components. A component's cost moves as a whole, if it
        has a second-stage column or a random coefficient.
        """
        n = len(self.core.columns)
        quadratic = [entry for entry in self.values if entry.kind == "hessian"]
        graph = matrix_from_triplets([(entry.row, entry.column, 1.0) for entry in quadratic], shape=(n, n))
        _, component_of = connected_components(graph, directed=False)
        linear = [Entry("matrix", self.core.objective_row, column) for column in self.x_positions]
        with_random_cost = [entry.column for entry in quadratic + linear if self.value(entry).weights]
        moved_components = set(component_of[[*self.y_positions, *with_random_cost]].tolist())
        return [column for column in self.x_positions if component_of[column] in moved_components]

    def _checked_bounds(self, lower: AffineValue, upper: AffineValue, description: str) -> AffineBounds:
        """Return two bounds, or raise an error if the lower can be +∞, the upper −∞, or either NaN."""
        if lower.maximum < math.inf and upper.minimum > -math.inf:
            return lower, upper
        impossible = upper if lower.maximum < math.inf else lower
        raise self.error(impossible, f"{description} has an infinite bound that no value can satisfy")

    def _auxiliary_names(self, columns: Iterable[int], *suffixes: str) -> list[str]:
        """Return "column.suffix" for each column and suffix, or raise an error if the core uses one."""
        core = self.core
        names = [f"{core.columns.names[column]}.{suffix}" for column in columns for suffix in suffixes]
        for name in names:
            if name in core.columns or name in core.rows:
                raise InputError(f"{core.path}: the name {name} is needed for an auxiliary; rename it")
        return names


def matrix_from_triplets(triplets: list[Triplet], shape: tuple[int, int]) -> Sparse:
    """Return the sparse matrix with these entries. Zeros are not stored."""
    nonzeros = [triplet for triplet in triplets if triplet[2] != 0]
    rows, columns, values = np.array(nonzeros).reshape(-1, 3).T
    return sparse.csc_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _positions(indices: Iterable[int], start: int = 0) -> dict[int, int]:
    """Return a map from these indices to consecutive positions."""
    return {index: position for position, index in enumerate(indices, start)}
