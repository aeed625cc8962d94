"""Solves a market, and reports it in the market's own terms."""

from dataclasses import replace

from scenarist.master.checkpoints.checkpointer import Keeper
from scenarist.master.lcp.outcomes import LcpOutcomes
from scenarist.master.markets.result import MarketResult
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Callback
from scenarist.problems.markets.accounts import Accounts
from scenarist.problems.markets.conditions import SPLITS
from scenarist.problems.markets.market import Market


def solve_market(market: Market, options: Options, callback: Callback | None, keeper: Keeper) -> MarketResult:
    from scenarist.master.lcp.solve import solve_lcp

    options = replace(options, samples=options.samples or market._samples)
    if market.game == "nash-stackelberg":
        from scenarist.master.markets.leaders import solve_leading_firms

        return solve_leading_firms(market, options, callback, keeper)
    accounts = Accounts.of(market._description, market._conditions.line_prices)
    found, means = solve_lcp(
        market._model, (market.x_names, market.z_names), options, callback, keeper, accounts
    )
    x = None if found.x is None else market._conditions.positions @ found.x
    tables = (
        {}
        if means is None
        else accounts.tables(market._description, means, None if market.split == "none" else x)
    )
    if isinstance(found._outcomes, LcpOutcomes):
        found = replace(found, _outcomes=replace(found._outcomes, objective=accounts.total_profit))
    message = f"{found.message} {SPLITS[market.split]}"
    return replace(MarketResult(**vars(found)), x=x, message=message, split=market.split, tables=tables)
