"""The facts that `scenarist inspect` shows of a deterministic nonlinear problem."""

from typing import Any

from scenarist.master.run.describe import sense_of
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.nonlinear.problem import MPCC


def describe(problem: MPCC) -> dict[str, Any]:
    """Return the problem's name, sense and sizes."""
    return {
        "name": problem.problem_name,
        "sense": sense_of(problem.maximize),
        "first_stage": stage_sizes(problem.numerical_model, len(problem.x_names)),
    }


def stage_sizes(model: NonlinearModel, variables: int) -> dict[str, int]:
    """Return the numbers of a model's rows, Jacobian entries and pairs, and of the user's variables in it."""
    return {
        "rows": model.m,
        "variables": variables,
        "nonzeros": model.values.jac_sparsity(1, 0).nnz(),
        "pairs": len(model.pairs.signs),
    }
