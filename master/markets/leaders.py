"""The market as a game of leaders: each firm takes its forward positions, foreseeing the spot market."""

import math
from dataclasses import replace

import numpy as np

from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.solve import SAMPLES
from scenarist.master.lcp.family import COMPLEMENTARITY
from scenarist.master.lcp.solve import solve_lcp
from scenarist.master.leaders.game import Position, Response
from scenarist.master.leaders.loop import BestResponses
from scenarist.master.leaders.shared import SharedFollowers, inner_run
from scenarist.master.leaders.solve import common_result, finite_entry
from scenarist.master.markets.result import MarketResult
from scenarist.master.markets.solve import with_market_samples
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.recipe import NEARBY
from scenarist.master.run.family import Run
from scenarist.master.run.objective_distribution import ObjectiveDistribution
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.problems.markets.accounts import Accounts
from scenarist.problems.markets.conditions import PRICINGS, conditions_given
from scenarist.problems.markets.leaders import leader_models
from scenarist.problems.markets.market import Market
from scenarist.problems.uncertainty.scenarios import Table
from scenarist.workers.pool.opening import one_pool

PRICED_PER_START = 3


class ForwardCurve:
    """A firm must keep the forward price at the expected spot price (Shanbhag, 2005, section 5.2).

    That leaves it one position, as `Market` checks, so its MPCC is a stochastic LCP.
    """

    def __init__(self, market: Market, scenarios: Table) -> None:
        self._market, self._scenarios = market, scenarios
        self._description = own = market.market_description
        self.columns = [np.flatnonzero(own.pair_firm == i) for i in range(len(own.firms))]
        self.names = [f"firm {name}" for name in own.firms]
        self.accounts = Accounts.of(own, market.equilibrium_conditions.line_prices)
        means = np.abs(own.loading @ np.append(own.scenarios.mean(), 1))
        price = means[own.intercept].max() or 1.0
        quantity = price / means[own.slope].max()
        self._price_unit = min(price, 1.0)
        self.x_units = np.full(len(own.pair_firm), min(quantity, 1.0))
        self.cost_units = np.full(len(own.firms), min(price * quantity, 1.0))

    def simultaneous(self, progress: Progress) -> Floats:
        found = self._solved(self._market.numerical_model, progress)
        return np.asarray(self._market.equilibrium_conditions.positions @ found.x)

    def means(self, z: Floats) -> Floats:
        xi, probabilities = self._scenarios.block(0, len(z))
        return self.accounts(xi, z.T) @ probabilities

    def spot(self, x: Floats, progress: Progress, firm: int | None = None) -> tuple[Position, Floats]:
        """And the expected prices. A `firm` moves to where its forward prices equal those."""
        moving, x = np.empty(0, int) if firm is None else self.columns[firm], x.copy()
        found = self._solved(conditions_given(self._description, x, moving), progress)
        x[moving], z = found.x, np.array([found.recourse(k) for k in range(len(self._scenarios))])
        _, prices, _, profits, *_ = self.accounts.parts(self.means(z))
        return Position(x, z, -profits), prices

    def at(self, x: Floats, near: Position | None, progress: Progress, firm: int | None = None) -> Position:
        (position, prices), own = self.spot(x, progress, firm), self._description
        forward = own.forward_intercept - own.forward_slope * (self.accounts.at_node @ position.x)
        apart = np.abs(forward - prices) > 0.1 * progress.tol * (self._price_unit + np.abs(prices))
        barred = self.accounts.of_firm @ apart[own.pair_node] > 0
        return position._replace(costs=np.where(barred, math.inf, position.costs))

    def response(self, leader: int, to: Position, widely: bool, progress: Progress) -> Response:
        if math.isfinite(to.costs[leader]):
            return Response(to)
        return Response(self.at(to.x, to, progress, leader))

    def _solved(self, model: LcpModel, progress: Progress) -> Result:
        options = replace(
            inner_run(progress, float(np.clip(1e-3 * progress.tol, 1e-10, 1e-8))).options,
            starts=None,
            time_limit=None if progress.options.time_limit is None else progress.seconds_left_or_stop(),
        )
        names = ("",) * len(model.B), self._market.z_names
        run = COMPLEMENTARITY.start(model, options)
        found = solve_lcp(replace(model, scenarios=self._scenarios), names, run)[0]
        if found.status in CUT_SHORT:
            raise Stop(found.status)
        if found.status != "solved":
            raise Stop("stalled", f"The spot market could not be solved. {found.message}")
        return found


