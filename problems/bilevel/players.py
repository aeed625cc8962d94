"""Leaders and followers as users give them, checked and written over one vector of variables.

CasADi is slow to import, so it is imported only by the functions that need it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import checked_names

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from scenarist.problems.bilevel.model import BilevelModel, Level
    from scenarist.problems.core.arrays import Floats
    from scenarist.problems.nonlinear.input_types import Expressions, Symbols
    from scenarist.problems.nonlinear.model import Expression, Function
    from scenarist.problems.uncertainty.input_types import FixedData, ScenarioData
    from scenarist.problems.uncertainty.scenarios import Scenarios

_ALL_SYMBOLS = "the players' variables and xi"  # as messages call them


@dataclass(frozen=True)
class Player:
    """A leader or a follower, which chooses `variables` subject to constraints ≤ 0 and equalities = 0.

    It minimises its `objective` unless `maximize` is set. `lower`, `upper` and `start` are of its variables.
    """

    variables: Symbols
    objective: Expressions | None = None
    constraints: Expressions | None = None
    _: KW_ONLY
    equalities: Expressions | None = None
    lower: FixedData | None = None
    upper: FixedData | None = None
    start: FixedData | None = None
    maximize: bool = False


class ArgumentNames(NamedTuple):
    """The names under which the user gave the parts of a player, for error messages."""

    variables: str
    objective: str
    constraints: str
    equalities: str
    bounds_prefix: str  # comes before "lower" and "upper"
    start: str

    @classmethod
    def of_player(cls, player: str) -> ArgumentNames:
        """Return the names of the fields of a `Player`, which is itself called `player`."""
        return cls(
            variables=f"{player}.variables",
            objective=f"{player}.objective",
            constraints=f"{player}.constraints",
            equalities=f"{player}.equalities",
            bounds_prefix=f"{player}.",
            start=f"{player}.start",
        )


class StackedPlayers(NamedTuple):
    """The players' problems over one vector v, which holds their variables in turn."""

    levels: list[Level]
    lower: Floats
    upper: Floats
    start: Floats
    scenarios: Scenarios
    symbol_names: Sequence[str] | None  # of v, if they are distinct

    def model(self, leader: Level, followers: tuple[Level, ...]) -> BilevelModel:
        """Return the bilevel program of one leader and its followers."""
        from scenarist.problems.bilevel.model import BilevelModel

        return BilevelModel(leader, followers, self.lower, self.upper, self.start, self.scenarios)

    def variable_names(
        self, nx: int, x_names: Sequence[str] | None = None, y_names: Sequence[str] | None = None
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the names of the first nx variables and of the rest: those given, or else the symbols'."""
        if self.symbol_names and x_names is None:
            x_names = self.symbol_names[:nx]
        if self.symbol_names and y_names is None:
            y_names = self.symbol_names[nx:]
        return checked_names("x", x_names, nx), checked_names("y", y_names, len(self.start) - nx)


def stack_players(
    players: Sequence[tuple[Player, ArgumentNames]],
    xi: Symbols | None,
    scenarios: ScenarioData | None,
    probabilities: ArrayLike | None,
) -> StackedPlayers:
    """Check the players' arguments, and write their problems as minimisations in common symbols v and ξ."""
    import casadi

    from scenarist.problems.bilevel.model import Level
    from scenarist.problems.nonlinear import expressions as check

    last_player, last_names = players[-1]
    symbol_type = type(check.parse_symbols(last_names.variables, last_player.variables))  # SX or MX
    variables = [
        check.parse_symbols(names.variables, player.variables, symbol_type) for player, names in players
    ]
    if xi is None and (scenarios is not None or probabilities is not None):
        raise InputError("xi: give the symbols that the scenarios set")
    user_xi = symbol_type.sym("xi", 0) if xi is None else check.parse_symbols("xi", xi, symbol_type)
    user_symbols = check.parse_symbols(_ALL_SYMBOLS, [*variables, user_xi])
    v = casadi.SX.sym("v", user_symbols.numel() - user_xi.numel())
    model_xi, user_xi_in_model, source = _random_data(user_xi, scenarios, probabilities)

    levels, bounds, starts = [], [], []
    first_column = 0
    for (player, names), symbols in zip(players, variables, strict=True):
        function = _player_function(player, names, user_symbols)
        parts = [casadi.vec(casadi.SX(part)) for part in function.call([casadi.vertcat(v, user_xi_in_model)])]
        levels.append(Level.of(first_column + np.arange(symbols.numel()), v, model_xi, *parts))
        bounds.append(check.parse_bounds(symbols, player.lower, player.upper, names.bounds_prefix))
        starts.append(check.parse_numbers(names.start, player.start, symbols.numel(), 0.0))
        first_column += symbols.numel()
    return StackedPlayers(
        levels=levels,
        lower=np.concatenate([bounded.lower for bounded in bounds]),
        upper=np.concatenate([bounded.upper for bounded in bounds]),
        start=np.concatenate(starts),
        scenarios=source,
        symbol_names=check.names_from(casadi.vertcat(*variables)),
    )


def _random_data(
    user_xi: Expression, scenarios: ScenarioData | None, probabilities: ArrayLike | None
) -> tuple[Expression, Expression, Scenarios]:
    """Return the model's symbols ξ, the user's xi as expressions in those, and the scenarios of ξ."""
    import casadi

    from scenarist.problems.bilevel.model import NO_SCENARIOS
    from scenarist.problems.smpcc.sources import entries_and_source

    if not user_xi.numel():
        return casadi.SX(0, 1), casadi.SX(0, 1), NO_SCENARIOS
    return entries_and_source(user_xi, scenarios, probabilities, casadi.SX)


def _player_function(player: Player, names: ArgumentNames, symbols: Expression) -> Function:
    """Check a player's expressions, and return the function from all the symbols to its f, g and h."""
    import casadi

    from scenarist.problems.nonlinear import expressions as check

    where = f"among {_ALL_SYMBOLS}"
    sense = -1 if player.maximize else 1
    parts = [
        check.parse_scalar(names.objective, player.objective, symbols, where) * sense,
        check.parse_expressions(names.constraints, player.constraints, symbols, where),
        check.parse_expressions(names.equalities, player.equalities, symbols, where),
    ]
    try:
        return casadi.Function("player", [symbols], parts).expand()
    except RuntimeError:
        raise InputError(f"{names.objective}: holds an operation that has no scalar form") from None


def checked_follower(level: Level, place: str) -> Level:
    """Return a follower's problem, or raise an error about `place` if it has no KKT conditions."""
    import casadi

    from scenarist.problems.nonlinear.smoothness import is_smooth

    v, xi = level.function.sx_in()
    if not len(level.columns):
        raise InputError(f"{place}: a follower needs at least one variable")
    if not is_smooth(casadi.vertcat(*level.expressions(v, xi)), v[level.columns.tolist()]):
        raise InputError(
            f"{place}: abs, min, max and `if` of a follower's own variables have no optimality conditions "
            "here; write them with further variables and constraints"
        )
    return level
