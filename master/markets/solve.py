"""Solves a market, and reports it in the market's own terms."""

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
    accounts = Accounts.of(market.market_description, market.equilibrium_conditions.line_prices)
    found, means = solve_lcp(market.numerical_model, (market.x_names, market.z_names), run, accounts)
    x = None if found.x is None else market.equilibrium_conditions.positions @ found.x
    tables = (
        {}
        if means is None
        else accounts.tables(market.market_description, means, None if market.split == "none" else x)
    )
    if isinstance(found.outcomes, LcpOutcomes):
        found = replace(found, outcomes=replace(found.outcomes, objective=accounts.total_profit))
    message = f"{found.message} {SPLITS[market.split]}"
    return replace(MarketResult(**vars(found)), x=x, message=message, split=market.split, tables=tables)
