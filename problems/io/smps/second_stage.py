"""Builds the second stage of an SMPS problem, whose data are affine in the random vector ξ.

It is min ½y'Dy + d'y + constant, subject to h_lower ≤ Tx + Wy ≤ h_upper and y_lower ≤ y ≤ y_upper. These
symbols are the names of its fields.
"""

from collections import defaultdict

from scenarist.problems.io.smps.affine_values import AffineValue
from scenarist.problems.io.smps.stage_assignment import (
    NO_LOWER_BOUND,
    NO_UPPER_BOUND,
    AffineBounds,
    StageAssignment,
)
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder

_ZERO = AffineValue.fixed(0.0)
_ONE = AffineValue.fixed(1.0)
_CONSTANT_COORDINATE = -1  # what the builder takes in place of a coordinate of ξ, for a constant term


def build_second_stage(stages: StageAssignment, xi_width: int) -> SecondStage:
    """Return the second stage. `xi_width` is the number of coordinates of ξ."""
    fields = _FieldTerms()
    _add_coefficients(fields, stages)
    for row, position in stages.second_row_positions.items():
        fields.add_row_bounds(position, stages.row_bounds(row))
    for column, position in stages.y_positions.items():
        fields.add_variable_bounds(position, stages.column_bounds(column))
    _add_copies(fields, stages)
    # The fixed part of the objective's constant is in the first stage.
    random_constant = AffineValue(0.0, 0.0, 0.0, weights=stages.objective_constant().weights)
    fields.add("constant", 0, 0, random_constant)

    copies = len(stages.copy_positions)
    builder = SecondStageBuilder(
        n_first=stages.first_stage_size,
        n=len(stages.y_positions) + copies,
        m=len(stages.second_row_positions) + copies,
    )
    for field, terms in fields.terms.items():
        rows, columns, weights, coordinates = zip(*terms, strict=True)
        builder.add(field, rows, columns, weights, coordinates)
    return builder.build(xi_width)


class _FieldTerms:
    """Collects each field's terms, as (row, column, weight, coordinate of ξ). A vector has one column."""

    def __init__(self) -> None:
        self.terms: defaultdict[str, list[tuple[int, int, float, int]]] = defaultdict(list)

    def add(self, field: str, row: int, column: int, value: AffineValue) -> None:
        terms = self.terms[field]
        terms.append((row, column, value.constant, _CONSTANT_COORDINATE))
        for coordinate, weight in value.weights:
            terms.append((row, column, weight, coordinate))

    def add_row_bounds(self, row: int, bounds: AffineBounds) -> None:
        lower, upper = bounds
        self.add("h_lower", row, 0, lower)
        self.add("h_upper", row, 0, upper)

    def add_variable_bounds(self, position: int, bounds: AffineBounds) -> None:
        lower, upper = bounds
        self.add("y_lower", position, 0, lower)
        self.add("y_upper", position, 0, upper)


def _add_coefficients(fields: _FieldTerms, stages: StageAssignment) -> None:
    """Add the entries of T, W, d and D that the files give."""
    row_positions = stages.second_row_positions
    y_positions = stages.y_positions
    cost_positions = y_positions | stages.copy_positions  # the variable that carries each column's cost
    objective_row = stages.core.objective_row
    for entry, value in stages.values.items():
        if entry.kind == "matrix" and entry.row in row_positions:
            row = row_positions[entry.row]
            if entry.column in y_positions:
                fields.add("W", row, y_positions[entry.column], value)
            else:
                fields.add("T", row, stages.x_positions[entry.column], value)
        elif entry.kind == "matrix" and entry.row == objective_row and entry.column in cost_positions:
            fields.add("d", cost_positions[entry.column], 0, value)
        elif entry.kind == "hessian" and entry.column in cost_positions:
            i, j = cost_positions[entry.row], cost_positions[entry.column]
            fields.add("D", i, j, value)
            if i != j:
                fields.add("D", j, i, value)


def _add_copies(fields: _FieldTerms, stages: StageAssignment) -> None:
    """Add each copy of a first-stage variable x as a free variable y, with the row y − x = 0."""
    first_link_row = len(stages.second_row_positions)
    for row, (column, position) in enumerate(stages.copy_positions.items(), first_link_row):
        fields.add_variable_bounds(position, (NO_LOWER_BOUND, NO_UPPER_BOUND))
        fields.add_row_bounds(row, (_ZERO, _ZERO))
        fields.add("W", row, position, _ONE)
        fields.add("T", row, stages.x_positions[column], -_ONE)
