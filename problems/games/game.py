"""A stochastic Nash game, as users give it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.games.joint_problem import Coupling, JointProblem
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.uncertainty.arguments import parse_fixed
from scenarist.problems.uncertainty.scenarios import Scenarios

SYMMETRY_TOL = 1e-10  # relative; entries of coupling[i, j] and coupling[j, i]' that differ by less are equal


class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix, of any format."""

    def tocsc(self) -> object:
        """Return the matrix in compressed sparse column format."""


CouplingMatrix: TypeAlias = ArrayLike | SparseMatrix  # a number stands for a 1 × 1 matrix


class NashGame:
    """A game in which each player solves a two-stage problem, and player i also pays x_i' coupling[i, j] x_j.

    An absent coupling[j, i] is zero. With the players' Q, the coupling must form a monotone matrix.
    A player that maximises has the payment taken off its objective.

    The game `has_potential` if each coupling[j, i] is the transpose of coupling[i, j].
    """

    def __init__(
        self, players: Sequence[TwoStageQP], coupling: Mapping[tuple[int, int], CouplingMatrix] | None = None
    ) -> None:
        self.players = _checked_players(players)
        self._coupling = _checked_coupling(coupling, self.players)
        self.has_potential = _is_symmetric(self._coupling)
        self.joint_problem = JointProblem(self.players, self._coupling)
        if not self.has_potential and self.joint_problem.problem.numerical_model.first.integer.any():
            raise InputError("a game with non-symmetric coupling cannot have integer variables")

    @property
    def x_names(self) -> tuple[str, ...]:
        """The names of all the players' first-stage variables, such as "player0.capacity"."""
        return self.joint_problem.problem.x_names

    def __repr__(self) -> str:
        return f"<NashGame: {len(self.players)} players, {len(self.x_names)} first-stage variables>"

    def best_response_problem(
        self, i: int, decisions: Sequence[Floats], scenarios: Scenarios | None
    ) -> TwoStageQP:
        """Return player i's problem while the others keep to their `decisions`.

        `scenarios`, if given, take the place of the player's.
        """
        player = self.players[i]
        model = player.numerical_model
        cost = model.first.cost.copy()
        for (payer, other), matrix in self._coupling.items():
            if payer == i:
                cost[player.user_x_columns] += matrix @ decisions[other]
        if scenarios is None:
            scenarios = model.scenarios
        return player.with_model(replace(model, first=replace(model.first, cost=cost), scenarios=scenarios))


def _checked_players(players: object) -> tuple[TwoStageQP, ...]:
    if not isinstance(players, list | tuple) or not players:
        raise InputError("players: expected a list of TwoStageQP")
    for i, player in enumerate(players):
        if not isinstance(player, TwoStageQP):
            raise InputError(f"players[{i}]: expected a TwoStageQP, got {type(player).__name__}")
    return tuple(players)


def _checked_coupling(coupling: object, players: Sequence[TwoStageQP]) -> Coupling:
    """Return the user's coupling as sparse matrices, or raise an error that names the pair at fault."""
    if coupling is None:
        return {}
    if not isinstance(coupling, Mapping):
        raise InputError("coupling: expected a mapping from pairs of players (i, j) to matrices")
    matrices = {}
    for pair, value in coupling.items():
        if not _is_pair_of_indices(pair, len(players)):
            raise InputError(
                f"coupling: expected pairs (i, j) of players from 0 to {len(players) - 1}, got {pair!r}"
            )
        i, j = pair
        place = f"coupling[{i}, {j}]"
        if i == j:
            raise InputError(f"{place}: a player's own quadratic cost belongs in its Q")
        matrices[pair] = _checked_matrix(place, value, (len(players[i].x_names), len(players[j].x_names)))
    return matrices


def _is_pair_of_indices(pair: object, count: int) -> bool:
    if not isinstance(pair, tuple) or len(pair) != 2:
        return False
    return all(isinstance(index, Integral) and 0 <= int(index) < count for index in pair)


def _checked_matrix(place: str, value: CouplingMatrix, shape: tuple[int, int]) -> Sparse:
    """Return a dense or sparse argument as a sparse matrix of finite numbers, which must have this shape."""
    if sparse.issparse(value):
        given = sparse.csc_array(value)
        matrix = sparse.csc_array((parse_fixed(place, given.data), given.indices, given.indptr), given.shape)
    else:
        matrix = np.atleast_2d(parse_fixed(place, value))
    if matrix.shape != shape:
        raise InputError(f"{place}: expected shape {shape}, got {matrix.shape}")
    return sparse.csc_array(matrix)


def _is_symmetric(coupling: Coupling) -> bool:
    """Return whether each coupling[j, i] is the transpose of coupling[i, j]. An absent one is zero."""
    for (i, j), matrix in coupling.items():
        mirrored = coupling[j, i].T if (j, i) in coupling else 0 * matrix
        if (abs(matrix - mirrored) - SYMMETRY_TOL * abs(matrix)).max() > 0:
            return False
    return True
