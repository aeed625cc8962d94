"""What solving a game of several leaders returns."""

from dataclasses import dataclass, field, replace
from typing import Any

from scenarist.master.games.result import GameResult
from scenarist.master.run.presentation import (
    Presentation,
    response_group,
)
from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class LeadersResult(GameResult):
    """The solution of a Nash-Stackelberg game, whose `players` are the leaders.

    `y` stacks the followers' responses, unless there are scenarios; then those are `recourse(k)`.
    """

    KIND = "leaders"

    y: Floats | None
    y_names: tuple[str, ...] = field(repr=False)
    cycle: tuple[Floats, ...]  # x after each of the sweeps that repeat, if any do

    def presentation(self) -> Presentation:
        """Add the followers' response to what any game shows."""
        return replace(super().presentation(), variables=response_group(self.y_names, self.y))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values, with y as a table by name."""
        y = None if self.y is None else dict(zip(self.y_names, self.y.tolist(), strict=True))
        return super().to_dict() | {"y": y, "cycle": [x.tolist() for x in self.cycle]}
