"""The bilevel program as users see it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from scenarist.problems.bilevel.players import Places, Player, cast_of, checked_follower
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import names_of

if TYPE_CHECKING:
    from scenarist.problems.bilevel.model import BilevelModel

_LEADER = Places("x", "leader", "leader_constraints", "leader_equalities", "x_", "start")
_FOLLOWER = Places("y", "follower", "follower_constraints", "follower_equalities", "y_", "y_start")


class Bilevel:
    """The leader chooses x to minimise `leader`, and then the follower chooses y to minimise `follower`.

    All are CasADi symbols and expressions. Constraints mean ≤ 0, equalities = 0, and bounds on y are the
    follower's. Of several best responses, the follower takes the one that the leader likes best.

    With `xi` and `scenarios`, as in `StochasticMPCC`, the follower responds in each scenario, and the leader
    minimises its expectation.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        leader: Any = None,
        follower: Any = None,
        leader_constraints: Any = None,
        follower_constraints: Any = None,
        xi: Any = None,
        scenarios: Any = None,
        probabilities: Any = None,
        *,
        leader_equalities: Any = None,
        follower_equalities: Any = None,
        x_lower: Any = None,
        x_upper: Any = None,
        y_lower: Any = None,
        y_upper: Any = None,
        start: Any = None,
        y_start: Any = None,
        maximize: bool = False,
        follower_maximize: bool = False,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
    ) -> None:
        from scenarist.problems.bilevel.model import BilevelModel

        above = Player(
            x,
            leader,
            leader_constraints,
            equalities=leader_equalities,
            lower=x_lower,
            upper=x_upper,
            start=start,
            maximize=maximize,
        )
        below = Player(
            y,
            follower,
            follower_constraints,
            equalities=follower_equalities,
            lower=y_lower,
            upper=y_upper,
            start=y_start,
            maximize=follower_maximize,
        )
        cast = cast_of([(above, _LEADER), (below, _FOLLOWER)], xi, scenarios, probabilities)
        model = BilevelModel(cast.levels[0], (checked_follower(cast.levels[1], "follower"),), *cast[1:5])
        if xi is not None and not model.nx:
            raise InputError("x: expected at least one variable")
        own = (cast.names[: model.nx], cast.names[model.nx :]) if cast.names else (None, None)
        names = (
            names_of("x", own[0] if x_names is None else x_names, model.nx),
            names_of("y", own[1] if y_names is None else y_names, model.n - model.nx),
        )
        rows = [
            f"{place}[{i}]"
            for level, places in zip(cast.levels, (_LEADER, _FOLLOWER), strict=True)
            for output, place in ((1, places.constraints), (2, places.equalities))
            for i in range(level.function.numel_out(output))
        ]
        self.set_model(model, "problem", names, rows, (bool(maximize), bool(follower_maximize)))

    def set_model(
        self,
        model: "BilevelModel",
        name: str,
        names: tuple[Sequence[str], Sequence[str]],
        rows: Sequence[str],
        senses: tuple[bool, bool],
    ) -> None:
        """`rows` names the leader's inequalities and equalities, and then the follower's."""
        self.level_row_names = tuple(rows)
        self.numerical_model, self.problem_name, (self.maximize, self.follower_maximize) = model, name, senses
        self.x_names, self.y_names = tuple(names[0]), tuple(names[1])
        self.crossed_bounds: str | None = None  # names a file's crossed bounds, if it has any

    def __repr__(self) -> str:
        count = self.numerical_model.scenarios.count
        sizes = f"{len(self.x_names)} leader variables, {len(self.y_names)} follower variables"
        return f"<Bilevel: {sizes}{f', {count or chr(8734)} scenarios' * (count != 1)}>"
