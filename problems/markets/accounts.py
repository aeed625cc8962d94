"""A market's prices, flows and profits: in each scenario, and as tables of their expectations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Sparse, without_negative_zero
from scenarist.problems.io.tables.writing import Tables
from scenarist.problems.markets.data import MarketData

_Columns = dict[str, list[str] | Floats]  # of a table, by their headings


class AccountItems(NamedTuple):
    """The items of the accounts, in the order in which they are stacked."""

    sales: Floats  # of each pair of a firm and a node
    prices: Floats  # at each node
    congestion_charges: Floats  # that each firm pays
    profits: Floats  # of each firm, net of those
    line_prices: Floats
    line_revenues: Floats


@dataclass(frozen=True)
class Accounts:
    """Computes the accounts of spot-market solutions. It runs on the workers, so it holds arrays only."""

    intercept: Sparse  # each of these four turns (ξ, 1) into that quantity, by node or by firm
    slope: Sparse
    cost: Sparse
    quadratic_cost: Sparse
    node_incidence: Floats  # nodes × pairs
    firm_incidence: Floats  # firms × pairs
    flows: Floats  # lines × pairs, for a unit of sales
    line_prices: Sparse  # turns z into each line's congestion price

    @classmethod
    def of(cls, market: MarketData, line_prices: Sparse) -> "Accounts":
        """Take what the accounts need from a market's data."""
        return cls(
            intercept=market.loading[market.intercept],
            slope=market.loading[market.slope],
            cost=market.loading[market.cost],
            quadratic_cost=market.loading[market.quadratic_cost],
            node_incidence=market.node_incidence(),
            firm_incidence=market.firm_incidence(),
            flows=market.flows,
            line_prices=line_prices,
        )

    def __call__(self, xi: Floats, z: Floats) -> Floats:
        """Return the `AccountItems` stacked. Like ξ and z, the answer has a column for each scenario."""
        nodes, firms = self.node_incidence, self.firm_incidence
        data = np.vstack([xi, np.ones(xi.shape[1])])
        sales = z[: nodes.shape[1]]
        prices = self.intercept @ data - (self.slope @ data) * (nodes @ sales)
        generation = firms @ sales
        line_prices = self.line_prices @ z
        charges = firms @ (sales * (self.flows.T @ line_prices))
        costs = generation * (self.cost @ data + 0.5 * (self.quadratic_cost @ data) * generation)
        profits = firms @ (sales * (nodes.T @ prices)) - charges - costs
        line_revenues = line_prices * (self.flows @ sales)
        return np.vstack(AccountItems(sales, prices, charges, profits, line_prices, line_revenues))

    def unstack(self, stacked: Floats) -> AccountItems:
        """Split stacked accounts, or their expectation, into their items."""
        nodes, pairs = self.node_incidence.shape
        firms, lines = len(self.firm_incidence), len(self.flows)
        return AccountItems(*np.split(stacked, np.cumsum([pairs, nodes, firms, firms, lines])))

    def total_profit(self, xi: Floats, z: Floats) -> Floats:
        """Return the sum of the firms' profits in each scenario."""
        return np.asarray(self.unstack(self(xi, z)).profits.sum(axis=0))

    def tables(self, market: MarketData, means: Floats, positions: Floats | None) -> Tables:
        """Return a result's tables, from the expected accounts and the forward positions, if there are any.

        Forward sales settle at the expected spot price, so they add nothing to expected profits.
        """
        expected = self.unstack(means)
        nodes: _Columns = {
            "node": market.nodes,
            "price": expected.prices,
            "sales": self.node_incidence @ expected.sales,
        }
        firms: _Columns = {
            "firm": market.firms,
            "generation": self.firm_incidence @ expected.sales,
            "congestion_charges": expected.congestion_charges,
            "profit": expected.profits,
        }
        pairs: _Columns = {
            "firm": [market.firms[i] for i in market.pair_firm],
            "node": [market.nodes[j] for j in market.pair_node],
            "sales": expected.sales,
        }
        lines: _Columns = {
            "from": [start for start, _ in market.lines],
            "to": [end for _, end in market.lines],
            "flow": self.flows @ expected.sales,
            "congestion_price": expected.line_prices,
            "revenue": expected.line_revenues,
        }
        if positions is not None:
            node_totals = self.node_incidence @ positions
            nodes["forward"] = node_totals
            nodes["forward_price"] = market.forward_prices(node_totals)
            firms["forward"] = self.firm_incidence @ positions
            pairs["forward"] = positions
        return {
            "nodes": _rows(nodes),
            "firms": _rows(firms),
            "positions": _rows(pairs),
            "lines": _rows(lines),
        }


def _rows(columns: _Columns) -> list[dict[str, str | float | None]]:
    """Return a table as a list of rows, each of which holds plain values by their headings."""
    lists = [
        column if isinstance(column, list) else without_negative_zero(column).tolist()
        for column in columns.values()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
