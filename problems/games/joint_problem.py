"""All the players of a game in one stochastic QP.

It adds up the players' costs, and counts each pair's payment once. If the coupling is symmetric, a player who
deviates changes it by exactly the change in that player's cost. It is then the game's potential, and its
minimisers are the equilibria (Shanbhag, 2005, section 2.1).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.games.joint_scenarios import joint_scenarios, offsets
from scenarist.problems.twostage.inputs import random_inputs
from scenarist.problems.twostage.model import FIELDS, SecondStage, SecondStageBuilder, TwoStageModel
from scenarist.problems.twostage.problem import RandomInputs, TwoStageNames, TwoStageQP
from scenarist.problems.uncertainty.scenarios import ListedScenarios

# How an error names the Hessian of each stage, if that is not positive semidefinite.
_HESSIAN_NAMES = ("the game is not monotone: the matrix of the players' Q and their coupling", "D")

Coupling = Mapping[tuple[int, int], Sparse]


class JointProblem:
    """The players' variables and constraints stacked, in the order of the players.

    `jacobian` is the derivative of the players' stacked first-stage gradients: their Q on the diagonal, and
    the coupling off it. `problem` has its symmetric part as the first-stage Hessian, and so is a potential
    only if `jacobian` is symmetric.
    """

    def __init__(self, players: Sequence[TwoStageQP], coupling: Coupling) -> None:
        models = [player.numerical_model for player in players]
        scenarios, self._coordinates = joint_scenarios([model.scenarios for model in models])
        # Where the user's variables of each player are among the stacked ones, which include auxiliaries.
        x_columns = _shifted([player.user_x_columns for player in players], (m.first.n for m in models))
        y_columns = _shifted([player.user_y_columns for player in players], (m.second.n for m in models))

        first = _block_diagonal([model.first for model in models])
        self.jacobian = _with_coupling(first.hessian, coupling, x_columns)
        first = replace(first, hessian=sparse.csc_array(0.5 * (self.jacobian + self.jacobian.T)))
        second = _stacked_second_stage(models, self._coordinates, scenarios.width)
        names = TwoStageNames(
            problem="game",
            x=_prefixed(player.model_names.x for player in players),
            y=_prefixed(player.model_names.y for player in players),
            first_rows=_prefixed(player.model_names.first_rows for player in players),
            second_rows=_prefixed(player.model_names.second_rows for player in players),
            user_x_columns=np.concatenate(x_columns),
            user_y_columns=np.concatenate(y_columns),
            inputs=_stacked_inputs(players, self._coordinates, scenarios.width),
        )
        self.problem = TwoStageQP.from_model(
            TwoStageModel(first, second, scenarios), names, maximize=False, hessians=_HESSIAN_NAMES
        )

    def marginal_scenarios(self, i: int, xi: Floats, probabilities: Floats) -> ListedScenarios:
        """Return player i's part of these joint scenarios, whose ξ are the columns of `xi`."""
        return ListedScenarios(xi[self._coordinates[i]], probabilities)


def _shifted(columns: list[Ints], sizes: Iterable[int]) -> list[Ints]:
    """Return each player's column numbers as they are once blocks of these sizes are stacked."""
    starts = offsets(sizes)
    return [starts[i] + player_columns for i, player_columns in enumerate(columns)]


def _block_diagonal(programs: list[Program]) -> Program:
    """Return the program that consists of these independent ones."""
    return Program(
        cost=np.concatenate([program.cost for program in programs]),
        hessian=sparse.block_diag([program.hessian for program in programs], format="csc"),
        matrix=sparse.block_diag([program.matrix for program in programs], format="csc"),
        row_lower=np.concatenate([program.row_lower for program in programs]),
        row_upper=np.concatenate([program.row_upper for program in programs]),
        lower=np.concatenate([program.lower for program in programs]),
        upper=np.concatenate([program.upper for program in programs]),
        integer=np.concatenate([program.integer for program in programs]),
        constant=sum(program.constant for program in programs),
    )


def _with_coupling(hessian: Sparse, coupling: Coupling, x_columns: list[Ints]) -> Sparse:
    """Return the block-diagonal Hessian plus each coupling[i, j], in player i's rows and j's columns."""
    jacobian = hessian
    for (i, j), matrix in coupling.items():
        entries = matrix.tocoo()
        rows, columns = x_columns[i][entries.row], x_columns[j][entries.col]
        jacobian = jacobian + sparse.csc_array((entries.data, (rows, columns)), hessian.shape)
    return jacobian


def _stacked_second_stage(models: list[TwoStageModel], coordinates: list[slice], width: int) -> SecondStage:
    """Return the players' second stages as one, in a joint ξ of this width where they have `coordinates`."""
    x_starts = offsets(model.first.n for model in models)
    y_starts = offsets(model.second.n for model in models)
    row_starts = offsets(model.second.m for model in models)
    builder = SecondStageBuilder(x_starts[-1], y_starts[-1], row_starts[-1])
    for i, model in enumerate(models):
        x, y, row = x_starts[i], y_starts[i], row_starts[i]
        corners = {  # the first row and column of the player's block in each field
            "d": (y, 0),
            "h_lower": (row, 0),
            "h_upper": (row, 0),
            "y_lower": (y, 0),
            "y_upper": (y, 0),
            "constant": (0, 0),
            "T": (row, x),
            "W": (row, y),
            "D": (y, y),
        }
        for field in FIELDS:
            first_row, first_column = corners[field]
            builder.add_field(field, model.second, field, first_row, first_column, coordinates[i].start)
    return builder.build(width)


def _stacked_inputs(players: Sequence[TwoStageQP], coordinates: list[slice], width: int) -> RandomInputs:
    """Return all the players' random inputs, as affine functions of the joint ξ of this width."""
    player_inputs = [random_inputs(player) for player in players]
    loadings = []
    for inputs, span in zip(player_inputs, coordinates, strict=True):
        terms = inputs.loading.tocoo()
        columns = np.append(np.arange(span.start, span.stop), width)  # the last is that of the constant
        shape = (terms.shape[0], width + 1)
        loadings.append(sparse.csr_array((terms.data, (terms.row, columns[terms.col])), shape))
    names = _prefixed(inputs.names for inputs in player_inputs)
    return RandomInputs(names, sparse.vstack(loadings, format="csr"))


def _prefixed(names_by_player: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    """Return all the players' names in one sequence, in the form "player0.capacity"."""
    return tuple(f"player{i}.{name}" for i, names in enumerate(names_by_player) for name in names)
