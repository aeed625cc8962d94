"""The random data of a problem, named as the user knows them."""

import numpy as np
from scipy import sparse

from scenarist.problems.twostage.model import FIELDS
from scenarist.problems.twostage.problem import Inputs, TwoStageQP


def inputs_of(problem: TwoStageQP) -> Inputs:
    """The parameters of a modelled problem; otherwise the random entries, such as T[row,column]."""
    names = problem.model_names
    if names.inputs is not None:
        return names.inputs
    stage = (problem.numerical_model.negated() if problem.maximize else problem.numerical_model).second
    axes = {"T": (names.second_rows, names.x), "W": (names.second_rows, names.y), "D": (names.y, names.y)}
    labels = []
    for field in FIELDS:
        own = axes.get(
            field, () if field == "constant" else (names.second_rows if field[0] == "h" else names.y,)
        )
        for entry in stage.random_entries(field).tolist():
            index = [axis[part[entry]] for axis, part in zip(own, stage.patterns[field][:2], strict=False)]
            labels.append(field + f"[{','.join(index)}]" * bool(index))
    constants = sparse.csr_array(np.reshape(stage.base[stage.positions], (-1, 1)))
    return Inputs(tuple(labels), sparse.hstack([stage.loading, constants], format="csr"))
