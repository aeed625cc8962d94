"""The facts that `scenarist inspect` shows of a two-stage program."""

from typing import Any

import numpy as np

from scenarist.master.run.describe import random_data_facts, sense_of
from scenarist.problems.twostage.problem import TwoStageQP


def describe(problem: TwoStageQP) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    model = problem.numerical_model
    first, second = model.first, model.second
    mean_data = second.flat_vector(second.realise(model.scenarios.mean()[:, None])[:, 0])
    all_data = np.concatenate([first.cost, first.matrix.data, first.row_lower, first.row_upper, mean_data])
    return {
        "name": problem.model_names.problem,
        "sense": sense_of(problem.maximize),
        "first_stage": {
            "rows": first.m,
            "variables": first.n,
            "integer": int(first.integer.sum()),
            "nonzeros": int(first.matrix.nnz),
            "quadratic": first.quadratic,
        },
        "second_stage": {
            "rows": second.m,
            "variables": second.n,
            "nonzeros": len(second.patterns["T"].rows) + len(second.patterns["W"].rows),
            "quadratic": second.quadratic,
        },
    } | random_data_facts(second, model.scenarios, np.abs(all_data))
