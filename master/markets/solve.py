"""The solve of a market whose firms move at once, which is a stochastic LCP."""

from dataclasses import replace

from scenarist.master.lcp.outcomes import LcpOutcomes
from scenarist.master.lcp.solve import solve_lcp
from scenarist.master.markets.result import MarketResult
from scenarist.master.run.family import Run
from scenarist.problems.markets.accounts import Accounts
from scenarist.problems.markets.conditions import SPLITS
from scenarist.problems.markets.market import Market


def with_market_samples(market: Market, run: Run) -> Run:
    """Return the run with the sample size that the market asks for, unless the user gave one."""
    return run.with_options(replace(run.options, samples=run.options.samples or market.default_samples))


def solve_market(market: Market, run: Run) -> MarketResult:
    """Find the equilibrium of a market whose firms move at once, and draw up its tables."""
    run = with_market_samples(market, run)
    conditions = market.equilibrium_conditions
    accounts = Accounts.of(market.market_data, conditions.line_prices)
    lcp_result, means = solve_lcp(market.numerical_model, (market.x_names, market.z_names), run, accounts)

    positions = None if lcp_result.x is None else conditions.positions @ lcp_result.x
    tables = {}
    if means is not None:
        tables = accounts.tables(market.market_data, means, None if market.split == "none" else positions)
    outcomes = lcp_result.outcomes
    if isinstance(outcomes, LcpOutcomes):
        outcomes = replace(outcomes, objective=accounts.total_profit)
    result = MarketResult(**lcp_result.common_fields())
    return replace(
        result,
        x=positions,
        message=f"{lcp_result.message} {SPLITS[market.split]}",
        split=market.split,
        tables=tables,
        outcomes=outcomes,
    )
