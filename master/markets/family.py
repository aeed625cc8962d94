"""Declares electricity markets: a complementarity problem, or a game of leaders if the firms lead."""

from dataclasses import replace

from scenarist.master.lcp.family import COMPLEMENTARITY, EQUILIBRIUM_ADVICE
from scenarist.master.leaders.family import LEADERS
from scenarist.master.run.family import Family, lazy

MARKET = Family(
    noun="a market",
    problem_type="scenarist.problems.markets.market:Market",
    result_type="scenarist.master.markets.result:MarketResult",
    methods=COMPLEMENTARITY.methods,
    choose_method=COMPLEMENTARITY.choose_method,
    solver=lazy("scenarist.master.markets.solve:solve_market"),
    describe=lambda market: COMPLEMENTARITY.describe(market) | {"name": repr(market).strip("<>")},
    evaluation_advice=EQUILIBRIUM_ADVICE,
    applies_to=lambda market: market.game != "nash-stackelberg",
)
MARKET_WITH_LEADERS = replace(
    MARKET,
    noun=LEADERS.noun,
    methods=LEADERS.methods,
    choose_method=LEADERS.choose_method,
    solver=lazy("scenarist.master.markets.leading_firms:solve_leading_firms"),
    applies_to=lambda market: market.game == "nash-stackelberg",
)
