"""The one stochastic QP whose minimisers are a symmetric game's equilibria (Shanbhag, 2005, section 2.1).

It adds up the players' own costs, and counts each pair's payment once. A player who deviates changes it by
exactly the change in that player's cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.inputs import inputs_of
from scenarist.problems.twostage.model import FIELDS, Model, SecondStageBuilder
from scenarist.problems.twostage.problem import Inputs, Names, TwoStageQP
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, Table, from_factors, is_enumerated

_HESSIANS = "the game is not monotone: the matrix of the players' Q and their coupling", "D"


class Potential:
    def __init__(self, players: Sequence[TwoStageQP], coupling: Mapping[tuple[int, int], Sparse]) -> None:
        models = [player.numerical_model for player in players]
        scenarios, self._coordinates = _joint([model.scenarios for model in models])
        sizes = zip(*((model.first.n, model.second.n, model.second.m) for model in models), strict=True)
        x, y, rows = map(_starts, sizes)
        builder = SecondStageBuilder(x[-1], y[-1], rows[-1])
        for i, model in enumerate(models):
            shifts = dict.fromkeys(("d", "y_lower", "y_upper"), (y[i], 0)) | {
                "D": (y[i], y[i]),
                "W": (rows[i], y[i]),
            }
            shifts |= dict.fromkeys(("h_lower", "h_upper"), (rows[i], 0)) | {
                "T": (rows[i], x[i]),
                "constant": (0, 0),
            }
            for field in FIELDS:
                down, right = shifts[field]
                builder.add_field(field, model.second, field, down, right, self._coordinates[i].start)

        shown = [start + player.user_x_columns for start, player in zip(x, players, strict=False)]
        first = _side_by_side([model.first for model in models])
        hessian = first.hessian
        for (i, j), matrix in coupling.items():
            own = matrix.tocoo()
            hessian = hessian + sparse.csc_array(
                (own.data, (shown[i][own.row], shown[j][own.col])), hessian.shape
            )
        # Of the players' gradients. Unless it is symmetric, `problem` is no potential.
        self.jacobian = hessian
        model = Model(
            replace(first, hessian=sparse.csc_array(0.5 * (hessian + hessian.T))),
            builder.build(scenarios.width),
            scenarios,
        )

        listed: dict[str, Any] = {
            part: _prefixed([getattr(own.model_names, part) for own in players])
            for part in ("x", "y", "first_rows", "second_rows")
        }
        shown_y = np.concatenate(
            [start + player.user_y_columns for start, player in zip(y, players, strict=False)]
        )
        inputs = self._inputs(players, scenarios.width)
        names = Names("game", **listed, shown_x=np.concatenate(shown), shown_y=shown_y, inputs=inputs)
        self.problem = TwoStageQP.from_model(model, names, False, _HESSIANS)

    def share(self, i: int, xi: Floats, probabilities: Floats) -> Table:
        """Player i's part of these joint scenarios."""
        return Table(xi[self._coordinates[i]], probabilities)

    def _inputs(self, players: Sequence[TwoStageQP], width: int) -> Inputs:
        own, blocks = [inputs_of(player) for player in players], []
        for inputs, span in zip(own, self._coordinates, strict=True):
            terms, columns = inputs.loading.tocoo(), np.append(np.arange(span.start, span.stop), width)
            blocks.append(
                sparse.csr_array((terms.data, (terms.row, columns[terms.col])), (terms.shape[0], width + 1))
            )
        return Inputs(_prefixed([inputs.names for inputs in own]), sparse.vstack(blocks, format="csr"))


def _starts(sizes: Sequence[int]) -> list[int]:
    return [sum(sizes[:i]) for i in range(len(sizes) + 1)]


def _prefixed(names: list[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(f"player{i}.{name}" for i, own in enumerate(names) for name in own)


def _side_by_side(programs: list[Program]) -> Program:
    def joined(name: str) -> Any:
        parts = [getattr(program, name) for program in programs]
        if name == "constant":
            return sum(parts)
        return sparse.block_diag(parts, format="csc") if sparse.issparse(parts[0]) else np.concatenate(parts)

    return Program(*(joined(field.name) for field in fields(Program)))


def _joint(sources: list[Scenarios]) -> tuple[Scenarios, list[slice]]:
    """One source for all, and each player's coordinates in it.

    Expected costs add up, so any joint law with the right marginals will do. Those that can be listed share
    one table, of at most as many rows as they have together.
    """
    listed = [i for i, source in enumerate(sources) if is_enumerated(source)]
    others = [i for i in range(len(sources)) if i not in listed]
    factors: list[Factor] = []
    labels: tuple[str, ...] = ()
    if listed:
        blocks = [sources[i].block(0, len(sources[i])) for i in listed]
        picks, probabilities = _paired([own for _, own in blocks])
        values = np.concatenate([xi[:, pick] for (xi, _), pick in zip(blocks, picks, strict=True)])
        factors.append(FiniteFactor(values, probabilities))
        named = (sources[i] for i in listed)
        labels = next(
            (own.names for own in named if isinstance(own, Table) and len(own.names) == len(probabilities)),
            (),
        )
    factors += [factor for i in others for factor in sources[i].factors]
    starts = _starts([sources[i].width for i in listed + others])
    spans = {i: slice(starts[k], starts[k + 1]) for k, i in enumerate(listed + others)}
    return from_factors(factors, labels), [spans[i] for i in range(len(sources))]


def _paired(marginals: list[Floats]) -> tuple[list[Ints], Floats]:
    """Lays each law's outcomes along [0, 1], and cuts wherever any changes. Returns each one's outcome in
    each piece, and the pieces' lengths."""
    longest = max(marginals, key=len)
    if all(len(own) == 1 or np.array_equal(own, longest) for own in marginals):
        return [np.arange(len(longest)) % len(own) for own in marginals], longest
    ends = [np.cumsum(own) / np.cumsum(own)[-1] for own in marginals]
    edges = np.unique(np.concatenate([[0.0], *ends]))
    picks = [own.searchsorted(edges[:-1], side="right") for own in ends]
    # An outcome of probability zero must still be feasible.
    missed = [np.setdiff1d(np.arange(len(own)), pick) for own, pick in zip(ends, picks, strict=True)]
    extra = max(map(len, missed))
    picks = [
        np.concatenate([pick, np.pad(own, (0, extra - len(own)))])
        for pick, own in zip(picks, missed, strict=True)
    ]
    return picks, np.append(np.diff(edges), np.zeros(extra))
