"""Uniform-price auctions, one per scenario, cleared exactly by merit order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats

DEMAND_TOL = 1e-11  # supply within this share of demand meets it exactly


class Clearing(NamedTuple):
    """The outcome of the auctions, with an entry or a row per scenario."""

    profit: Floats  # the firm's
    price: Floats
    output: Floats  # a column for each of the firm's units


@dataclass(frozen=True)
class Auctions:
    """The data of some scenarios' auctions. Each array but `cost` has an entry or a row per scenario.

    The rivals are sorted by bid. The last of them has unlimited capacity, and stands for the price cap.
    """

    cost: Floats  # of each of the firm's units
    capacity: Floats  # of each of the firm's units
    rival_bids: Floats
    rival_capacity: Floats
    demand: Floats
    probabilities: Floats

    def clear(self, bids: Floats) -> Clearing:
        """Return each scenario's outcome if the firm makes these bids.

        Ties are optimistic. At equal bids the firm's units go first, the cheapest of them first, and the
        price is the bid of the first unit with capacity to spare.
        """
        by_cost = np.argsort(self.cost, kind="stable")
        all_bids = np.hstack([np.broadcast_to(bids[by_cost], self.capacity.shape), self.rival_bids])
        all_capacities = np.hstack([self.capacity[:, by_cost], self.rival_capacity])
        merit_order = np.argsort(all_bids, axis=1, kind="stable")
        capacities = np.take_along_axis(all_capacities, merit_order, axis=1)
        residual = self.residual_demand(capacities)

        marginal = (residual + self.demand_tolerance >= 0).sum(axis=1) - 1  # a place in the merit order
        scenarios = np.arange(len(merit_order))
        price = all_bids[scenarios, merit_order[scenarios, marginal]]

        accepted = np.empty_like(capacities)
        np.put_along_axis(accepted, merit_order, np.clip(residual, 0, capacities), axis=1)
        output = accepted[:, np.argsort(by_cost)]  # the firm's units, back in their given order
        profit = ((price[:, None] - self.cost) * output).sum(axis=1)
        return Clearing(profit, price, output)

    def expected_profit(self, bids: Floats) -> float:
        """Return the firm's expected profit from these bids."""
        return float(self.probabilities @ self.clear(bids).profit)

    def residual_demand(self, capacities: Floats) -> Floats:
        """Return the demand that is left on reaching each of a sequence of offers with these capacities."""
        supply_before = np.cumsum(np.pad(capacities[:, :-1], ((0, 0), (1, 0))), axis=1)
        return self.demand[:, None] - supply_before

    @property
    def demand_tolerance(self) -> Floats:
        """A column of the amounts by which supply may differ from each scenario's demand through rounding."""
        return DEMAND_TOL * self.demand[:, None]

    def wait_and_see_profit(self) -> float:
        """Return the expected profit if the firm knew the scenario before it bid, which is an upper bound.

        It would then match whichever rival's bid pays best, and serve the demand that cheaper rivals leave.
        """
        residual = self.residual_demand(self.rival_capacity)
        profits = np.zeros_like(residual)  # from matching each rival
        for unit in np.argsort(self.cost):
            output = np.clip(residual, 0, self.capacity[:, [unit]])
            profits += np.maximum(self.rival_bids - self.cost[unit], 0) * output
            residual = residual - output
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
