"""Solves a market, and reports it in the market's own terms."""

from dataclasses import dataclass, field, replace
from typing import Any

from scenarist.master.checkpoints.keeper import Keeper
from scenarist.master.options import Options
from scenarist.master.progress import Callback
from scenarist.master.result import Result
from scenarist.problems.markets.accounts import Accounts, Tables
from scenarist.problems.markets.conditions import SPLITS
from scenarist.problems.markets.market import Market


@dataclass(frozen=True)
class MarketResult(Result):
    """`x` holds the forward positions. `tables` has the lists of rows `nodes`, `firms`, `positions` and
    `lines`, of expected values; it is empty unless the market was solved."""

    split: str = "equal"
    tables: Tables = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"split": self.split, "tables": self.tables}


def solve_market(market: Market, options: Options, callback: Callback | None, keeper: Keeper) -> MarketResult:
    from scenarist.master.lcp.solve import solve_lcp

    accounts = Accounts.of(market._description, market._conditions.line_prices)
    options = replace(options, samples=options.samples or market._samples)
    found, means = solve_lcp(
        market._model, (market.x_names, market.z_names), options, callback, keeper, accounts
    )
    x = None if found.x is None else market._conditions.positions @ found.x
    tables = (
        {}
        if means is None
        else accounts.tables(market._description, means, None if market.split == "none" else x)
    )
    message = f"{found.message} {SPLITS[market.split]}"
    return replace(MarketResult(**vars(found)), x=x, message=message, split=market.split, tables=tables)
