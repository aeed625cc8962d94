"""The game of several leaders, as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarist.problems.bilevel.players import Places, Player, cast_of, checked_follower
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import names_of


class NashStackelberg:
    """Leaders choose at the same time, each knowing how the followers will respond to them all.

    Each is a `Player`, whose expressions may hold any player's variables. The followers are in Nash
    equilibrium with each other. With `xi` and `scenarios`, as in `StochasticMPCC`, they respond in each
    scenario, and a leader's objective is its expectation.
    """

    def __init__(
        self,
        leaders: Sequence[Player],
        followers: Player | Sequence[Player],
        xi: Any = None,
        scenarios: Any = None,
        probabilities: Any = None,
    ) -> None:
        from scenarist.problems.bilevel.model import BilevelModel

        above, below = _listed("leaders", leaders), _listed("followers", followers)
        cast = cast_of([*above, *below], xi, scenarios, probabilities)
        self.leader_columns = [level.columns for level in cast.levels[: len(above)]]
        for columns, (_, places) in zip(self.leader_columns, above, strict=True):
            if not len(columns):
                raise InputError(f"{places.variables}: a leader needs at least one variable")
        shared = tuple(
            checked_follower(level, f"followers[{i}]") for i, level in enumerate(cast.levels[len(above) :])
        )
        x = np.concatenate(self.leader_columns)
        # Each leader's bilevel program is over all of x. Bounds hold the others in place.
        self.numerical_models = [
            BilevelModel(level._replace(columns=x), shared, *cast[1:5]) for level in cast.levels[: len(above)]
        ]
        self.leader_senses = [-1.0 if player.maximize else 1.0 for player, _ in above]
        self.x_names = names_of("x", cast.names and cast.names[: len(x)], len(x))
        self.y_names = names_of("y", cast.names and cast.names[len(x) :], len(cast.start) - len(x))

    def __repr__(self) -> str:
        return f"<NashStackelberg: {len(self.numerical_models)} leaders, {len(self.numerical_models[0].followers)} followers>"


def _listed(name: str, players: Any) -> list[tuple[Player, Places]]:
    players = [players] if isinstance(players, Player) else players
    if not isinstance(players, list | tuple) or not players:
        raise InputError(f"{name}: expected a list of at least one scenarist.Player")
    for i, player in enumerate(players):
        if not isinstance(player, Player):
            raise InputError(f"{name}[{i}]: expected a scenarist.Player, got a {type(player).__name__}")
    return [(player, Places.within(f"{name}[{i}]")) for i, player in enumerate(players)]
