"""The Nash-Stackelberg game, in which several leaders share their followers, as users give it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from scenarist.problems.bilevel.players import ArgumentNames, Player, checked_follower, stack_players
from scenarist.problems.core.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from scenarist.problems.nonlinear.input_types import Symbols
    from scenarist.problems.uncertainty.input_types import ScenarioData


class NashStackelberg:
    """Leaders choose at the same time, each knowing how the followers will respond to them all.

    Each is a `Player`, whose expressions may hold any player's variables. The followers are in Nash
    equilibrium with each other. With `xi` and `scenarios`, as in `StochasticMPCC`, they respond in each
    scenario, and a leader's objective is its expectation.
    """

    def __init__(
        self,
        leaders: Player | Sequence[Player],
        followers: Player | Sequence[Player],
        xi: Symbols | None = None,
        scenarios: ScenarioData | None = None,
        probabilities: ArrayLike | None = None,
    ) -> None:
        named_leaders = _with_argument_names("leaders", leaders)
        named_followers = _with_argument_names("followers", followers)
        stacked = stack_players([*named_leaders, *named_followers], xi, scenarios, probabilities)
        leader_levels = stacked.levels[: len(named_leaders)]
        for level, (_, names) in zip(leader_levels, named_leaders, strict=True):
            if not len(level.columns):
                raise InputError(f"{names.variables}: a leader needs at least one variable")
        follower_levels = tuple(
            checked_follower(level, f"followers[{i}]")
            for i, level in enumerate(stacked.levels[len(named_leaders) :])
        )

        self.leader_columns = [level.columns for level in leader_levels]
        self.leader_senses = [-1.0 if player.maximize else 1.0 for player, _ in named_leaders]
        # Each leader's bilevel program is over all of x. The solver fixes the others' parts by bounds.
        x_columns = np.concatenate(self.leader_columns)
        self.numerical_models = [
            stacked.model(level._replace(columns=x_columns), follower_levels) for level in leader_levels
        ]
        self.x_names, self.y_names = stacked.variable_names(len(x_columns))

    def __repr__(self) -> str:
        models = self.numerical_models
        return f"<NashStackelberg: {len(models)} leaders, {len(models[0].followers)} followers>"


def _with_argument_names(argument: str, players: object) -> list[tuple[Player, ArgumentNames]]:
    """Check that an argument holds players, and return each with the names that messages give its parts."""
    if isinstance(players, Player):
        players = [players]
    if not isinstance(players, list | tuple) or not players:
        raise InputError(f"{argument}: expected a list of at least one scenarist.Player")
    for i, player in enumerate(players):
        if not isinstance(player, Player):
            raise InputError(f"{argument}[{i}]: expected a scenarist.Player, got a {type(player).__name__}")
    return [(player, ArgumentNames.of_player(f"{argument}[{i}]")) for i, player in enumerate(players)]