class AllazVila(SharedFollowers):
    """Positions are priced by solving the spot market as an LCP, which also verifies each response."""

    def __init__(self, curve: ForwardCurve, market: Market, scenarios: Table) -> None:
        super().__init__(leader_models(market.market_description, scenarios), curve.columns, curve.names)
        self._curve = curve

    def at(self, x: Floats, near: Position | None, progress: Progress) -> Position:
        return self._curve.spot(x, progress)[0]

    def _elsewhere(self, solver: BilevelSolver, leader: int, to: Position, inner: Progress) -> list[Outcome]:
        """Pricing is cheap, so it picks the few starts that are worth a local solve.

        The first is always to take no position. That frees a firm which has bought so far forward that it
        sells nothing, and to which small moves make no difference.
        """
        own, starts, rng = (
            self.columns[leader],
            inner.options.starts or 1,
            np.random.default_rng(inner.options.seed),
        )
        size, tried = np.abs(to.y[:, : len(to.x)]).mean(axis=0).max() or 1.0, []  # of sales
        for number in range(max(PRICED_PER_START * (starts - 1), 1)):
            x, reach = to.x.copy(), size * 10 ** rng.uniform(-1, 0.7)
            x[own] = x[own] * (number % 2) + reach * rng.normal(size=len(own)) * bool(number)
            tried.append(self.at(x, to, inner))
        found = []
        for best in sorted(tried, key=lambda position: position.costs[leader])[: math.ceil(starts / 4)]:
            points = solver.model.spread(self._scaled(best))
            found += [
                solver.improved(points, Progress(inner.options, 1.0, inner.started), NEARBY),
                solver.outcome_at(points, Stop("stalled"), inner),
            ]
        return found

    def _reached(self, leader: int, flat: Floats, before: Position, progress: Progress) -> Position:
        """A position that makes no difference, as at a node where the firm sells nothing, stays as it was."""
        best, own = self.at(flat[: len(before.x)] * self.x_units, before, progress), self.columns[leader]
        bar = best.costs[leader] + 1e-12 * abs(best.costs[leader])
        for pair in own[~np.isclose(best.x[own], before.x[own], 1e-4, 0)]:
            other = self.at(np.where(np.arange(len(best.x)) == pair, before.x, best.x), before, progress)
            best = other if other.costs[leader] <= bar else best
        return best


def solve_leading_firms(market: Market, run: Run) -> MarketResult:
    """Find an equilibrium of a market whose firms lead in the forward market, and draw up its tables."""
    run = with_market_samples(market, run).with_default_tol(EXACT_TOL)
    model = market.numerical_model
    run = run.with_options(sampled_if_needed(model.scenarios, run.options, SAMPLES))
    scenarios = chosen_scenarios(model.scenarios, run.options).listed()
    progress = run.progress(
        1.0, "leading firms", replace(model, scenarios=scenarios), market.pricing, market.start_positions
    )
    curve = ForwardCurve(market, scenarios)
    game = curve if market.pricing == "curve" else AllazVila(curve, market, scenarios)
    loop = BestResponses(game, run.method.build(), progress)
    with one_pool():
        stop = loop.run(
            lambda: curve.simultaneous(progress) if market.start_positions is None else market.start_positions
        )
    found, tables = common_result(loop, stop, progress, scenarios, (market.x_names, market.z_names)), {}
    if loop.position:
        z, (xi, probabilities) = loop.position.y.T, scenarios.block(0, len(scenarios))
        found = replace(
            found,
            objective_distribution=ObjectiveDistribution.from_values(
                curve.accounts.total_profit(xi, z), probabilities
            ),
        )
        tables = curve.accounts.tables(
            market.market_description, curve.means(loop.position.y), loop.position.x
        )
        for i, row in enumerate(tables["firms"]):
            row |= {"gain": finite_entry(loop.gains, i), "gain_at_start": finite_entry(loop.first_gains, i)}
        for row in tables["nodes"] if market.pricing == "allaz-vila" else []:
            row["forward_price"] = row["price"]
    found = replace(found, message=f"{found.message} {PRICINGS[market.pricing]}")
    return MarketResult(**vars(replace(found, tables=tables)), split=market.split, cycle=tuple(loop.cycle))
