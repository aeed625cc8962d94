"""Splits one scenario's QP into the two stages of a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.modelling.cvxpy.parametric_qp import ParametricQP
from scenarist.problems.modelling.cvxpy.singleton_rows import NO_ROW, ExtractedBounds, extract_bounds
from scenarist.problems.modelling.cvxpy.squares import expand_squares
from scenarist.problems.modelling.cvxpy.stage_assignment import (
    InSecondStage,
    assign_stages,
    with_random_costs_in_second_stage,
)
from scenarist.problems.twostage.model import PresolvedModel, SecondStage, SecondStageBuilder, TwoStageModel
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios


class UserVariables(NamedTuple):
    """The columns of a QP that hold the user's variables. All the other columns are auxiliary."""

    x: Ints
    y: Ints
    integer: Flags  # for each of x


class SplitModel(NamedTuple):
    """A two-stage model with the names of its rows. In each stage the user's variables come first."""

    model: TwoStageModel
    first_rows: list[str]
    second_rows: list[str]
    # The rows that became bounds, by the variable's position in (x, y) and whether the bound is its upper.
    bound_rows: dict[tuple[int, bool], str]
    presolved: PresolvedModel | None = None


def split_into_stages(qp: ParametricQP, user: UserVariables, scenarios: Scenarios) -> SplitModel:
    """Return the QP as a two-stage model, with a presolved form if it has squares that can be expanded."""
    _check_numbers(qp)
    in_second = assign_stages(qp, user.x, user.y)
    auxiliary = ~np.isin(np.arange(qp.n), [*user.x, *user.y])
    split = _split(qp, user, auxiliary, in_second, scenarios)
    if not isinstance(scenarios, ListedScenarios):
        return split

    expanded = expand_squares(qp, auxiliary, in_second.columns, scenarios)
    if expanded is None:
        return split
    remaining = ~np.isin(np.arange(qp.n), expanded.eliminated_columns)
    in_second = in_second._replace(columns=in_second.columns & remaining)
    smaller = _split(expanded.qp, user, auxiliary & remaining, in_second, expanded.scenarios)
    return split._replace(presolved=PresolvedModel(smaller.model, expanded.mean_constant))


def _check_numbers(qp: ParametricQP) -> None:
    """Raise an InputError if the QP holds a NaN, or an infinity that is not the offset of a row."""
    for terms in (qp.coefficients, qp.q, qp.P):
        if not np.isfinite(terms.weights).all():
            raise InputError("the model has a coefficient that is NaN or infinite")
    if np.isnan(qp.A.weights).any():
        raise InputError("the model has a right-hand side that is NaN")


def _split(
    qp: ParametricQP, user: UserVariables, auxiliary: Flags, in_second: InSecondStage, scenarios: Scenarios
) -> SplitModel:
    """Return the model in the user's variables and the `auxiliary` ones. Any other column is left out."""
    qp, in_second = with_random_costs_in_second_stage(qp, in_second)
    auxiliary = np.append(auxiliary, np.ones(qp.n - len(auxiliary), bool))
    bounds = extract_bounds(qp, in_second)
    assembler = _StageAssembler(
        qp=qp,
        in_second=in_second,
        bounds=bounds,
        x=np.append(user.x, np.flatnonzero(auxiliary & ~in_second.columns)),
        y=np.append(user.y, np.flatnonzero(auxiliary & in_second.columns)),
        first_rows=np.flatnonzero(bounds.kept_rows & ~in_second.rows),
        second_rows=np.flatnonzero(bounds.kept_rows & in_second.rows),
    )
    return SplitModel(
        model=TwoStageModel(
            assembler.first_stage(user.integer), assembler.second_stage(scenarios.width), scenarios
        ),
        first_rows=[qp.row_names[i] for i in assembler.first_rows],
        second_rows=[qp.row_names[i] for i in assembler.second_rows],
        bound_rows=assembler.bound_row_names(),
    )


