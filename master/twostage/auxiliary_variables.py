"""Chooses the auxiliary first-stage variables that go with a user's decision.

A modelling language adds such variables when it rewrites a model. They never reach the second stage.
"""

from dataclasses import replace

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.decision import FEASIBILITY_TOLERANCE
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import ScaledTwoStageModel
from scenarist.workers.solvers.continuous import solve_continuous


def with_auxiliary_variables(problem: TwoStageQP, scaled: ScaledTwoStageModel, x: Floats) -> Floats:
    """Return the scaled model's whole first stage: the user's x, and the best auxiliary variables for it.

    Raises an error that names the violated constraints if no auxiliary variables make x feasible.
    """
    first = scaled.model.first.relaxed()
    user_columns = problem.user_x_columns
    whole = np.zeros(first.n)
    whole[user_columns] = x / scaled.x_unit[user_columns]
    if len(user_columns) == first.n:
        return whole

    lower, upper = first.lower.copy(), first.upper.copy()
    lower[user_columns] = upper[user_columns] = whole[user_columns]
    fixed = replace(first, lower=lower, upper=upper)
    allowed_violations = FEASIBILITY_TOLERANCE * (1 + abs(first.matrix) @ np.abs(whole))
    for margin in (0.0, allowed_violations):
        widened = replace(fixed, row_lower=first.row_lower - margin, row_upper=first.row_upper + margin)
        solution = solve_continuous(widened)
        if solution.outcome == "optimal":
            return solution.x

    # The rows at fault are those of the Farkas ray. Auxiliary ones, named "_row…", are not shown.
    in_ray = [name for name, z in zip(problem.model_names.first_rows, solution.z, strict=True) if z]
    violated = [name for name in in_ray if not name.startswith("_")]
    raise InputError(f"x: the decision breaks the first stage: {', '.join(violated) or solution.outcome}")
