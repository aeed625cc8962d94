"""A bilevel program as one level, by its followers' optimality conditions.

With g ≤ 0 and h = 0, each follower has ∇f + ∇g'λ + ∇h'ν − α + β = 0, where α and β price its bounds. The
variables are v and then each follower's (λ, α, β, ν). The other conditions take one of three forms:

    kkt              0 ≤ λ ⊥ −g ≥ 0, and likewise for the bounds
    strong-duality   gap ≤ 0, where the gap is the primal less the dual objective of an LP (Hei, 2007)
    gap-penalty      a multiple of the gap joins the leader's objective
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.expressions import Bounded, build_model
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs
from scenarist.problems.smpcc.model import OneScenario, StochasticModel, staged
from scenarist.problems.uncertainty.scenarios import Table

FADING = 1e3  # of a cut, with the square of its response's infeasibility


class Cut(NamedTuple):
    """A follower does no worse than by a known response. Each array has a row per scenario.

    The response is ŷ = intercepts + slopes v, which to first order keeps its active constraints active.
    The cut is f ≤ f(ŷ) + λ'g(ŷ) + ν'h(ŷ) + slack, and it fades where ŷ is infeasible.
    """

    follower: int
    intercepts: Floats
    slopes: Floats  # by columns, or empty if the follower's feasible set is fixed
    multipliers: Floats  # λ and ν
    slack: Floats


class Form(NamedTuple):
    name: str = "kkt"
    weight: float = 0.0  # of the gap penalty
    cuts: tuple[Cut, ...] = ()


def bounded_columns(model: BilevelModel, follower: Level) -> tuple[Ints, Ints, Ints]:
    """Of the follower's variables: those with a lower bound, those with an upper, and all that can move."""
    moving = follower.columns[(model.lower < model.upper)[follower.columns]]
    return moving[np.isfinite(model.lower[moving])], moving[np.isfinite(model.upper[moving])], moving


class _Builder:
    def __init__(
        self, model: BilevelModel, form: Form, xi: Expression, cut_data: list[Sequence[Expression]]
    ) -> None:
        self.v = v = model.symbols()[0]
        self.objective, inequalities, equalities = model.leader.at(v, xi)
        self._inequalities, self._equalities = [inequalities], [equalities]
        self._duals, self._least = list[Expression](), list[float]()
        self._members = list[Expression](), list[Expression]()
        self.bound_pairs: list[tuple[int, float, int, float]] = []
        self._model, self._form, self._xi = model, form, xi
        for follower in model.followers:
            self._add_follower(follower)
        if model.responses:
            self._members[0].append(v[model.nx :])
            self._members[1].append(model.responses(v, xi))
        for cut, data in zip(form.cuts, cut_data, strict=True):
            self._inequalities.append(self._cut_row(model.followers[cut.follower], *data))

    def _dual(self, count: int, least: float) -> Expression:
        self._duals.append(SX.sym("dual", count))
        self._least += [least] * count
        return self._duals[-1]

    def _add_follower(self, follower: Level) -> None:
        model, v, paired = self._model, self.v, self._form.name == "kkt"
        (f, g, h), (low, high, moving) = follower.at(v, self._xi), bounded_columns(model, follower)
        prices = self._dual(g.numel(), 0.0)
        lagrangian = f + casadi.dot(prices, g)
        for columns, sign, bounds in ((low, 1.0, model.lower), (high, -1.0, model.upper)):
            first = model.n + len(self._least)
            self.bound_pairs += [(first + i, 1.0, int(j), sign) for i, j in enumerate(columns)] * paired
            lagrangian -= sign * casadi.dot(
                self._dual(len(columns), 0.0), _part(v, columns) - casadi.DM(bounds[columns])
            )
        lagrangian += casadi.dot(self._dual(h.numel(), -np.inf), h)
        y = _part(v, moving)
        self._equalities += [h, casadi.gradient(lagrangian, y) if len(moving) else SX(0, 1)]
        if paired:
            self._members[0].append(prices)
            self._members[1].append(-g)
            return
        gap = f - casadi.substitute(lagrangian, y, SX.zeros(len(moving)))
        self._inequalities += [g, gap] if self._form.name == "strong-duality" else [g]
        self.objective += self._form.weight * gap

    def _cut_row(self, follower: Level, *data: Expression) -> Expression:
        (intercepts, slopes, multipliers, slack), own, model = data, follower.columns, self._model
        response, other = intercepts, SX(self.v)
        if slopes.numel():
            response = response + casadi.reshape(slopes, len(own), model.n) @ self.v
        other[own.tolist()] = response
        f, g, h = follower.at(other, self._xi)
        low, high, _ = bounded_columns(model, follower)
        beyond = [
            casadi.DM(model.lower[low]) - _part(other, low),
            _part(other, high) - casadi.DM(model.upper[high]),
        ]
        breach = casadi.vertcat(g, *beyond)
        bound = f
        if slopes.numel():
            fading = casadi.sumsqr((breach > 0) * breach) + casadi.sumsqr(h)
            bound += casadi.dot(multipliers, casadi.vertcat(g, h)) + FADING * fading
        return follower.at(self.v, self._xi)[0] - bound - slack

    def parts(self) -> tuple[Bounded, Bounded, Expression]:
        """The variables, the rows, and the members of pairs."""
        model, count = self._model, len(self._least)
        variables = casadi.vertcat(self.v, *self._duals)
        lower, upper = np.append(model.lower, self._least), np.append(model.upper, np.full(count, np.inf))
        below, equal = (casadi.vertcat(SX(0, 1), *own) for own in (self._inequalities, self._equalities))
        least = np.append(np.full(below.numel(), -np.inf), np.zeros(equal.numel()))
        rows = Bounded(casadi.vertcat(below, equal), least, np.zeros(len(least)))
        return (
            Bounded(variables, lower, upper),
            rows,
            casadi.vertcat(SX(0, 1), *self._members[0], *self._members[1]),
        )

    def with_bound_pairs(self, built: NonlinearModel) -> NonlinearModel:
        more = Pairs.of(self.bound_pairs)
        return replace(built, pairs=Pairs(*(np.vstack(both) for both in zip(built.pairs, more, strict=True))))


