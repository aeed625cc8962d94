"""The random data of a two-stage problem under the names that the user knows, for messages and tables."""

import numpy as np
from scipy import sparse

from scenarist.problems.twostage.model import FIELDS, SecondStage
from scenarist.problems.twostage.problem import RandomInputs, TwoStageNames, TwoStageQP


def random_inputs(problem: TwoStageQP) -> RandomInputs:
    """Return a problem's random quantities.

    For a CVXPY model they are its parameters. Otherwise they are the random entries, such as T[row,column].
    """
    names = problem.model_names
    if names.inputs is not None:
        return names.inputs
    model = problem.numerical_model
    if problem.maximize:
        model = model.negated()  # back to the signs that the user wrote
    stage = model.second
    labels = tuple(label for field in FIELDS for label in _random_entry_labels(stage, field, names))
    constants = sparse.csr_array(np.reshape(stage.base[stage.positions], (-1, 1)))
    return RandomInputs(labels, sparse.hstack([stage.loading, constants], format="csr"))


def _random_entry_labels(stage: SecondStage, field: str, names: TwoStageNames) -> list[str]:
    """Return a label, such as d[variable] or T[row,variable], for each random entry of a field."""
    axis_names = {
        "constant": (),
        "d": (names.y,),
        "y_lower": (names.y,),
        "y_upper": (names.y,),
        "h_lower": (names.second_rows,),
        "h_upper": (names.second_rows,),
        "T": (names.second_rows, names.x),
        "W": (names.second_rows, names.y),
        "D": (names.y, names.y),
    }[field]
    rows, columns, _ = stage.patterns[field]
    labels = []
    for entry in stage.random_entries(field).tolist():
        index = [axis[i] for axis, i in zip(axis_names, (rows[entry], columns[entry]), strict=False)]
        labels.append(f"{field}[{','.join(index)}]" if index else field)
    return labels
