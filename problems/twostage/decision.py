"""Checks a decision that a user gives against the constraints of the first stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.decision import decision_values
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.problem import TwoStageQP

# The feasibility tolerance, relative to 1 + the magnitude of a constraint's terms.
FEASIBILITY_TOLERANCE = 1e-6


def checked_decision(problem: TwoStageQP, given: Any, place: str = "x") -> Floats:
    """Return the user's decision as an array, or raise an InputError if it violates the first stage.

    `given` holds the values in order or by name, and `place` is what messages call it.
    """
    first = problem.numerical_model.first
    names = problem.x_names
    columns = problem.user_x_columns
    x = decision_values(names, given, place)

    fractional = np.flatnonzero(first.integer[columns] & (np.abs(x - x.round()) > FEASIBILITY_TOLERANCE))
    if len(fractional):
        j = fractional[0]
        raise InputError(f"{place}: {names[j]} is {x[j]:.10g}, but must be a whole number")
    _check_bounds(place, names, x, np.abs(x), lower=first.lower[columns], upper=first.upper[columns])

    # A row with auxiliary variables can only be checked once they are chosen.
    auxiliary = ~np.isin(np.arange(first.n), columns)
    checkable = abs(first.matrix) @ auxiliary == 0
    matrix = first.matrix[:, columns]
    _check_bounds(
        place,
        labels=[f"row {row}" for row in problem.model_names.first_rows],
        values=matrix @ x,
        magnitudes=abs(matrix) @ np.abs(x),
        lower=np.where(checkable, first.row_lower, -np.inf),
        upper=np.where(checkable, first.row_upper, np.inf),
    )
    return x


def _check_bounds(
    place: str, labels: Sequence[str], values: Floats, magnitudes: Floats, *, lower: Floats, upper: Floats
) -> None:
    """Raise an InputError that names the first value outside its bounds, if there is one."""
    violations = np.maximum(lower - values, values - upper)
    violated = np.flatnonzero(violations > FEASIBILITY_TOLERANCE * (1 + magnitudes))
    if len(violated):
        i = violated[0]
        raise InputError(
            f"{place}: {labels[i]} is {values[i]:.10g}, outside [{lower[i]:.10g}, {upper[i]:.10g}]"
        )
