"""The market's equilibrium conditions as a stochastic LCP (Shanbhag, 2005, section 5.3, corrected).

Firm i earns Σⱼ pⱼ (sᵢⱼ − fᵢⱼ) − wᵢⱼ sᵢⱼ − cᵢ gᵢ − ½ dᵢ gᵢ² in the spot market, where pⱼ = aⱼ − mⱼ Σᵢ sᵢⱼ and
gᵢ = Σⱼ sᵢⱼ. It takes the transmission charges w as given, so

    0 ≤ sᵢⱼ ⊥ mⱼ (sᵢⱼ − fᵢⱼ) − pⱼ + cᵢ + dᵢ gᵢ + wᵢⱼ + (the prices of its own limits) ≥ 0.

z holds the sales, then a price for each limit: of capacities, of sales, and of lines in each direction.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.arrays import Floats, Ints, Sparse
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.markets.description import ABSENT, Description

SPLITS = {
    "equal": "Each node's forward total is shared equally among the firms that can sell there.",
    "sales": "Each firm sells forward its own expected sales, plus an equal share of what is left.",
    "none": "There is no forward market.",
}


class Conditions(NamedTuple):
    model: LcpModel
    z_names: tuple[str, ...]
    positions: Sparse  # turns f into each pair's forward position
    line_prices: Sparse  # turns z into each line's congestion price, in the line's direction


def conditions(market: Description, split: str) -> Conditions:
    node, firm, pairs = market.pair_node, market.pair_firm, np.arange(len(market.pair_node))
    limits, rows, names = _limits(market)
    sellers = np.bincount(node, minlength=len(market.nodes))[node]
    # Under equal shares f is the total of each node that has a seller; otherwise it is the positions.
    owner = np.unique(node, return_inverse=True)[1] if split == "equal" else pairs
    shares = 1 / sellers if split == "equal" else np.ones(len(pairs))
    n, first = len(pairs) + len(rows), 0 if split == "none" else int(owner.max()) + 1
    builder, width = lcp_builder(n, first), market.scenarios.width

    def add(field: str, i: Any, j: Any, quantities: Ints, factors: Any = 1.0) -> None:
        i, j, factors = np.broadcast_arrays(i, j, factors)
        terms = market.loading[quantities].tocoo()
        builder.add(
            field,
            i[terms.row],
            j[terms.row],
            terms.data * factors[terms.row],
            np.where(terms.col == width, -1, terms.col),
        )

    own, rival = np.nonzero(node[:, None] == node)
    add("M", own, rival, market.slope[node[own]], 1.0 + (own == rival))
    sale, sibling = np.nonzero(firm[:, None] == firm)
    add("M", sale, sibling, market.quadratic_cost[firm[sale]])
    builder.add("M", limits.col, len(pairs) + limits.row, limits.data)
    builder.add("M", len(pairs) + limits.row, limits.col, -limits.data)
    add("q", pairs, 0, market.cost[firm])
    add("q", pairs, 0, market.intercept[node], -1.0)
    add("q", len(pairs) + np.arange(len(rows)), 0, rows)

    positions = sparse.csr_array((len(pairs), 0))
    if split != "none":
        # Risk neutrality, divided by the forward slope: total = (E[m Σs] + forward intercept − E[a]) / that.
        positions, part = (
            sparse.csr_array((shares, (pairs, owner))),
            1 / (sellers * market.forward_slope[node]),
        )
        add("N", pairs, owner, market.slope[node], -shares)
        add("W", owner[own], rival, market.slope[node[own]], part[own])
        add("b", owner, 0, market.intercept[node], -part)
        builder.add("b", owner, 0, part * market.forward_intercept[node])
        if split == "sales":
            builder.add("W", own, rival, (own == rival) - 1 / sellers[own])

    limited, free = np.flatnonzero(market.line_capacity != ABSENT), np.full(first, np.inf)
    index = np.tile(limited, 2), np.arange(n - 2 * len(limited), n)
    line_prices = sparse.csr_array((np.repeat([1.0, -1.0], len(limited)), index), (len(market.lines), n))
    model = LcpModel(builder.data(width), np.zeros(n, bool), np.eye(first), -free, free, market.scenarios)
    return Conditions(
        model, (*(f"sales[{pair}]" for pair in market.pair_names()), *names), positions, line_prices
    )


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
