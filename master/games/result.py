"""What solving a game returns."""

from dataclasses import dataclass, field
from typing import Any

from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True)
class Player:
    """`objective` is in the player's own sense, payments to the others included; `cost` is its negative if
    the player maximises. Figures are None if the run ended before they were found."""

    x: Floats
    x_names: tuple[str, ...] = field(repr=False)
    cost: float | None = None
    objective: float | None = None
    gain: float | None = None  # from its best response to the others


@dataclass(frozen=True)
class GameResult(Result):
    """`x` stacks the players. `objective` and the bounds are those of the potential, if one was solved."""

    KIND = "game"

    players: tuple[Player, ...] = ()

    @property
    def largest_gain(self) -> float | None:
        """The most that any player gains by deviating alone."""
        gains = [player.gain for player in self.players if player.gain is not None]
        return max(gains) if gains and len(gains) == len(self.players) else None

    def to_dict(self) -> dict[str, Any]:
        players = [
            {"x": dict(zip(own.x_names, own.x.tolist(), strict=True))}
            | {name: getattr(own, name) for name in ("cost", "objective", "gain")}
            for own in self.players
        ]
        return super().to_dict() | dict(as_json({"players": players, "largest_gain": self.largest_gain}))
