"""Single-level reformulations of a bilevel program, which replace each follower by its KKT conditions.

A follower that minimises f subject to g ≤ 0 and h = 0 has ∇f + ∇g'λ + ∇h'ν − α + β = 0, where α and β are the
multipliers of its lower and upper bounds. The variables of the reformulation are v and then each follower's
(λ, α, β, ν). Complementary slackness takes one of three forms:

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
from scenarist.problems.smpcc.model import OneScenario, StochasticModel, split_into_stages
from scenarist.problems.uncertainty.scenarios import ListedScenarios

CUT_RELAXATION = 1e3  # a cut is relaxed by this times the squared constraint violation of its response


class ValueFunctionCut(NamedTuple):
    """The constraint that a follower does no worse than by a known response ŷ.

    The response is ŷ = intercepts + slopes v, which to first order keeps its active constraints active. The
    cut is f ≤ f(ŷ) + λ'g(ŷ) + ν'h(ŷ) + slack, and is relaxed where ŷ is infeasible. Each array has a row for
    each scenario.
    """

    follower: int
    intercepts: Floats
    slopes: Floats  # a matrix stored by columns, or empty if the follower's feasible set is fixed
    multipliers: Floats  # λ and ν, or likewise empty
    slack: Floats

    @property
    def arrays(self) -> tuple[Floats, ...]:
        """The data that differ between scenarios."""
        return self.intercepts, self.slopes, self.multipliers, self.slack


class Reformulation(NamedTuple):
    """Which single-level problem to build."""

    name: str = "kkt"
    gap_weight: float = 0.0  # in the objective of "gap-penalty"
    cuts: tuple[ValueFunctionCut, ...] = ()


class FollowerColumns(NamedTuple):
    """A follower's variables that its bounds do not fix, as columns of v."""

    unfixed: Ints
    bounded_below: Ints  # those of them that have a multiplier α
    bounded_above: Ints  # those that have a multiplier β

    @classmethod
    def of(cls, model: BilevelModel, follower: Level) -> "FollowerColumns":
        """Sort a follower's variables by their bounds."""
        unfixed = follower.columns[(model.lower < model.upper)[follower.columns]]
        return cls(
            unfixed=unfixed,
            bounded_below=unfixed[np.isfinite(model.lower[unfixed])],
            bounded_above=unfixed[np.isfinite(model.upper[unfixed])],
        )


def deterministic_form(model: BilevelModel, reformulation: Reformulation) -> NonlinearModel:
    """Return the single-level problem of a model that has one scenario."""
    cut_data = [
        [SX(casadi.DM(array[0])) if array.size else SX(0, 1) for array in cut.arrays]
        for cut in reformulation.cuts
    ]
    xi, _ = model.scenario_data()
    builder = _Builder(model, reformulation, casadi.DM(xi[0]), cut_data)
    built = build_model(
        variables=builder.variables(),
        xi=SX.sym("xi", 0),
        objective=builder.objective,
        constraints=builder.constraints(),
        members=builder.pair_members(),
        start=builder.start(),
    )
    return builder.with_bound_pairs(built)


def stochastic_form(model: BilevelModel, reformulation: Reformulation) -> StochasticModel:
    """Return the single-level problem as a two-stage MPCC, whose first stage is x.

    The caller must replace its scenarios by `stochastic_form_scenarios`, which hold more than the model's ξ.
    """
    _, xi = model.symbols()
    cut_data = [[SX.sym("cut", array.shape[1]) for array in cut.arrays] for cut in reformulation.cuts]
    builder = _Builder(model, reformulation, xi, cut_data)
    variables = builder.variables()
    second_stage_size = len(variables.lower) - model.nx
    cut_symbols = [symbols for data in cut_data for symbols in data]

    def variables_in(span: slice) -> Bounded:
        return Bounded(variables.column[span], variables.lower[span], variables.upper[span])

    one_scenario = OneScenario(
        x=variables_in(slice(model.nx)),
        y=variables_in(slice(model.nx, None)),
        xi=casadi.vertcat(xi, *cut_symbols, SX.sym("start", second_stage_size)),
        objective=builder.objective,
        constraints=builder.constraints(),
        members=builder.pair_members(),
        start=builder.start(),
    )
    two_stage, _ = split_into_stages(one_scenario, model.scenarios)
    return replace(
        two_stage, second=builder.with_bound_pairs(two_stage.second), y_start_entries=second_stage_size
    )


def stochastic_form_scenarios(
    model: BilevelModel, reformulation: Reformulation, starts: Floats
) -> ListedScenarios:
    """Return the scenarios of `stochastic_form`. Each holds its ξ, the data of the cuts, and its start.

    `starts` has a row for each scenario, which holds v and then the multipliers.
    """
    xi, probabilities = model.scenario_data()
    cut_data = [array for cut in reformulation.cuts for array in cut.arrays]
    values = np.hstack([xi, *cut_data, starts[:, model.nx :]])
    return ListedScenarios(
        np.ascontiguousarray(values.T), probabilities, getattr(model.scenarios, "names", ())
    )