def _part(v: Expression, columns: Ints) -> Expression:
    return v[columns.tolist()] if len(columns) else SX(0, 1)


def deterministic(model: BilevelModel, form: Form) -> NonlinearModel:
    """For a model of one scenario."""
    data: list[Sequence[Expression]] = [
        [SX(casadi.DM(own[0])) if own.size else SX(0, 1) for own in cut[1:]] for cut in form.cuts
    ]
    builder = _Builder(model, form, casadi.DM(model.data[0][0]), data)
    variables, rows, members = builder.parts()
    start = np.pad(model.start, (0, len(variables.lower) - model.n))
    return builder.with_bound_pairs(
        build_model(variables, SX.sym("xi", 0), builder.objective, rows, members, start)
    )


def decomposed(model: BilevelModel, form: Form) -> StochasticModel:
    """Its scenarios are yet to come from `block_data`."""
    xi, nx = model.symbols()[1], model.nx
    data: list[Sequence[Expression]] = [[SX.sym("cut", own.shape[1]) for own in cut[1:]] for cut in form.cuts]
    builder = _Builder(model, form, xi, data)
    variables, rows, members = builder.parts()
    count = len(variables.lower)
    every = casadi.vertcat(xi, *(own for cut in data for own in cut), SX.sym("start", count - nx))
    x, y = (
        Bounded(variables.column[own], *(end[own] for end in variables[1:]))
        for own in (slice(nx), slice(nx, None))
    )
    given = OneScenario(
        x, y, every, builder.objective, rows, members, np.pad(model.start, (0, count - model.n))
    )
    staging = staged(given, model.scenarios)[0]
    return replace(staging, second=builder.with_bound_pairs(staging.second), own_starts=count - nx)


def block_data(model: BilevelModel, form: Form, points: Floats) -> Table:
    """Each scenario's ξ, then the data of the cuts, then its start."""
    xi, probabilities = model.data
    values = np.hstack([xi, *(own for cut in form.cuts for own in cut[1:]), points[:, model.nx :]])
    return Table(np.ascontiguousarray(values.T), probabilities, getattr(model.scenarios, "names", ()))
