"""Uniform-price auctions, one per scenario, cleared exactly by merit order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats

ROUNDING = 1e-11  # supply within this share of demand meets it exactly


class Clearing(NamedTuple):
    profit: Floats
    price: Floats
    output: Floats  # scenarios × own units


@dataclass(frozen=True)
class Auctions:
    """Each array but `cost` has a row per scenario. Rivals are sorted by bid, and the last has no limit:
    it stands for the price cap."""

    cost: Floats
    capacity: Floats
    rival_bids: Floats
    rival_capacity: Floats
    demand: Floats
    probabilities: Floats

    def clear(self, bids: Floats) -> Clearing:
        """Optimistic: at equal bids the firm's units go first, the cheapest of them first, and the price is
        the bid of the first unit with capacity to spare."""
        cheapest = np.argsort(self.cost, kind="stable")
        offers = np.hstack([np.broadcast_to(bids[cheapest], self.capacity.shape), self.rival_bids])
        order = np.argsort(offers, axis=1, kind="stable")
        sizes = np.take_along_axis(np.hstack([self.capacity[:, cheapest], self.rival_capacity]), order, 1)
        left, rows = self.unmet(sizes), np.arange(len(order))
        marginal = (left + self.slack >= 0).sum(axis=1) - 1
        price, accepted = offers[rows, order[rows, marginal]], np.empty_like(sizes)
        np.put_along_axis(accepted, order, np.clip(left, 0, sizes), 1)
        output = accepted[:, np.argsort(cheapest)]
        return Clearing(((price[:, None] - self.cost) * output).sum(axis=1), price, output)

    def profit(self, bids: Floats) -> float:
        return float(self.probabilities @ self.clear(bids).profit)

    def unmet(self, sizes: Floats) -> Floats:
        """The demand that is left on reaching each of these offers."""
        return self.demand[:, None] - np.cumsum(np.pad(sizes[:, :-1], ((0, 0), (1, 0))), axis=1)

    @property
    def slack(self) -> Floats:
        return ROUNDING * self.demand[:, None]

    def profit_with_foresight(self) -> float:
        """An upper bound: in each scenario, match the best rival's bid and serve what those before leave."""
        left = self.unmet(self.rival_capacity)
        profits = np.zeros_like(left)
        for unit in np.argsort(self.cost):
            output = np.clip(left, 0, self.capacity[:, [unit]])
            profits += np.maximum(self.rival_bids - self.cost[unit], 0) * output
            left = left - output
        return float(self.probabilities @ profits.max(axis=1))

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (
            self.cost,
            self.capacity,
            self.rival_bids,
            self.rival_capacity,
            self.demand,
            self.probabilities,
        )
