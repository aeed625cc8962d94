"""Builds the first stage of an SMPS problem: min ½x'Qx + c'x, with bounds on x and on Ax."""

import math

import numpy as np

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.io.smps.affine_values import AffineValue
from scenarist.problems.io.smps.stage_assignment import (
    AffineBounds,
    StageAssignment,
    Triplet,
    matrix_from_triplets,
)


def build_first_stage(stages: StageAssignment) -> Program:
    """Return the first-stage program, or raise an error if one of its constraints or bounds is random."""
    builder = _FirstStageBuilder(stages)
    builder.add_bounds()
    builder.add_coefficients()
    builder.add_semicontinuous_indicators()
    return builder.build()


class _FirstStageBuilder:
    """Collects the data of the first stage."""

    def __init__(self, stages: StageAssignment) -> None:
        self._stages = stages
        self._cost = np.zeros(stages.first_stage_size)
        self._hessian: list[Triplet] = []
        self._matrix: list[Triplet] = []
        self._row_bounds: list[tuple[float, float]] = []
        self._x_bounds: list[tuple[float, float]] = []

    def add_bounds(self) -> None:
        """Add the bounds of the core's first-stage rows and columns."""
        stages = self._stages
        core = stages.core
        for row in stages.first_row_positions:
            bounds = stages.row_bounds(row)
            self._row_bounds.append(self._fixed_bounds(bounds, f"row {core.rows.names[row]}"))
        for column in stages.x_positions:
            bounds = stages.column_bounds(column)
            self._x_bounds.append(self._fixed_bounds(bounds, f"column {core.columns.names[column]}"))

    def add_coefficients(self) -> None:
        """Add A, and the parts of c and Q that no second-stage copy carries."""
        stages = self._stages
        core = stages.core
        x_positions = stages.x_positions
        row_positions = stages.first_row_positions
        for entry, value in stages.values.items():
            if entry.kind == "matrix" and entry.row in row_positions:
                if entry.column in x_positions:
                    if value.weights:
                        raise self._random_value_error(value, core.describe(entry))
                    self._matrix.append((row_positions[entry.row], x_positions[entry.column], value.constant))
                elif value.constant != 0 or value.weights:
                    raise stages.error(
                        value, f"{core.describe(entry)} puts a second-stage column in a first-stage row"
                    )
            elif entry.column in x_positions and entry.column not in stages.copy_positions:
                if entry.kind == "matrix" and entry.row == core.objective_row:
                    self._cost[x_positions[entry.column]] = value.constant
                elif entry.kind == "hessian":
                    i, j = x_positions[entry.row], x_positions[entry.column]
                    self._hessian.append((i, j, value.constant))
                    if i != j:
                        self._hessian.append((j, i, value.constant))

    def add_semicontinuous_indicators(self) -> None:
        """Model each x ∈ {0} ∪ [lower, upper] by a binary z and the rows lower × z ≤ x ≤ upper × z."""
        stages = self._stages
        for column, indicator in stages.indicator_positions.items():
            position = stages.x_positions[column]
            lower, upper = self._x_bounds[position]
            if not (math.isfinite(lower) and math.isfinite(upper)):
                record = stages.core.semicontinuous_columns[column]
                raise record.error("a semi-continuous column needs finite bounds")
            self._add_row({position: 1.0, indicator: -lower}, lower=0.0, upper=math.inf)
            self._add_row({position: 1.0, indicator: -upper}, lower=-math.inf, upper=0.0)
            self._x_bounds[position] = (min(lower, 0.0), max(upper, 0.0))
            self._x_bounds.append((0.0, 1.0))

    def build(self) -> Program:
        """Return the program that has been collected."""
        stages = self._stages
        n = stages.first_stage_size
        row_lower, row_upper = np.array(self._row_bounds).reshape(-1, 2).T.copy()
        lower, upper = np.array(self._x_bounds).T.copy()
        is_integer = [column in stages.core.integer_columns for column in stages.x_positions]
        is_integer += [True] * len(stages.indicator_positions)
        return Program(
            cost=self._cost,
            hessian=matrix_from_triplets(self._hessian, shape=(n, n)),
            matrix=matrix_from_triplets(self._matrix, shape=(len(self._row_bounds), n)),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            integer=np.array(is_integer),
            constant=stages.objective_constant().constant,  # its random part is in the second stage
        )

    def _add_row(self, coefficients: dict[int, float], lower: float, upper: float) -> None:
        row = len(self._row_bounds)
        self._matrix += [(row, position, value) for position, value in coefficients.items()]
        self._row_bounds.append((lower, upper))

    def _fixed_bounds(self, bounds: AffineBounds, description: str) -> tuple[float, float]:
        """Return a row's or a column's bounds as numbers, or raise an error if either is random."""
        for bound in bounds:
            if bound.weights:
                raise self._random_value_error(bound, f"a bound of {description}")
        lower, upper = bounds
        return lower.constant, upper.constant

    def _random_value_error(self, value: AffineValue, description: str) -> InputError:
        return self._stages.error(value, f"{description} is random, but belongs to the first stage")
