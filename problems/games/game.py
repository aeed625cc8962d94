"""A stochastic Nash game, as users give it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.games.potential import Potential
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.uncertainty.arguments import parse_fixed
from scenarist.problems.uncertainty.scenarios import Scenarios

SYMMETRY = 1e-10  # relative


class NashGame:
    """Each player solves its own two-stage problem, and player i also pays x_i' coupling[i, j] x_j.

    An absent coupling[j, i] is zero. With the players' Q, the coupling must form a monotone matrix.
    A player that maximises has the payment taken off its objective.
    """

    def __init__(
        self, players: Sequence[TwoStageQP], coupling: Mapping[tuple[int, int], Any] | None = None
    ) -> None:
        if not isinstance(players, list | tuple) or not players:
            raise InputError("players: expected a list of TwoStageQP")
        for i, player in enumerate(players):
            if not isinstance(player, TwoStageQP):
                raise InputError(f"players[{i}]: expected a TwoStageQP, got {type(player).__name__}")
        if coupling is not None and not isinstance(coupling, Mapping):
            raise InputError("coupling: expected a mapping from pairs of players (i, j) to matrices")
        self.players: tuple[TwoStageQP, ...] = tuple(players)
        self._coupling = {pair: self._matrix(pair, value) for pair, value in (coupling or {}).items()}
        mirrored = (
            (own, self._coupling.get(pair[::-1], 0 * own.T).T) for pair, own in self._coupling.items()
        )
        self.has_potential = all(
            (abs(own - mirror) - SYMMETRY * abs(own)).max() <= 0 for own, mirror in mirrored
        )
        self.joint_problem = Potential(self.players, self._coupling)
        if not self.has_potential and self.joint_problem.problem.numerical_model.first.integer.any():
            raise InputError("a game with non-symmetric coupling cannot have integer variables")

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.joint_problem.problem.x_names

    def __repr__(self) -> str:
        return f"<NashGame: {len(self.players)} players, {len(self.x_names)} first-stage variables>"

    def _matrix(self, pair: Any, value: Any) -> Sparse:
        count = len(self.players)
        if not (
            isinstance(pair, tuple)
            and len(pair) == 2
            and all(isinstance(i, Integral) and 0 <= int(i) < count for i in pair)
        ):
            raise InputError(
                f"coupling: expected pairs (i, j) of players from 0 to {count - 1}, got {pair!r}"
            )
        place, shape = f"coupling[{pair[0]}, {pair[1]}]", tuple(len(self.players[i].x_names) for i in pair)
        if pair[0] == pair[1]:
            raise InputError(f"{place}: a player's own quadratic cost belongs in its Q")
        if sparse.issparse(value):
            value = sparse.csc_array(value)
            value = sparse.csc_array(
                (parse_fixed(place, value.data), value.indices, value.indptr), value.shape
            )
        else:
            value = np.atleast_2d(parse_fixed(place, value))
        if value.shape != shape:
            raise InputError(f"{place}: expected shape {shape}, got {value.shape}")
        return sparse.csc_array(value)

    def best_response_problem(
        self, i: int, decisions: Sequence[Floats], scenarios: Scenarios | None
    ) -> TwoStageQP:
        """Player i's own problem while the others keep to their decisions."""
        player = self.players[i]
        model, cost = player.numerical_model, player.numerical_model.first.cost.copy()
        for (payer, other), matrix in self._coupling.items():
            if payer == i:
                cost[player.user_x_columns] += matrix @ decisions[other]
        model = replace(
            model,
            first=replace(model.first, cost=cost),
            scenarios=model.scenarios if scenarios is None else scenarios,
        )
        return player.with_model(model)
