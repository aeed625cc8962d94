"""The facts that `scenarist inspect` shows of a bilevel program, or of a game of several leaders."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from scenarist.master.run.describe import sense_of
from scenarist.problems.bilevel.game import NashStackelberg
from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.bilevel.problem import Bilevel


def describe(problem: Bilevel) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    return {"name": problem.problem_name, "sense": sense_of(problem.maximize)} | _level_facts(
        problem.numerical_model
    )


def describe_game(game: NashStackelberg) -> dict[str, Any]:
    """Return the same facts of a game of several leaders."""
    return {"name": repr(game).strip("<>"), "sense": "equilibrium"} | _level_facts(*game.numerical_models)


def _level_facts(*models: BilevelModel) -> dict[str, Any]:
    """The leaders are the first stage, and the followers that they share are the second."""

    def sizes(levels: Sequence[Level]) -> dict[str, int]:
        return {
            "rows": sum(own.function.numel_out(part) for own in levels for part in (1, 2)),
            "variables": sum(len(own.columns) for own in levels),
            "nonzeros": sum(own.function.jac_sparsity(part, 0).nnz() for own in levels for part in (1, 2)),
        }

    scenarios = models[0].scenarios
    return {
        "first_stage": sizes([own.leader for own in models]) | {"variables": models[0].nx},
        "second_stage": sizes(models[0].followers),
        "random": {"xi": scenarios.width} if scenarios.width else {},
        "factors": dict(Counter(factor.name for factor in scenarios.factors if scenarios.width)),
        "scenarios": scenarios.count,
    }
