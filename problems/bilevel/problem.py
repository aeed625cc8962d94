"""The bilevel program as users give it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from scenarist.problems.bilevel.players import ArgumentNames, Player, checked_follower, stack_players
from scenarist.problems.core.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from scenarist.problems.bilevel.model import BilevelModel, Level
    from scenarist.problems.nonlinear.input_types import Expressions, Symbols
    from scenarist.problems.uncertainty.input_types import FixedData, ScenarioData

_LEADER_ARGUMENTS = ArgumentNames(
    variables="x",
    objective="leader",
    constraints="leader_constraints",
    equalities="leader_equalities",
    bounds_prefix="x_",
    start="start",
)
_FOLLOWER_ARGUMENTS = ArgumentNames(
    variables="y",
    objective="follower",
    constraints="follower_constraints",
    equalities="follower_equalities",
    bounds_prefix="y_",
    start="y_start",
)


class Bilevel:
    """The leader chooses x to minimise `leader`, and then the follower chooses y to minimise `follower`.

    All are CasADi symbols and expressions. Constraints mean ≤ 0, equalities = 0, and bounds on y are the
    follower's. Of several best responses, the follower takes the one that the leader likes best.

    With `xi` and `scenarios`, as in `StochasticMPCC`, the follower responds in each scenario, and the leader
    minimises its expectation.
    """

    def __init__(
        self,
        x: Symbols,
        y: Symbols,
        leader: Expressions | None = None,
        follower: Expressions | None = None,
        leader_constraints: Expressions | None = None,
        follower_constraints: Expressions | None = None,
        xi: Symbols | None = None,
        scenarios: ScenarioData | None = None,
        probabilities: ArrayLike | None = None,
        *,
        leader_equalities: Expressions | None = None,
        follower_equalities: Expressions | None = None,
        x_lower: FixedData | None = None,
        x_upper: FixedData | None = None,
        y_lower: FixedData | None = None,
        y_upper: FixedData | None = None,
        start: FixedData | None = None,
        y_start: FixedData | None = None,
        maximize: bool = False,
        follower_maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        leading_player = Player(
            x,
            leader,
            leader_constraints,
            equalities=leader_equalities,
            lower=x_lower,
            upper=x_upper,
            start=start,
            maximize=maximize,
        )
        following_player = Player(
            y,
            follower,
            follower_constraints,
            equalities=follower_equalities,
            lower=y_lower,
            upper=y_upper,
            start=y_start,
            maximize=follower_maximize,
        )
        players = [(leading_player, _LEADER_ARGUMENTS), (following_player, _FOLLOWER_ARGUMENTS)]
        stacked = stack_players(players, xi, scenarios, probabilities)
        upper_level, lower_level = stacked.levels
        model = stacked.model(upper_level, (checked_follower(lower_level, "follower"),))
        if xi is not None and not model.nx:
            raise InputError("x: expected at least one variable")
        self.set_model(
            model,
            name="problem",
            names=stacked.variable_names(model.nx, x_names, y_names),
            row_names=_row_names(upper_level, _LEADER_ARGUMENTS)
            + _row_names(lower_level, _FOLLOWER_ARGUMENTS),
            maximize=(bool(maximize), bool(follower_maximize)),
        )

    def set_model(
        self,
        model: BilevelModel,
        name: str,
        names: tuple[Sequence[str], Sequence[str]],
        row_names: Sequence[str],
        maximize: tuple[bool, bool],
    ) -> None:
        """Set every attribute from a numerical model. File readers call this in place of the constructor.

        `names` are those of x and of y. `row_names` are those of the leader's inequalities and equalities,
        and then the follower's. `maximize` says whether the leader and the follower maximise.
        """
        self.numerical_model = model
        self.problem_name = name
        self.x_names, self.y_names = tuple(names[0]), tuple(names[1])
        self.level_row_names = tuple(row_names)
        self.maximize, self.follower_maximize = maximize
        self.crossed_bounds: str | None = None  # names a file's crossed bounds, if it has any

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} leader variables, {len(self.y_names)} follower variables"
        count = self.numerical_model.scenarios.count
        if count != 1:
            sizes += f", {count or '∞'} scenarios"
        return f"<Bilevel: {sizes}>"


def _row_names(level: Level, arguments: ArgumentNames) -> list[str]:
    """Return the names of a level's inequalities and then its equalities, such as leader_constraints[0]."""
    inequalities = [f"{arguments.constraints}[{i}]" for i in range(level.inequality_count)]
    equalities = [f"{arguments.equalities}[{i}]" for i in range(level.equality_count)]
    return inequalities + equalities
