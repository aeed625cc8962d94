"""The solve of a market whose firms lead: each takes its forward positions, foreseeing the spot market."""

from dataclasses import replace

from scenarist.master.bilevel.solve import DEFAULT_SAMPLES
from scenarist.master.leaders.best_responses import BestResponses
from scenarist.master.leaders.solve import finite_entry, result_fields
from scenarist.master.markets.games import AllazVilaGame, ForwardCurveGame
from scenarist.master.markets.result import MarketResult
from scenarist.master.markets.solve import with_market_samples
from scenarist.master.markets.spot_market import SpotMarket
from scenarist.master.run.family import Run
from scenarist.master.run.objective_distribution import ObjectiveDistribution
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.scenario_choice import chosen_scenarios, sampled_if_needed
from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.tables.writing import Tables
from scenarist.problems.markets.conditions import PRICINGS
from scenarist.problems.markets.market import Market
from scenarist.workers.pool.opening import shared_pool


def solve_leading_firms(market: Market, run: Run) -> MarketResult:
    """Find an equilibrium of the forward market by best responses, and draw up its tables."""
    run = with_market_samples(market, run).with_default_tol(EXACT_TOL)
    model = market.numerical_model
    run = run.with_options(sampled_if_needed(model.scenarios, run.options, DEFAULT_SAMPLES))
    scenarios = chosen_scenarios(model.scenarios, run.options).listed()
    progress = run.progress(
        1.0, "leading firms", replace(model, scenarios=scenarios), market.pricing, market.start_positions
    )
    spot = SpotMarket(market, scenarios)

    def start() -> Floats:
        if market.start_positions is None:
            return spot.simultaneous_positions(progress)
        return market.start_positions

    game = ForwardCurveGame(spot) if market.pricing == "curve" else AllazVilaGame(spot)
    method = BestResponses(game, run.method.build(), start, progress)
    with shared_pool():
        stop = method.run()

    fields = result_fields(method, stop, progress, scenarios, market.x_names, market.z_names)
    fields["message"] += f" {PRICINGS[market.pricing]}"
    if method.profile:
        xi, probabilities = scenarios.block(0, len(scenarios))
        total_profits = spot.accounts.total_profit(xi, method.profile.y.T)
        fields["objective_distribution"] = ObjectiveDistribution.from_values(total_profits, probabilities)
        fields["tables"] = _tables(market, spot, method)
    return MarketResult(**fields, split=market.split)


def _tables(market: Market, spot: SpotMarket, method: BestResponses) -> Tables:
    """Return the market's tables at the last profile, with each firm's gains from deviating."""
    assert method.profile
    tables = spot.accounts.tables(
        market.market_data, spot.expected_accounts(method.profile.y), method.profile.x
    )
    for firm, row in enumerate(tables["firms"]):
        row["gain"] = finite_entry(method.gains, firm)
        row["gain_at_start"] = finite_entry(method.first_gains, firm)
    if market.pricing == "allaz-vila":
        for row in tables["nodes"]:
            row["forward_price"] = row["price"]
    return tables
