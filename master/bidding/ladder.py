"""The best bids by dynamic programming up the ladder of prices.

Raising a bid as far as the next rival's loses nothing, so the rungs are the rivals' bids. On the way up, the
state is the set of own units that have been offered. Each scenario pays once, at the offer that meets its
demand, and what it pays depends only on that set and that offer.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.core.arrays import Floats

Offered = frozenset[int]


class Plan(NamedTuple):
    profit: float
    bids: Floats


class _State(NamedTuple):
    """For one set of offered units."""

    left: Floats  # by step: the demand that they and the cheaper rivals leave
    room: Floats  # the same, with the allowance for rounding
    paid: Floats  # by step: the expected profit if that rival's bid is the price
    below: Floats  # by rung: the expected profit of the scenarios in which a rival below it sets the price


class Ladder:
    """A step is a scenario and a rival whose bid may be its price. It spans the rungs from just above the
    bid of the rival before up to that bid."""

    def __init__(self, auctions: Auctions) -> None:
        left = auctions.unmet(auctions.rival_capacity)
        room = left + auctions.slack
        after = np.pad(room[:, 1:], ((0, 0), (0, 1)), constant_values=-np.inf)
        steps = np.nonzero((room >= 0) & (after < auctions.capacity.sum(axis=1)[:, None]))
        before = np.pad(auctions.rival_bids[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
        self.cost, self._bid = auctions.cost, auctions.rival_bids[steps]
        self.rungs = np.unique(np.append(self._bid, self.cost))
        self._first, self._past = (
            self.rungs.searchsorted(own, "right") for own in (before[steps], self._bid)
        )
        self._left, self._room, self._after = left[steps], room[steps], after[steps]
        self._capacity, self._weight = auctions.capacity[steps[0]].T.copy(), auctions.probabilities[steps[0]]

    @property
    def size(self) -> int:
        return max(len(self.rungs), len(self._bid))

    def best(self, order: Sequence[int], free: Sequence[int], check: Callable[[], object]) -> Plan:
        """The best bids that keep the units of `order` in that order, with the `free` ones anywhere."""

        def following(offered: Offered) -> Iterator[int]:
            yield from [unit for unit in order if unit not in offered][:1]
            yield from (unit for unit in free if unit not in offered)

        # reached[A][k]: the most paid so far, if the last unit of A is offered at rung k.
        layer = {Offered(): np.zeros(len(self.rungs))}
        reached = dict(layer)
        for _ in self.cost:
            grown: dict[Offered, Floats] = {}
            for offered, values in layer.items():
                check()
                state = self._state(offered)
                waited = np.maximum.accumulate(values - state.below[:-1]) + state.below[:-1]
                for unit in following(offered):
                    own = waited + self._offer(state, unit)
                    grown[offered | {unit}] = np.maximum(grown.get(offered | {unit}, own), own)
            reached |= (layer := grown)
        return self._traced(reached)

    def _traced(self, reached: dict[Offered, Floats]) -> Plan:
        offered, bids = Offered(range(len(self.cost))), np.empty(len(self.cost))
        profit, rung = _best_wait(reached[offered], self._state(offered), len(self.rungs))
        while offered:
            ways = []
            for unit in (unit for unit in offered if offered - {unit} in reached):
                state = self._state(offered - {unit})
                value, earlier = _best_wait(reached[offered - {unit}], state, rung)
                ways.append((value + self._offer(state, unit)[rung], unit, earlier))
            _, unit, earlier = max(ways)
            bids[unit], offered, rung = self.rungs[rung], offered - {unit}, earlier
        return Plan(profit, bids)

    def _state(self, offered: Offered) -> _State:
        units = sorted(offered)
        capacity = self._capacity[units]
        supply = capacity.sum(axis=0)
        paid, room = self._weight * (self._bid * supply - self.cost[units] @ capacity), self._room - supply
        sets = np.flatnonzero((room >= 0) & (self._after - supply < 0))
        below = np.cumsum(np.bincount(self._past[sets], paid[sets], len(self.rungs) + 1), dtype=float)
        return _State(self._left - supply, room, paid, below)

    def _offer(self, state: _State, unit: int) -> Floats:
        """By rung: the expected profit of the scenarios in which this unit, offered there, sets the price.
        Within a step that is linear in the price."""
        sets = np.flatnonzero((state.room >= 0) & (state.room < self._capacity[unit]))
        weight, bid = self._weight[sets], self._bid[sets]
        slope = weight * self._left[sets]
        intercept = state.paid[sets] + weight * (bid - self.cost[unit]) * state.left[sets] - slope * bid
        edges = np.append(self._first[sets], self._past[sets])
        slopes, intercepts = (
            np.cumsum(np.bincount(edges, np.append(own, -own), len(self.rungs) + 1)[:-1])
            for own in (slope, intercept)
        )
        return np.where(self.rungs >= self.cost[unit], slopes * self.rungs + intercepts, -np.inf)


def _best_wait(values: Floats, state: _State, rung: int) -> tuple[float, int]:
    """The most paid on arriving at `rung`, and the rung of the last offer on that way."""
    gains = (values - state.below[:-1])[: rung + 1]
    return float(gains.max() + state.below[rung]), int(gains.argmax())
