"""The wait-and-see problem, in which both stages are decided once the scenario is known."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStageBuilder, TwoStageModel


def wait_and_see_model(model: TwoStageModel) -> TwoStageModel:
    """Return a model whose recourse is (x, y), and whose first stage is one variable that is fixed at zero.

    Its recourse matrix is [[A, 0], [T, W]], and the Hessian of its recourse is diag(Q, D).
    """
    first, second = model.first, model.second
    builder = SecondStageBuilder(n_first=1, n=first.n + second.n, m=first.m + second.m)

    builder.add_program(first)

    for field in ("d", "y_lower", "y_upper"):
        builder.add_field(field, second, field, down=first.n, right=0)
    for field in ("h_lower", "h_upper"):
        builder.add_field(field, second, field, down=first.m, right=0)
    builder.add_field("constant", second, "constant", down=0, right=0)
    builder.add_field("W", second, "T", down=first.m, right=0)
    builder.add_field("W", second, "W", down=first.m, right=first.n)
    builder.add_field("D", second, "D", down=first.n, right=first.n)

    zero, no_rows = np.zeros(1), np.empty(0)
    fixed_at_zero = Program.linear(
        cost=zero,
        matrix=sparse.csc_array((0, 1)),
        row_lower=no_rows,
        row_upper=no_rows,
        lower=zero,
        upper=zero,
    )
    return replace(model, first=fixed_at_zero, second=builder.build(second.loading.shape[1]))
