"""What the loop of best responses needs of a game."""

from typing import NamedTuple, Protocol

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats, Ints


@storable("Position", "x y costs")
class Position(NamedTuple):
    x: Floats  # of all the leaders
    y: Floats  # a row per scenario
    costs: Floats  # each leader's; ∞ where its constraints or the followers' conditions fail


class Response(NamedTuple):
    position: Position | None  # None if no feasible one was found
    doubt: str = ""  # why it may not be a best response


class Game(Protocol):
    columns: list[Ints]  # each leader's part of x
    names: list[str]
    # The sizes below which moves of x, and gains of each leader, are judged in absolute terms.
    x_units: Floats
    cost_units: Floats

    def at(self, x: Floats, near: Position | None, progress: Progress) -> Position:
        """With x brought within its bounds, and the followers' response to it."""

    def response(self, leader: int, to: Position, widely: bool, progress: Progress) -> Response:
        """The best one near the position, or if `widely`, from many starts."""