class _Builder:
    """Collects the variables, constraints and complementarity pairs of one scenario's single-level problem.

    `xi` and `cut_data` are numbers in a deterministic problem, and symbols in a stochastic one.
    """

    def __init__(
        self,
        model: BilevelModel,
        reformulation: Reformulation,
        xi: Expression,
        cut_data: Sequence[Sequence[Expression]],
    ) -> None:
        self._model = model
        self._reformulation = reformulation
        self._xi = xi
        self._v, _ = model.symbols()
        self.objective, inequalities, equalities = model.leader.expressions(self._v, xi)
        self._inequalities = [inequalities]
        self._equalities = [equalities]
        self._multipliers: list[Expression] = []
        self._multiplier_lower: list[float] = []
        self._pairs: list[tuple[Expression, Expression]] = []  # each is 0 ≤ G ⊥ H ≥ 0
        self._bound_pairs: list[tuple[int, float, int, float]] = []  # as `Pairs.of` takes them

        for follower in model.followers:
            self._add_follower(follower)
        if model.complementarity:
            self._pairs.append((self._v[model.nx :], model.complementarity(self._v, xi)))
        for cut, data in zip(reformulation.cuts, cut_data, strict=True):
            self._inequalities.append(self._cut_row(model.followers[cut.follower], *data))

    def variables(self) -> Bounded:
        """Return v and the multipliers, with their bounds."""
        return Bounded(
            casadi.vertcat(self._v, *self._multipliers),
            np.append(self._model.lower, self._multiplier_lower),
            np.append(self._model.upper, np.full(len(self._multiplier_lower), np.inf)),
        )

    def start(self) -> Floats:
        """Return the model's start, with zero multipliers."""
        return np.pad(self._model.start, (0, len(self._multiplier_lower)))

    def constraints(self) -> Bounded:
        """Return the inequalities and then the equalities, with their bounds."""
        inequalities = casadi.vertcat(SX(0, 1), *self._inequalities)
        equalities = casadi.vertcat(SX(0, 1), *self._equalities)
        lower = np.append(np.full(inequalities.numel(), -np.inf), np.zeros(equalities.numel()))
        return Bounded(casadi.vertcat(inequalities, equalities), lower, np.zeros(len(lower)))

    def pair_members(self) -> Expression:
        """Return G above H, for the pairs 0 ≤ G ⊥ H ≥ 0."""
        return casadi.vertcat(SX(0, 1), *(G for G, _ in self._pairs), *(H for _, H in self._pairs))

    def with_bound_pairs(self, built: NonlinearModel) -> NonlinearModel:
        """Return the model with the further pairs of each bound on y and its multiplier."""
        more = Pairs.of(self._bound_pairs)
        quantities = np.vstack([built.pairs.quantities, more.quantities])
        signs = np.vstack([built.pairs.signs, more.signs])
        return replace(built, pairs=Pairs(quantities, signs))

    def _add_follower(self, follower: Level) -> None:
        """Add a follower's multipliers, feasibility, stationarity and complementary slackness."""
        model = self._model
        f, g, h = follower.expressions(self._v, self._xi)
        columns = FollowerColumns.of(model, follower)
        g_multipliers = self._add_multipliers(g.numel(), lower=0.0)
        lagrangian = f + casadi.dot(g_multipliers, g)
        lagrangian -= self._add_bounds(columns.bounded_below, model.lower, sign=1.0)
        lagrangian -= self._add_bounds(columns.bounded_above, model.upper, sign=-1.0)
        lagrangian += casadi.dot(self._add_multipliers(h.numel(), lower=-np.inf), h)

        y = _entries(self._v, columns.unfixed)
        stationarity = casadi.gradient(lagrangian, y) if y.numel() else SX(0, 1)
        self._equalities += [h, stationarity]
        if self._reformulation.name == "kkt":
            self._pairs.append((g_multipliers, -g))
            return
        # Where an LP's Lagrangian is stationary it does not depend on y, and is the dual objective.
        gap = f - casadi.substitute(lagrangian, y, SX.zeros(y.numel()))
        self._inequalities.append(g)
        if self._reformulation.name == "strong-duality":
            self._inequalities.append(gap)
        self.objective += self._reformulation.gap_weight * gap

    def _add_multipliers(self, count: int, lower: float) -> Expression:
        """Add variables with this lower bound, and return their symbols."""
        symbols = SX.sym("dual", count)
        self._multipliers.append(symbols)
        self._multiplier_lower += [lower] * count
        return symbols

    def _add_bounds(self, columns: Ints, bounds: Floats, sign: float) -> Expression:
        """Add the multipliers of lower (sign 1) or upper (−1) bounds, and return Σ multiplier × slack."""
        first = self._model.n + len(self._multiplier_lower)
        multipliers = self._add_multipliers(len(columns), lower=0.0)
        if self._reformulation.name == "kkt":
            self._bound_pairs += [(first + i, 1.0, int(column), sign) for i, column in enumerate(columns)]
        return sign * casadi.dot(multipliers, _entries(self._v, columns) - casadi.DM(bounds[columns]))

    def _cut_row(
        self,
        follower: Level,
        intercepts: Expression,
        slopes: Expression,
        multipliers: Expression,
        slack: Expression,
    ) -> Expression:
        """Return a `ValueFunctionCut` as an expression that must be at most zero."""
        model = self._model
        response = intercepts
        if slopes.numel():
            response = response + casadi.reshape(slopes, len(follower.columns), model.n) @ self._v
        with_response = SX(self._v)
        with_response[follower.columns.tolist()] = response
        response_value, g, h = follower.expressions(with_response, self._xi)
        if slopes.numel():
            _, below, above = FollowerColumns.of(model, follower)
            excess = casadi.vertcat(
                g,
                casadi.DM(model.lower[below]) - _entries(with_response, below),
                _entries(with_response, above) - casadi.DM(model.upper[above]),
            )
            squared_violation = casadi.sumsqr((excess > 0) * excess) + casadi.sumsqr(h)
            lagrangian_terms = casadi.dot(multipliers, casadi.vertcat(g, h))
            response_value += lagrangian_terms + CUT_RELAXATION * squared_violation
        f, _, _ = follower.expressions(self._v, self._xi)
        return f - response_value - slack


def _entries(v: Expression, columns: Ints) -> Expression:
    """Return these entries of v as a column, even if there are none."""
    return v[columns.tolist()] if len(columns) else SX(0, 1)
