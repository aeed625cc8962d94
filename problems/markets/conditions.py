"""The market's equilibrium conditions as a stochastic LCP (Shanbhag, 2005, section 5.3, corrected).

Firm i sells sᵢⱼ at node j, of which it has sold fᵢⱼ forward. In the spot market it earns
Σⱼ pⱼ (sᵢⱼ − fᵢⱼ) − wᵢⱼ sᵢⱼ − cᵢ gᵢ − ½ dᵢ gᵢ², where pⱼ = aⱼ − mⱼ Σᵢ sᵢⱼ is the price and gᵢ = Σⱼ sᵢⱼ its
generation. It takes the transmission charges w as given, so

    0 ≤ sᵢⱼ ⊥ mⱼ (sᵢⱼ − fᵢⱼ) − pⱼ + cᵢ + dᵢ gᵢ + wᵢⱼ + (the prices of its own limits) ≥ 0.

These are written as 0 ≤ z ⊥ Mz + Nf + q ≥ 0. z holds the sales, and then a price for each limit: of
capacities, of sales, and of lines in each direction. The first stage is f = E[Wz + b], which says that each
forward price equals the expected spot price. A "pair" is a firm and a node at which it can sell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.markets.data import MarketData
from scenarist.problems.markets.quantities import ABSENT

# The values of `split` and of `pricing`, each with the sentence that it adds to a result's message.
SPLITS = {
    "equal": "Each node's forward total is shared equally among the firms that can sell there.",
    "sales": "Each firm sells forward its own expected sales, plus an equal share of what is left.",
    "none": "There is no forward market.",
}
PRICINGS = {
    "curve": "Firms lead, and keep each node's forward curve at its expected spot price.",
    "allaz-vila": "Firms lead, and sell forward at the expected spot price.",
}


class MarketConditions(NamedTuple):
    """A market's LCP, and the matrices that read its solution in the market's terms."""

    model: LcpModel
    z_names: tuple[str, ...]
    positions: Sparse  # turns f into each pair's forward position
    line_prices: Sparse  # turns z into each line's congestion price, in the line's direction


def equilibrium_conditions(market: MarketData, split: str) -> MarketConditions:
    """Return the conditions of the spot and forward markets together, under one of the SPLITS."""
    node = market.pair_node
    pairs = np.arange(len(node))
    if split == "none":
        return _ConditionsBuilder(market, 0).conditions(positions=sparse.csr_array((len(pairs), 0)))

    sellers = np.bincount(node, minlength=len(market.nodes))[node]  # at each pair's node
    if split == "equal":  # f holds the total of each node that has a seller
        f_index = np.unique(node, return_inverse=True)[1]
        shares = 1 / sellers
    else:  # f holds the positions themselves
        f_index = pairs
        shares = np.ones(len(pairs))
    builder = _ConditionsBuilder(market, int(f_index.max()) + 1)
    builder.add_random("N", pairs, f_index, market.slope[node], -shares)
    builder.add_risk_neutrality(pairs, f_index, sellers)
    if split == "sales":  # each position gains the firm's expected sales, less the mean of those at its node
        seller, other = _matches(node, node)
        builder.add_fixed("W", seller, other, (seller == other) - 1 / sellers[seller])
    return builder.conditions(positions=sparse.csr_array((shares, (pairs, f_index))))


def conditions_at_positions(market: MarketData, positions: Floats, moving: Ints) -> LcpModel:
    """Return the conditions with the forward positions fixed, except those of the `moving` pairs.

    Those must lie at different nodes. They make up f, and bring the forward price to the expected spot price.
    """
    node = market.pair_node
    f_index = np.arange(len(moving))
    fixed = positions.copy()
    fixed[moving] = 0.0
    builder = _ConditionsBuilder(market, len(moving))
    builder.add_random("q", np.arange(len(node)), 0, market.slope[node], -fixed)
    builder.add_random("N", moving, f_index, market.slope[node[moving]], -1.0)
    builder.add_risk_neutrality(moving, f_index, np.ones(len(moving)))
    builder.add_fixed("b", f_index, 0, -np.bincount(node, fixed)[node[moving]])
    return builder.model()


class _ConditionsBuilder:
    """Collects the entries of M, N, q, W and b. It begins with those of the spot market alone."""

    def __init__(self, market: MarketData, f_size: int) -> None:
        limits = _limits(market)
        self._market = market
        self._f_size = f_size
        self._z_names = (*(f"sales[{pair}]" for pair in market.pair_names()), *limits.price_names)
        self._entries = lcp_builder(len(self._z_names), f_size)

        node, firm = market.pair_node, market.pair_firm
        pairs = np.arange(len(node))
        # Marginal revenue falls with all the sales at a node, and twice as fast with the seller's own.
        seller, other = _matches(node, node)
        self.add_random("M", seller, other, market.slope[node[seller]], 1.0 + (seller == other))
        # Marginal cost rises with all the sales of a firm.
        seller, other = _matches(firm, firm)
        self.add_random("M", seller, other, market.quadratic_cost[firm[seller]])
        # A limit's price is charged on the sales that use it, and is complementary to its slack.
        price_index = len(pairs) + limits.matrix.row
        self.add_fixed("M", limits.matrix.col, price_index, limits.matrix.data)
        self.add_fixed("M", price_index, limits.matrix.col, -limits.matrix.data)
        self.add_random("q", pairs, 0, market.cost[firm])
        self.add_random("q", pairs, 0, market.intercept[node], -1.0)
        self.add_random("q", len(pairs) + np.arange(len(limits.quantities)), 0, limits.quantities)

    def add_fixed(self, array: str, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Add numbers to entries of the array with this name."""
        self._entries.add(array, rows, columns, values)

    def add_random(
        self, array: str, rows: ArrayLike, columns: ArrayLike, quantities: Ints, factors: ArrayLike = 1.0
    ) -> None:
        """Add to each entry one of the market's quantities, which may be random, times a factor."""
        i, j, weights = np.broadcast_arrays(rows, columns, factors)
        terms = self._market.loading[quantities].tocoo()
        is_constant = terms.col == self._market.scenarios.width
        coordinates = np.where(is_constant, -1, terms.col)
        self._entries.add(array, i[terms.row], j[terms.row], terms.data * weights[terms.row], coordinates)

    def add_risk_neutrality(self, pairs: Ints, f_index: Ints, sharers: Floats | Ints) -> None:
        """Add to each pair's entry of f its share of its node's forward total, among so many `sharers`.

        The forward price is the expected spot price at the total
        (E[m Σs] + forward intercept − E[a]) / forward slope.
        """
        market = self._market
        node = market.pair_node[pairs]
        factors = 1 / (sharers * market.forward_slope[node])
        sharer, seller = _matches(node, market.pair_node)
        self.add_random("W", f_index[sharer], seller, market.slope[node[sharer]], factors[sharer])
        self.add_random("b", f_index, 0, market.intercept[node], -factors)
        self.add_fixed("b", f_index, 0, factors * market.forward_intercept[node])

    def model(self) -> LcpModel:
        """Return the LCP, in which all of z is nonnegative and f is free."""
        scenarios = self._market.scenarios
        return LcpModel(
            data=self._entries.data(scenarios.width),
            free=np.zeros(len(self._z_names), bool),
            B=np.eye(self._f_size),
            lower=np.full(self._f_size, -np.inf),
            upper=np.full(self._f_size, np.inf),
            scenarios=scenarios,
        )

    def conditions(self, positions: Sparse) -> MarketConditions:
        """Return the LCP with the matrices that read its solution."""
        # z ends with the prices of the limited lines in their own direction, and then in the opposite one.
        n = len(self._z_names)
        limited = np.flatnonzero(self._market.line_capacity != ABSENT)
        places = np.tile(limited, 2), np.arange(n - 2 * len(limited), n)
        signs = np.repeat([1.0, -1.0], len(limited))
        line_prices = sparse.csr_array((signs, places), (len(self._market.lines), n))
        return MarketConditions(self.model(), self._z_names, positions, line_prices)


