"""The best bids, by dynamic programming over increasing prices.

Raising a bid as far as the next rival's loses nothing, so the only prices to consider are the rivals' bids
and the units' costs. Going up through them, the state is the set of the firm's units that have been offered.
Each scenario adds its profit once, at the offer that meets its demand, and that profit depends only on the
set and on that offer.

A segment is one step of one scenario's rival supply curve: the prices from just above one rival's bid, up to
the next rival's. Only those segments are kept in which the scenario's price can lie.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.core.arrays import Floats, Ints

UnitSet = frozenset[int]
# For each set of units, and each price at which the last of them is offered: the greatest expected profit of
# the scenarios that have cleared by then.
ValueFunction = dict[UnitSet, Floats]


class BestBids(NamedTuple):
    """The solution of a dynamic program."""

    expected_profit: float
    bids: Floats


class _OfferedSupply(NamedTuple):
    """What follows from one set of offered units."""

    # By segment:
    residual: Floats  # the demand that those units and the cheaper rivals leave
    tolerant_residual: Floats  # the same, plus the allowance for rounding
    profit_at_rival_bid: Floats  # probability × those units' profit, if the segment's rival sets the price
    # By price, with one more entry for "above all":
    profit_below: Floats  # the expected profit of the scenarios in which a rival sets a lower price


class BidDynamicProgram:
    """Finds the best bids for some auctions, among those that put the firm's units in an allowed order."""

    def __init__(self, auctions: Auctions) -> None:
        residual = auctions.residual_demand(auctions.rival_capacity)
        tolerant_residual = residual + auctions.demand_tolerance
        residual_after = np.pad(tolerant_residual[:, 1:], ((0, 0), (0, 1)), constant_values=-np.inf)
        previous_bids = np.pad(auctions.rival_bids[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
        firm_capacity = auctions.capacity.sum(axis=1)[:, None]
        scenario, rival = np.nonzero((tolerant_residual >= 0) & (residual_after < firm_capacity))

        self._cost = auctions.cost
        # These have an entry for each segment.
        self._rival_bid = auctions.rival_bids[scenario, rival]
        self._residual = residual[scenario, rival]  # the demand that the cheaper rivals leave
        self._tolerant_residual = tolerant_residual[scenario, rival]
        self._residual_after = residual_after[scenario, rival]  # the same, after the segment's own rival
        self._probability = auctions.probabilities[scenario]
        self._capacity = auctions.capacity[scenario].T.copy()  # a row for each of the firm's units

        self._prices = np.unique(np.append(self._rival_bid, self._cost))
        # Each segment spans the prices start … stop − 1.
        self._start = self._prices.searchsorted(previous_bids[scenario, rival], "right")
        self._stop = self._prices.searchsorted(self._rival_bid, "right")

    @property
    def unit_count(self) -> int:
        """The number of the firm's units."""
        return len(self._cost)

    @property
    def size(self) -> int:
        """The length of the arrays that each set of units needs."""
        return max(len(self._prices), len(self._rival_bid))

    def solve(
        self, ordered_units: Sequence[int], free_units: Sequence[int], check_time: Callable[[], object]
    ) -> BestBids:
        """Return the best bids that keep some units in a given order, with the free ones anywhere among them.

        `check_time` is called often, and may raise an exception.
        """
        layer: ValueFunction = {UnitSet(): np.zeros(len(self._prices))}  # the sets of one size
        values = dict(layer)
        for _ in range(self.unit_count):
            next_layer: ValueFunction = {}
            for offered, profits in layer.items():
                check_time()
                supply = self._supply_of(offered)
                below = supply.profit_below[:-1]
                # The best profit on reaching each price, with the last offer at that price or a lower one.
                on_reaching = np.maximum.accumulate(profits - below) + below
                for unit in _next_units(offered, ordered_units, free_units):
                    larger = offered | {unit}
                    with_unit = on_reaching + self._profit_if_marginal(supply, unit)
                    next_layer[larger] = np.maximum(next_layer.get(larger, with_unit), with_unit)
            layer = next_layer
            values |= layer
        return self._backtrack(values)

    def _backtrack(self, values: ValueFunction) -> BestBids:
        """Return the bids that attain the optimum, found from the highest down."""
        offered = UnitSet(range(self.unit_count))
        above_all = len(self._prices)
        expected_profit, index = _best_on_reaching(above_all, values[offered], self._supply_of(offered))
        bids = np.empty(self.unit_count)
        while offered:
            choices = []  # for the unit that bids the price at `index`
            for unit in offered:
                others = offered - {unit}
                if others in values:
                    supply = self._supply_of(others)
                    profit, previous_index = _best_on_reaching(index, values[others], supply)
                    choices.append(
                        (profit + self._profit_if_marginal(supply, unit)[index], unit, previous_index)
                    )
            _, unit, previous_index = max(choices)
            bids[unit] = self._prices[index]
            offered -= {unit}
            index = previous_index
        return BestBids(expected_profit, bids)

    def _supply_of(self, offered: UnitSet) -> _OfferedSupply:
        """Return what these units leave of demand, and what they earn where a rival then sets the price."""
        units = sorted(offered)
        capacity = self._capacity[units]
        supply = capacity.sum(axis=0)
        profit = self._probability * (self._rival_bid * supply - self._cost[units] @ capacity)
        tolerant_residual = self._tolerant_residual - supply
        marginal = np.flatnonzero((tolerant_residual >= 0) & (self._residual_after - supply < 0))
        by_price = np.bincount(self._stop[marginal], profit[marginal], minlength=len(self._prices) + 1)
        return _OfferedSupply(
            residual=self._residual - supply,
            tolerant_residual=tolerant_residual,
            profit_at_rival_bid=profit,
            profit_below=np.cumsum(by_price, dtype=float),
        )

    def _profit_if_marginal(self, supply: _OfferedSupply, unit: int) -> Floats:
        """Return, for each bid of the next unit, the expected profit of the scenarios whose price it sets.

        Within a segment that profit is linear in the bid. It is −∞ for bids below the unit's cost.
        """
        residual = supply.tolerant_residual
        marginal = np.flatnonzero((residual >= 0) & (residual < self._capacity[unit]))
        probability = self._probability[marginal]
        rival_bid = self._rival_bid[marginal]
        unit_profit = probability * (rival_bid - self._cost[unit]) * supply.residual[marginal]
        slope = probability * self._residual[marginal]
        intercept = supply.profit_at_rival_bid[marginal] + unit_profit - slope * rival_bid
        ends = np.append(self._start[marginal], self._stop[marginal])
        profits = self._sum_by_price(ends, slope) * self._prices + self._sum_by_price(ends, intercept)
        return np.where(self._prices >= self._cost[unit], profits, -np.inf)

    def _sum_by_price(self, ends: Ints, terms: Floats) -> Floats:
        """Return for each price the sum of the terms of the segments that span it.

        `ends` holds all the segments' starts, and then all their stops.
        """
        changes = np.bincount(ends, np.append(terms, -terms), minlength=len(self._prices) + 1)
        return np.cumsum(changes[:-1])


def _next_units(offered: UnitSet, ordered_units: Sequence[int], free_units: Sequence[int]) -> list[int]:
    """Return the units that may be offered next: the first ordered one that is left, and the free ones."""
    ordered_left = [unit for unit in ordered_units if unit not in offered]
    return ordered_left[:1] + [unit for unit in free_units if unit not in offered]


def _best_on_reaching(index: int, profits: Floats, supply: _OfferedSupply) -> tuple[float, int]:
    """Return a set's best profit on reaching the price at `index`, and the index of its last bid for that."""
    gains = (profits - supply.profit_below[:-1])[: index + 1]
    return float(gains.max() + supply.profit_below[index]), int(gains.argmax())