@dataclass(frozen=True)
class _StageAssembler:
    """Builds the two stages from a QP, given the QP's columns and rows that make up each, in their order."""

    qp: ParametricQP
    in_second: InSecondStage
    bounds: ExtractedBounds
    x: Ints
    y: Ints
    first_rows: Ints
    second_rows: Ints

    def first_stage(self, user_integer: Flags) -> Program:
        """Return the first stage. `user_integer` marks the integer ones among the user's variables."""
        qp, in_second = self.qp, self.in_second
        n, m = len(self.x), len(self.first_rows)
        row, column = self._positions()
        costs = qp.costs.where(~in_second.columns[qp.costs.rows])
        P = qp.P.symmetrised()
        Q = P.where(~in_second.columns[P.rows])
        A = qp.coefficients.where(np.isin(qp.coefficients.rows, self.first_rows))
        right_side = -qp.fixed_offsets[self.first_rows]
        return Program(
            cost=np.bincount(column[costs.rows], costs.weights, minlength=n).astype(np.float64),
            hessian=Q.renumbered_matrix(column, column, (n, n)),
            matrix=A.renumbered_matrix(row, column, (m, n)),
            row_lower=right_side,
            row_upper=np.where(qp.is_equality[self.first_rows], right_side, np.inf),
            lower=self.bounds.lower.fixed[self.x],
            upper=self.bounds.upper.fixed[self.x],
            integer=np.append(user_integer, np.zeros(n - len(user_integer), bool)),
            constant=float(qp.constant.weights[~qp.constant.random].sum()),
        )

    def second_stage(self, width: int) -> SecondStage:
        """Return the second stage, for a vector ξ with `width` coordinates."""
        builder = SecondStageBuilder(n_first=len(self.x), n=len(self.y), m=len(self.second_rows))
        self._add_recourse_objective(builder)
        self._add_recourse_rows(builder)
        _, column = self._positions()
        for field, side in (("y_lower", self.bounds.lower), ("y_upper", self.bounds.upper)):
            builder.add(field, column[side.random.rows], 0, side.random.weights, side.random.coordinates)
            builder.add(field, np.arange(len(self.y)), 0, side.fixed[self.y])
        return builder.build(width)

    def bound_row_names(self) -> dict[tuple[int, bool], str]:
        """Return the names of the rows that became bounds, with the keys that `SplitModel` describes."""
        names = {}
        for position, j in enumerate([*self.x.tolist(), *self.y.tolist()]):
            for is_upper, side in ((False, self.bounds.lower), (True, self.bounds.upper)):
                if side.source_rows[j] != NO_ROW:
                    names[position, is_upper] = self.qp.row_names[side.source_rows[j]]
        return names

    def _add_recourse_objective(self, builder: SecondStageBuilder) -> None:
        """Add d, D and the random part of the objective's constant."""
        qp = self.qp
        _, column = self._positions()
        d = qp.costs.where(self.in_second.columns[qp.costs.rows])
        builder.add("d", column[d.rows], 0, d.weights, d.coordinates)
        P = qp.P.symmetrised()
        D = P.where(self.in_second.columns[P.rows])
        builder.add("D", column[D.rows], column[D.columns], D.weights, D.coordinates)
        constant = qp.constant.where(qp.constant.random)
        builder.add("constant", 0, 0, constant.weights, constant.coordinates)

    def _add_recourse_rows(self, builder: SecondStageBuilder) -> None:
        """Add T, W and the bounds h, which are the rows' offsets with their signs changed."""
        qp = self.qp
        row, column = self._positions()
        A = qp.coefficients.where(np.isin(qp.coefficients.rows, self.second_rows))
        on_y = self.in_second.columns[A.columns]
        for field, terms in (("T", A.where(~on_y)), ("W", A.where(on_y))):
            builder.add(field, row[terms.rows], column[terms.columns], terms.weights, terms.coordinates)

        offsets = qp.random_offsets.where(self.bounds.kept_rows[qp.random_offsets.rows])
        for field, terms in (("h_lower", offsets), ("h_upper", offsets.where(qp.is_equality[offsets.rows]))):
            builder.add(field, row[terms.rows], 0, -terms.weights, terms.coordinates)
        right_side = -qp.fixed_offsets[self.second_rows]
        all_rows = np.arange(len(self.second_rows))
        builder.add("h_lower", all_rows, 0, right_side)
        builder.add("h_upper", all_rows, 0, np.where(qp.is_equality[self.second_rows], right_side, np.inf))

    def _positions(self) -> tuple[Ints, Ints]:
        """Return the position within its stage of each row of the QP, and of each column."""
        row = np.zeros(self.qp.m, np.int64)
        row[self.first_rows] = np.arange(len(self.first_rows))
        row[self.second_rows] = np.arange(len(self.second_rows))
        column = np.zeros(self.qp.n, np.int64)
        column[self.x] = np.arange(len(self.x))
        column[self.y] = np.arange(len(self.y))
        return row, column
