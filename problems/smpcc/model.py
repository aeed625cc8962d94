"""The numerical form of a stochastic MPCC, and how one scenario's model is divided into its two stages."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.nonlinear.expressions import Bounded, build_model
from scenarist.problems.nonlinear.graphs import contains_symbol, symbol_hashes
from scenarist.problems.nonlinear.kinks import kinks_of
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.norms import with_smoothed_norms
from scenarist.problems.uncertainty.scenarios import Scenarios

FINGERPRINT_SCENARIOS = 8  # drawn to evaluate the second stage; the number is part of the checkpoint format


@dataclass(frozen=True)
class StochasticModel:
    """A two-stage problem: minimise the expected objective of `second`, subject to both models' constraints.

    The variables of both models begin with the first-stage decision, whose length is `second.linked`.
    """

    first: NonlinearModel  # with no objective
    second: NonlinearModel  # of one scenario
    scenarios: Scenarios
    y_start_entries: int = 0  # this many entries at the end of ξ hold that scenario's starting point for y

    @property
    def has_pairs(self) -> bool:
        """Whether either stage has complementarity pairs."""
        return len(self.first.pairs.signs) > 0 or len(self.second.pairs.signs) > 0

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this model."""
        xi, _ = self.scenarios.sample(FINGERPRINT_SCENARIOS, 0).block(0, FINGERPRINT_SCENARIOS)
        return self.first, self.second.fingerprint_parts(xi), self.scenarios

    def with_smoothed_norms(self) -> "StochasticModel | None":
        """Return the model with the Euclidean norms of both stages smoothed, or None if it has none."""
        first, second = with_smoothed_norms(self.first), with_smoothed_norms(self.second)
        if first is None and second is None:
            return None
        return replace(self, first=first or self.first, second=second or self.second)

    def with_first_stage_fixed(self, x: Floats, scenarios: Scenarios) -> "StochasticModel":
        """Return the model for these scenarios, with the first stage fixed at x and its rows dropped."""
        x = x[: self.second.linked]
        empty = casadi.SX(0, 1)
        values = values_function(casadi.SX.sym("x", len(x)), xi=empty, objective=casadi.SX(0), rows=empty)
        fixed = NonlinearModel(values, lower=x, upper=x, pairs=Pairs.of([]), start=x)
        return StochasticModel(fixed, self.second, scenarios)


class OneScenario(NamedTuple):
    """The symbolic problem of one scenario, before it is divided into stages."""

    x: Bounded  # the first-stage variables
    y: Bounded  # the second-stage variables
    xi: Expression  # the symbols for the random data
    objective: Expression  # to be minimised
    constraints: Bounded
    members: Expression  # of the pairs 0 ≤ G ⊥ H ≥ 0, as one column with G above H
    start: Floats  # of x, then y


def split_into_stages(given: OneScenario, scenarios: Scenarios) -> tuple[StochasticModel, Ints]:
    """Divide a scenario's problem into two stages. The first gets the constraints and pairs in x alone.

    Returns the model, and the indices of the constraints that went to the first stage.
    """
    x, y, constraints, members = given.x, given.y, given.constraints, given.members
    n = x.column.numel()
    second_stage_symbols = casadi.vertcat(y.column, given.xi)
    second_stage_rows = _depends_on(constraints.column, second_stage_symbols)
    second_stage_pairs = _depends_on(members, second_stage_symbols).reshape(2, -1).any(axis=0)
    second_stage_members = np.tile(second_stage_pairs, 2)

    symbol_type = type(given.xi)
    first = build_model(
        variables=x,
        xi=symbol_type.sym("xi", 0),
        objective=symbol_type(0),
        constraints=_select_bounded(constraints, ~second_stage_rows),
        members=_select(members, ~second_stage_members),
        start=given.start[:n],
    )
    x_and_y = Bounded(  # the bounds on x belong to the first stage
        column=casadi.vertcat(x.column, y.column),
        lower=np.append(np.full(n, -np.inf), y.lower),
        upper=np.append(np.full(n, np.inf), y.upper),
    )
    second = build_model(
        variables=x_and_y,
        xi=given.xi,
        objective=given.objective,
        constraints=_select_bounded(constraints, second_stage_rows),
        members=_select(members, second_stage_members),
        start=given.start,
        linked=n,
    )
    model = StochasticModel(_with_kinks_as_pairs(first), _with_kinks_as_pairs(second), scenarios)
    return model, np.flatnonzero(~second_stage_rows)


def _depends_on(column: Expression, symbols: Expression) -> Flags:
    """Return which entries of a column involve any of the symbols.

    A scalar graph is searched for the symbols, since derivatives do not show the condition of an `if`.
    """
    if not symbols.numel():
        return np.zeros(column.numel(), bool)
    if isinstance(column, casadi.MX):
        function = casadi.Function("rows", [symbols], [column], {"allow_free": True})
        return np.diff(function.jac_sparsity(0, 0).T.colind()) > 0
    hashes = symbol_hashes(symbols)
    return np.array([contains_symbol(entry, hashes) for entry in casadi.densify(column).nonzeros()], bool)


def _select(column: Expression, chosen: Flags) -> Expression:
    """Return the chosen entries of a column."""
    if not chosen.any():
        return type(column)(0, 1)
    return column[np.flatnonzero(chosen).tolist(), :]


def _select_bounded(rows: Bounded, chosen: Flags) -> Bounded:
    """Return the chosen entries of a column, with their bounds."""
    return Bounded(_select(rows.column, chosen), rows.lower[chosen], rows.upper[chosen])


def _with_kinks_as_pairs(model: NonlinearModel) -> NonlinearModel:
    """Return the model with abs, min and max rewritten as pairs, if it can be.

    This is always done, since among many scenarios some are bound to end at a kink.
    """
    kinks = kinks_of(model)
    if kinks is None:
        return model
    return replace(kinks.smooth, start=kinks.lift_point(model.start))