class _Limits(NamedTuple):
    """The constraints matrix @ sales ≤ quantities, of capacities, of sales, and of lines each way."""

    matrix: Sparse  # in coordinate form
    quantities: Ints  # rows of the market's loading
    price_names: list[str]


def _limits(market: MarketData) -> _Limits:
    """Return the limits that the market's description gives."""
    matrix = sparse.vstack(
        [
            sparse.csr_array(market.firm_incidence()),
            sparse.eye_array(len(market.pair_firm)),
            sparse.csr_array(market.flows),
            sparse.csr_array(-market.flows),
        ],
        format="csr",
    )
    quantities = np.concatenate(
        [market.capacity, market.sales_limit, market.line_capacity, market.line_capacity]
    )
    names = [f"capacity_price[{firm}]" for firm in market.firms]
    names += [f"limit_price[{pair}]" for pair in market.pair_names()]
    names += [f"line_price[{k}:{start},{end}]" for k, (start, end) in enumerate(market.lines)]
    names += [f"line_price[{k}:{end},{start}]" for k, (start, end) in enumerate(market.lines)]
    given = np.flatnonzero(quantities != ABSENT)
    return _Limits(matrix[given].tocoo(), quantities[given], [names[k] for k in given])


def _matches(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Return the arrays of all i and j for which left[i] equals right[j]."""
    i, j = np.nonzero(left[:, None] == right)
    return i, j
