"""Chooses the auxiliary first-stage variables that go with a user's decision."""

from dataclasses import replace

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.decision import ALLOWED_BREACH
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import Scaled
from scenarist.workers.solvers.continuous import solve_continuous


def completed(problem: TwoStageQP, scaled: Scaled, x: Floats) -> Floats:
    """The whole first stage, in the scaled model. Auxiliary variables do not reach the second stage."""
    first, shown = scaled.model.first.relaxed(), problem.user_x_columns
    whole = np.zeros(first.n)
    whole[shown] = x / scaled.x_unit[shown]
    if len(shown) == first.n:
        return whole
    lower, upper = first.lower.copy(), first.upper.copy()
    lower[shown] = upper[shown] = whole[shown]
    for margin in (0.0, ALLOWED_BREACH * (1 + abs(first.matrix) @ np.abs(whole))):
        fixed = replace(first, lower=lower, upper=upper)
        found = solve_continuous(
            replace(fixed, row_lower=first.row_lower - margin, row_upper=first.row_upper + margin)
        )
        if found.outcome == "optimal":
            return found.x
    broken = [
        name for name, z in zip(problem.model_names.first_rows, found.z, strict=True) if z and name[0] != "_"
    ]
    raise InputError(f"x: the decision breaks the first stage: {', '.join(broken) or found.outcome}")
