"""What solving a game returns."""

from dataclasses import dataclass, field
from typing import Any

from scenarist.master.run.presentation import (
    Presentation,
)
from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True)
class PlayerResult:
    """One player's part of a game's result. Its numbers are None if the run ended before they were found."""

    x: Floats
    x_names: tuple[str, ...] = field(repr=False)
    cost: float | None = None  # the objective, or its negative if the player maximises
    objective: float | None = None  # in the player's sense, with its payments to the others
    gain: float | None = None  # from its best response to the others

    def to_dict(self) -> dict[str, Any]:
        """Return the player's decision by name, and its numbers."""
        x = dict(zip(self.x_names, self.x.tolist(), strict=True))
        return {"x": x, "cost": self.cost, "objective": self.objective, "gain": self.gain}


@dataclass(frozen=True)
class GameResult(Result):
    """The result of a game, in which `x` stacks the players' decisions.

    `objective` and the bounds are those of the potential, if one was solved.
    """

    KIND = "game"

    players: tuple[PlayerResult, ...] = ()

    @property
    def largest_gain(self) -> float | None:
        """The most that any player gains by deviating alone, or None unless every gain is known."""
        gains = [player.gain for player in self.players if player.gain is not None]
        if len(gains) < len(self.players):
            return None
        return max(gains, default=None)

    def presentation(self) -> Presentation:
        """Call the objective the potential, and add each player's objective and gain from deviating."""
        facts = {}
        for i, player in enumerate(self.players):
            if player.cost is None:
                continue
            minimises = player.cost == player.objective
            text = f"cost {player.cost:.10g}" if minimises else f"profit {-player.cost:.10g}"
            if player.gain is not None:
                text += f"; deviating gains {player.gain:.2g}"
            facts[f"player {i}"] = text
        return Presentation(objective_label="potential", closing_facts=facts)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values, with each player's part."""
        players = as_json([player.to_dict() for player in self.players])
        return super().to_dict() | {"players": players, "largest_gain": as_json(self.largest_gain)}
