"""The wait-and-see problem, in which both stages are decided once the scenario is known."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import FIELDS, Model, SecondStageBuilder


def wait_and_see_model(model: Model) -> Model:
    """A model whose recourse is (x, y), and whose first stage is one variable that is fixed at zero."""
    first, second = model.first, model.second
    builder = SecondStageBuilder(1, first.n + second.n, first.m + second.m)
    own = {
        "d": first.cost,
        "y_lower": first.lower,
        "y_upper": first.upper,
        "constant": np.array([first.constant]),
    }
    for field, values in (own | {"h_lower": first.row_lower, "h_upper": first.row_upper}).items():
        builder.add(field, np.arange(np.size(values)), 0, values)
    for field, matrix in {"W": first.matrix.tocoo(), "D": first.hessian.tocoo()}.items():
        builder.add(field, matrix.row, matrix.col, matrix.data)

    shifts = dict.fromkeys(("d", "y_lower", "y_upper"), (first.n, 0)) | {"D": (first.n, first.n)}
    shifts |= dict.fromkeys(("h_lower", "h_upper", "T"), (first.m, 0)) | {"W": (first.m, first.n)}
    for field in FIELDS:
        builder.add_field("W" if field == "T" else field, second, field, *shifts.get(field, (0, 0)))
    zero, none = np.zeros(1), np.empty(0)
    nothing = Program.linear(zero, sparse.csc_array((0, 1)), none, none, zero, zero)
    return replace(model, first=nothing, second=builder.build(second.loading.shape[1]))
