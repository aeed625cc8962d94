"""The interface that a game of several leaders offers to the method of best responses."""

from typing import NamedTuple, Protocol

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.progress import Progress
from scenarist.problems.core.arrays import Floats, Ints


@storable("Position", "x y costs")
class Profile(NamedTuple):
    """A strategy profile: the decisions of all the leaders, with the followers' response and the costs."""

    x: Floats  # the leaders' variables, stacked
    y: Floats  # the followers', with a row for each scenario
    costs: Floats  # each leader's; ∞ where its constraints or the followers' conditions fail


class BestResponse(NamedTuple):
    """The profile that results when one leader moves to its best response."""

    profile: Profile | None  # None if no best response was found
    caveat: str = ""  # why there is none, or why it may not be the best; it follows the leader's name


class LeadersGame(Protocol):
    """A game in which each leader minimises its cost, foreseeing how the followers respond."""

    leader_columns: list[Ints]  # each leader's part of x
    leader_names: list[str]
    # The sizes below which moves of x, and gains of each leader, are judged in absolute terms.
    x_units: Floats
    cost_units: Floats

    def evaluate(self, x: Floats, nearby: Profile | None, progress: Progress) -> Profile:
        """Return the profile at x, brought within its bounds. The followers may start from `nearby`."""

    def best_response(
        self, leader: int, profile: Profile, multistart: bool, progress: Progress
    ) -> BestResponse:
        """Return a leader's best response to the others: a local one, or the best from many starts."""
