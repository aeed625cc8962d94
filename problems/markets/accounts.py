"""Prices, flows and profits: in each scenario, and as tables of their expectations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.io.tables.writing import Tables
from scenarist.problems.markets.description import Description


@dataclass(frozen=True)
class Accounts:
    """Runs on the workers, so it holds arrays only."""

    intercept: Sparse  # each of these four acts on (ξ, 1)
    slope: Sparse
    cost: Sparse
    quadratic_cost: Sparse
    at_node: Floats  # nodes × pairs
    of_firm: Floats
    flows: Floats
    line_prices: Sparse

    @classmethod
    def of(cls, market: Description, line_prices: Sparse) -> "Accounts":
        a, m, c, d = (
            market.loading[rows]
            for rows in (market.intercept, market.slope, market.cost, market.quadratic_cost)
        )
        at_node, of_firm = market.incidence()
        return cls(a, m, c, d, at_node, of_firm, market.flows, line_prices)

    def __call__(self, xi: Floats, z: Floats) -> Floats:
        data, sales = np.vstack([xi, np.ones(xi.shape[1])]), z[: self.at_node.shape[1]]
        prices = self.intercept @ data - (self.slope @ data) * (self.at_node @ sales)
        generation, line_prices = self.of_firm @ sales, self.line_prices @ z
        charges = self.of_firm @ (sales * (self.flows.T @ line_prices))
        costs = generation * (self.cost @ data + 0.5 * (self.quadratic_cost @ data) * generation)
        profits = self.of_firm @ (sales * (self.at_node.T @ prices)) - charges - costs
        return np.vstack([sales, prices, charges, profits, line_prices, line_prices * (self.flows @ sales)])

    def parts(self, figures: Floats) -> list[Floats]:
        """Sales, prices, charges, profits, line prices and line revenues."""
        (nodes, pairs), firms = self.at_node.shape, len(self.of_firm)
        return np.split(figures, np.cumsum([pairs, nodes, firms, firms, len(self.flows)]))

    def total_profit(self, xi: Floats, z: Floats) -> Floats:
        return np.asarray(self.parts(self(xi, z))[3].sum(axis=0))

    def tables(self, market: Description, means: Floats, forwards: Floats | None) -> Tables:
        """Forward sales settle at the expected spot price, so they add nothing to expected profits."""
        sales, prices, charges, profits, line_prices, revenues = self.parts(means)
        nodes = {"node": market.nodes, "price": prices, "sales": self.at_node @ sales}
        firms = {
            "firm": market.firms,
            "generation": self.of_firm @ sales,
            "congestion_charges": charges,
            "profit": profits,
        }
        pairs = {
            "firm": [market.firms[i] for i in market.pair_firm],
            "node": [market.nodes[j] for j in market.pair_node],
            "sales": sales,
        }
        lines: dict[str, Any] = {
            "from": [start for start, _ in market.lines],
            "to": [end for _, end in market.lines],
        }
        lines |= {"flow": self.flows @ sales, "congestion_price": line_prices, "revenue": revenues}
        if forwards is not None:
            totals = self.at_node @ forwards
            nodes |= {
                "forward": totals,
                "forward_price": market.forward_intercept - market.forward_slope * totals,
            }
            firms["forward"], pairs["forward"] = self.of_firm @ forwards, forwards
        return {
            "nodes": _rows(nodes),
            "firms": _rows(firms),
            "positions": _rows(pairs),
            "lines": _rows(lines),
        }


def _rows(columns: dict[str, Any]) -> list[dict[str, str | float | None]]:
    listed = [own if isinstance(own, list) else (own + 0.0).tolist() for own in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*listed, strict=True)]
