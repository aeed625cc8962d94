"""The market's equilibrium conditions as a stochastic LCP (Shanbhag, 2005, section 5.3, corrected).

Firm i earns Σⱼ pⱼ (sᵢⱼ − fᵢⱼ) − wᵢⱼ sᵢⱼ − cᵢ gᵢ − ½ dᵢ gᵢ² in the spot market, where pⱼ = aⱼ − mⱼ Σᵢ sᵢⱼ and
gᵢ = Σⱼ sᵢⱼ. It takes the transmission charges w as given, so

    0 ≤ sᵢⱼ ⊥ mⱼ (sᵢⱼ − fᵢⱼ) − pⱼ + cᵢ + dᵢ gᵢ + wᵢⱼ + (the prices of its own limits) ≥ 0.

z holds the sales, then a price for each limit: of capacities, of sales, and of lines in each direction.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.markets.description import ABSENT, Description

SPLITS = {
    "equal": "Each node's forward total is shared equally among the firms that can sell there.",
    "sales": "Each firm sells forward its own expected sales, plus an equal share of what is left.",
    "none": "There is no forward market.",
}
PRICINGS = {
    "curve": "Firms lead, and keep each node's forward curve at its expected spot price.",
    "allaz-vila": "Firms lead, and sell forward at the expected spot price.",
}


class Conditions(NamedTuple):
    model: LcpModel
    z_names: tuple[str, ...]
    positions: Sparse  # turns f into each pair's forward position
    line_prices: Sparse  # turns z into each line's congestion price, in the line's direction


def conditions(market: Description, split: str) -> Conditions:
    node, pairs = market.pair_node, np.arange(len(market.pair_node))
    sellers = np.bincount(node, minlength=len(market.nodes))[node]
    # Under equal shares f is the total of each node that has a seller; otherwise it is the positions.
    owner = np.unique(node, return_inverse=True)[1] if split == "equal" else pairs
    shares = 1 / sellers if split == "equal" else np.ones(len(pairs))
    spot = _Spot(market, 0 if split == "none" else int(owner.max()) + 1)

    positions = sparse.csr_array((len(pairs), 0))
    if split != "none":
        positions = sparse.csr_array((shares, (pairs, owner)))
        spot.add("N", pairs, owner, market.slope[node], -shares)
        spot.add_risk_neutrality(pairs, owner, sellers)
        if split == "sales":
            own, rival = np.nonzero(node[:, None] == node)
            spot.builder.add("W", own, rival, (own == rival) - 1 / sellers[own])

    limited, n = np.flatnonzero(market.line_capacity != ABSENT), len(spot.names)
    index = np.tile(limited, 2), np.arange(n - 2 * len(limited), n)
    line_prices = sparse.csr_array((np.repeat([1.0, -1.0], len(limited)), index), (len(market.lines), n))
    return Conditions(spot.model(), spot.names, positions, line_prices)


def conditions_given(market: Description, positions: Floats, moving: Ints) -> LcpModel:
    """With the positions fixed, but for the `moving` pairs', which are f and lie at different nodes."""
    node, places, held = market.pair_node, np.arange(len(moving)), positions.copy()
    spot, held[moving] = _Spot(market, len(moving)), 0.0
    spot.add("q", np.arange(len(node)), 0, market.slope[node], -held)
    spot.add("N", moving, places, market.slope[node[moving]], -1.0)
    spot.add_risk_neutrality(moving, places, np.ones(len(moving)))
    spot.builder.add("b", places, 0, -np.bincount(node, held)[node[moving]])
    return spot.model()


class _Spot:
    """The spot market's conditions, to which those of the forward market are added."""

    def __init__(self, market: Description, first: int) -> None:
        node, firm, pairs = market.pair_node, market.pair_firm, np.arange(len(market.pair_node))
        limits, rows, names = _limits(market)
        self.names = (*(f"sales[{pair}]" for pair in market.pair_names()), *names)
        self._market, self._first, self.builder = market, first, lcp_builder(len(self.names), first)
        own, rival = np.nonzero(node[:, None] == node)
        self.add("M", own, rival, market.slope[node[own]], 1.0 + (own == rival))
        sale, sibling = np.nonzero(firm[:, None] == firm)
        self.add("M", sale, sibling, market.quadratic_cost[firm[sale]])
        self.builder.add("M", limits.col, len(pairs) + limits.row, limits.data)
        self.builder.add("M", len(pairs) + limits.row, limits.col, -limits.data)
        self.add("q", pairs, 0, market.cost[firm])
        self.add("q", pairs, 0, market.intercept[node], -1.0)
        self.add("q", len(pairs) + np.arange(len(rows)), 0, rows)

    def add(self, field: str, i: Any, j: Any, quantities: Ints, factors: Any = 1.0) -> None:
        i, j, factors = np.broadcast_arrays(i, j, factors)
        terms = self._market.loading[quantities].tocoo()
        coordinates = np.where(terms.col == self._market.scenarios.width, -1, terms.col)
        self.builder.add(field, i[terms.row], j[terms.row], terms.data * factors[terms.row], coordinates)

    def add_risk_neutrality(self, pairs: Ints, rows: Ints, sharers: Floats | Ints) -> None:
        """Pairs share its node's total, (E[m Σs] + forward intercept − E[a]) / forward slope."""
        market = self._market
        node = market.pair_node[pairs]
        part, (own, rival) = (
            1 / (sharers * market.forward_slope[node]),
            np.nonzero(node[:, None] == market.pair_node),
        )
        self.add("W", rows[own], rival, market.slope[node[own]], part[own])
        self.add("b", rows, 0, market.intercept[node], -part)
        self.builder.add("b", rows, 0, part * market.forward_intercept[node])

    def model(self) -> LcpModel:
        scenarios, free = self._market.scenarios, np.full(self._first, np.inf)
        data, signed = self.builder.data(scenarios.width), np.zeros(len(self.names), bool)
        return LcpModel(data, signed, np.eye(self._first), -free, free, scenarios)


def _limits(market: Description) -> tuple[Sparse, Ints, list[str]]:
    """limits @ sales ≤ the quantities in these rows, and the names of their prices."""
    plants: Floats = 1.0 * (np.arange(len(market.firms))[:, None] == market.pair_firm)
    matrix = sparse.vstack(
        [
            sparse.csr_array(plants),
            sparse.eye_array(len(market.pair_firm)),
            sparse.csr_array(market.flows),
            sparse.csr_array(-market.flows),
        ],
        format="csr",
    )
    rows = np.concatenate([market.capacity, market.sales_limit, market.line_capacity, market.line_capacity])
    names = [f"capacity_price[{firm}]" for firm in market.firms]
    names += [f"limit_price[{pair}]" for pair in market.pair_names()]
    names += [
        f"line_price[{k}:{','.join(ends[::step])}]" for step in (1, -1) for k, ends in enumerate(market.lines)
    ]
    given = np.flatnonzero(rows != ABSENT)
    return matrix[given].tocoo(), rows[given], [names[k] for k in given]
