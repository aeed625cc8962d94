"""The facts that `scenarist inspect` shows of a bilevel program."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from scenarist.master.run.describe import sense_of
from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.bilevel.problem import Bilevel

_CONSTRAINT_OUTPUTS = (1, 2)  # the places of g and h in the outputs (f, g, h) of a level's function
_VARIABLES_INPUT = 0  # the place of v in its inputs (v, ξ)


def describe(problem: Bilevel) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    heading = {"name": problem.problem_name, "sense": sense_of(problem.maximize)}
    return heading | stage_facts([problem.numerical_model])


def stage_facts(models: Sequence[BilevelModel]) -> dict[str, Any]:
    """Return the sizes and random data of models that differ only in their leaders.

    The leaders count as the first stage, and the followers that they share as the second.
    """
    first = models[0]
    scenarios = first.scenarios
    factors = scenarios.factors if scenarios.width else []
    return {
        "first_stage": _sizes([model.leader for model in models], first.nx),
        "second_stage": _sizes(first.followers, sum(len(level.columns) for level in first.followers)),
        "random": {"xi": scenarios.width} if scenarios.width else {},
        "factors": dict(Counter(factor.name for factor in factors)),
        "scenarios": scenarios.count,
    }


def _sizes(levels: Sequence[Level], variables: int) -> dict[str, int]:
    """Return the numbers of constraints, variables and Jacobian nonzeros in a stage of these levels."""
    jacobians = [
        level.function.jac_sparsity(output, _VARIABLES_INPUT)
        for level in levels
        for output in _CONSTRAINT_OUTPUTS
    ]
    return {
        "rows": sum(level.inequality_count + level.equality_count for level in levels),
        "variables": variables,
        "nonzeros": sum(jacobian.nnz() for jacobian in jacobians),
    }
