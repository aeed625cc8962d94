"""The facts that `scenarist inspect` shows of a Nash-Stackelberg game."""

from typing import Any

from scenarist.master.bilevel.describe import stage_facts
from scenarist.problems.leaders.problem import NashStackelberg


def describe(game: NashStackelberg) -> dict[str, Any]:
    """Return the game's name, the sizes of the leaders' and followers' problems, and what is random in it."""
    return {"name": repr(game).strip("<>"), "sense": "equilibrium"} | stage_facts(game.numerical_models)
