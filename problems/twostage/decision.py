"""Checks a user's decision against the first stage."""

from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.decision import decision_values
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.problem import TwoStageQP

ALLOWED_BREACH = 1e-6  # relative to 1 + the size of a constraint's terms


def checked_decision(problem: TwoStageQP, given: Any, place: str = "x") -> Floats:
    """The decision as an array, once it is known to satisfy the first stage."""
    first, names, shown = problem.numerical_model.first, problem.x_names, problem.user_x_columns
    x = decision_values(names, given, place)
    for j in np.flatnonzero(first.integer[shown] & (np.abs(x - x.round()) > ALLOWED_BREACH)):
        raise InputError(f"{place}: {names[j]} is {x[j]:.10g}, but must be a whole number")
    # A row with auxiliary variables can only be checked once they are chosen.
    plain = abs(first.matrix) @ ~np.isin(np.arange(first.n), shown) == 0
    matrix, row_names = first.matrix[:, shown], [f"row {row}" for row in problem.model_names.first_rows]
    row_bounds = np.where(plain, first.row_lower, -np.inf), np.where(plain, first.row_upper, np.inf)
    labelled = [
        (names, (x, np.abs(x), first.lower[shown], first.upper[shown])),
        (row_names, (matrix @ x, abs(matrix) @ np.abs(x), *row_bounds)),
    ]
    for labels, (values, sizes, lower, upper) in labelled:
        for i in np.flatnonzero(
            np.maximum(lower - values, values - upper) > ALLOWED_BREACH * (1 + sizes)
        ).tolist():
            raise InputError(
                f"{place}: {labels[i]} is {values[i]:.10g}, outside [{lower[i]:.10g}, {upper[i]:.10g}]"
            )
    return x
