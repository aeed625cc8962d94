"""The numerical form of a stochastic MPCC, and how one scenario's model is cut into its two stages."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.nonlinear.expressions import Bounded, build_model
from scenarist.problems.nonlinear.kinks import kinks_of
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.norms import with_smoothed_norms
from scenarist.problems.uncertainty.scenarios import Scenarios


@dataclass(frozen=True)
class StochasticModel:
    """min E[second.f]. Both models begin with the `second.linked` variables of the first stage."""

    first: NonlinearModel  # with no objective
    second: NonlinearModel
    scenarios: Scenarios
    own_starts: int = 0  # so many entries at the end of ξ are each scenario's start of y

    @property
    def paired(self) -> bool:
        return bool(len(self.first.pairs.signs) + len(self.second.pairs.signs))

    def fingerprint_parts(self) -> object:
        xi = self.scenarios.drawn(8, 0).block(0, 8)[0]
        return self.first, self.second.fingerprint_parts(xi), self.scenarios

    def with_smoothed_norms(self) -> "StochasticModel | None":
        """Return the model with the Euclidean norms of both stages smoothed, or None if it has none."""
        first, second = with_smoothed_norms(self.first), with_smoothed_norms(self.second)
        if first is None and second is None:
            return None
        return replace(self, first=first or self.first, second=second or self.second)

    def at(self, x: Floats, scenarios: Scenarios) -> "StochasticModel":
        """With the first stage fixed."""
        x, none = x[: self.second.linked], casadi.SX(0, 1)
        values = values_function(casadi.SX.sym("x", len(x)), none, casadi.SX(0), none)
        return StochasticModel(NonlinearModel(values, x, x, Pairs.of([]), x), self.second, scenarios)


class OneScenario(NamedTuple):
    x: Bounded
    y: Bounded
    xi: Expression
    objective: Expression
    constraints: Bounded
    members: Expression  # G above H
    start: Floats  # of x, then y


def staged(given: OneScenario, scenarios: Scenarios) -> tuple[StochasticModel, Ints]:
    """Constraints and pairs in x alone go to the first stage. Also returns those constraints' numbers."""
    x, y, xi, objective, constraints, members, start = given
    n, later, none = x.column.numel(), casadi.vertcat(y.column, xi), type(xi).sym("xi", 0)
    late_rows = _involve(constraints.column, later)
    late_members = np.tile(_involve(members, later).reshape(2, -1).any(axis=0), 2)
    first = build_model(
        x, none, type(xi)(0), _part(constraints, ~late_rows), _rows(members, ~late_members), start[:n]
    )
    both = Bounded(
        casadi.vertcat(x.column, y.column),
        np.append(np.full(n, -np.inf), y.lower),
        np.append(np.full(n, np.inf), y.upper),
    )
    second = build_model(
        both, xi, objective, _part(constraints, late_rows), _rows(members, late_members), start, n
    )
    return StochasticModel(_smooth(first), _smooth(second), scenarios), np.flatnonzero(~late_rows)


def _involve(column: Expression, symbols: Expression) -> Flags:
    """By symbols, not by derivatives, which miss the condition of an `if`."""
    if not symbols.numel():
        return np.zeros(column.numel(), bool)
    if isinstance(column, casadi.MX):
        function = casadi.Function("rows", [symbols], [column], {"allow_free": True})
        return np.diff(function.jac_sparsity(0, 0).T.colind()) > 0
    later = {symbol.element_hash() for symbol in symbols.nonzeros()}
    rows = casadi.densify(column).nonzeros()
    return np.array([any(own.element_hash() in later for own in casadi.symvar(row)) for row in rows], bool)


def _rows(column: Expression, chosen: Flags) -> Expression:
    return column[np.flatnonzero(chosen).tolist(), :] if chosen.any() else type(column)(0, 1)


def _part(rows: Bounded, chosen: Flags) -> Bounded:
    return Bounded(_rows(rows.column, chosen), rows.lower[chosen], rows.upper[chosen])


def _smooth(model: NonlinearModel) -> NonlinearModel:
    """Among many scenarios some are bound to be at a kink, so kinks always become pairs."""
    kinks = kinks_of(model)
    return replace(kinks.smooth, start=kinks.extended(model.start)) if kinks else model
