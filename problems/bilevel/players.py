"""Leaders and followers as users give them, checked and put over one vector of variables."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scenarist.problems.core.errors import InputError

if TYPE_CHECKING:
    from scenarist.problems.bilevel.model import Level
    from scenarist.problems.core.arrays import Floats
    from scenarist.problems.uncertainty.scenarios import Scenarios

_KNOWN = "among the players' variables and xi"


@dataclass(frozen=True)
class Player:
    """A leader or a follower, which chooses `variables` subject to constraints ≤ 0 and equalities = 0."""

    variables: Any
    objective: Any = None
    constraints: Any = None
    _: KW_ONLY
    equalities: Any = None
    lower: Any = None
    upper: Any = None
    start: Any = None
    maximize: bool = False


class Places(NamedTuple):
    """What messages call a player's arguments."""

    variables: str
    objective: str
    constraints: str
    equalities: str
    bounds: str  # before "lower" and "upper"
    start: str

    @classmethod
    def within(cls, owner: str) -> "Places":
        return cls(
            *(
                f"{owner}.{own}"
                for own in ("variables", "objective", "constraints", "equalities", "", "start")
            )
        )


class Cast(NamedTuple):
    levels: list["Level"]
    lower: "Floats"
    upper: "Floats"
    start: "Floats"
    scenarios: "Scenarios"
    names: Sequence[str] | None


def cast_of(players: Sequence[tuple[Player, Places]], xi: Any, scenarios: Any, probabilities: Any) -> Cast:
    import casadi

    from scenarist.problems.bilevel.model import NO_SCENARIOS, Level
    from scenarist.problems.nonlinear import expressions as check
    from scenarist.problems.smpcc.sources import entries_and_source

    first = check.symbols(players[-1][1].variables, players[-1][0].variables)
    own = [check.symbols(places.variables, player.variables, type(first)) for player, places in players]
    if xi is None and (scenarios is not None or probabilities is not None):
        raise InputError("xi: give the symbols that the scenarios set")
    xi = type(first).sym("xi", 0) if xi is None else check.symbols("xi", xi, type(first))
    known = check.symbols("the players' variables and xi", [*own, xi])
    v = casadi.SX.sym("v", known.numel() - xi.numel())
    inner = entries = casadi.SX(0, 1)
    source: Scenarios = NO_SCENARIOS
    if xi.numel():
        inner, entries, source = entries_and_source(xi, scenarios, probabilities, casadi.SX)
    levels, bounds, starts, ends = [], [], [], np.cumsum([part.numel() for part in own])
    for (player, places), variables, end in zip(players, own, ends, strict=True):
        parts = [
            check.scalar(places.objective, player.objective, known, _KNOWN) * (-1 if player.maximize else 1),
            check.checked(places.constraints, player.constraints, known, _KNOWN),
            check.checked(places.equalities, player.equalities, known, _KNOWN),
        ]
        try:
            function = casadi.Function("player", [known], parts).expand()
        except RuntimeError:
            raise InputError(f"{places.objective}: holds an operation that has no scalar form") from None
        parts = [casadi.vec(casadi.SX(part)) for part in function.call([casadi.vertcat(v, entries)])]
        levels.append(Level.of(np.arange(end - variables.numel(), end), v, inner, *parts))
        bounds.append(check.bounded(variables, player.lower, player.upper, places.bounds)[1:])
        starts.append(check.vector(places.start, player.start, variables.numel(), 0.0))
    lower, upper = map(np.concatenate, zip(*bounds, strict=True))
    return Cast(levels, lower, upper, np.concatenate(starts), source, check.names_from(casadi.vertcat(*own)))


def checked_follower(level: "Level", place: str) -> "Level":
    import casadi

    from scenarist.problems.nonlinear.shape import is_smooth

    v, xi = level.function.sx_in()
    if not len(level.columns):
        raise InputError(f"{place}: a follower needs at least one variable")
    if not is_smooth(casadi.vertcat(*level.at(v, xi)), v[level.columns.tolist()]):
        raise InputError(
            f"{place}: abs, min, max and `if` of a follower's own variables have no optimality conditions "
            "here; write them with further variables and constraints"
        )
    return level
