"""The strategic bidding problem as users see it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scenarist.problems.bidding.model import BiddingModel
from scenarist.problems.core.arrays import Floats, refuse_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import checked_names, parse_fixed, parse_random, shape_of
from scenarist.problems.uncertainty.distributions import index_probabilities
from scenarist.problems.uncertainty.input_types import FixedData, RandomData
from scenarist.problems.uncertainty.random_data import combine_arguments, loading_of


class Bidding:
    """A firm's choice of a bid for each of its generating units, so as to maximise its expected profit.

    Demand takes the cheapest offers, and all are paid the marginal bid.

    cost, capacity: an entry for each of the firm's units. A unit bids at least its cost.
    rival_bids, rival_capacity: an entry for each of the rivals' units.
    demand: one number, or a list of one per scenario.
    price_cap: the highest bid, and the price if demand is not met. Without it, the rivals must always be able
        to cover demand.
    probabilities: of the scenarios, if some data have a scenario axis. By default they are equal.
    unit_names: label the firm's units in results.

    `capacity`, `rival_bids`, `rival_capacity` and `demand` may be random, in any of the forms that
    `TwoStageQP` takes.
    """

    def __init__(
        self,
        cost: FixedData,
        capacity: RandomData,
        rival_bids: RandomData,
        rival_capacity: RandomData,
        demand: RandomData,
        price_cap: float | None = None,
        probabilities: ArrayLike | None = None,
        *,
        unit_names: Sequence[str] | None = None,
    ) -> None:
        given = {
            "capacity": capacity,
            "rival_bids": rival_bids,
            "rival_capacity": rival_capacity,
            "demand": demand,
        }
        for name, value in given.items():
            if value is None:
                raise InputError(f"{name}: is missing")
        costs = _parse_costs(cost)
        cap = _parse_price_cap(price_cap)
        refuse_where("cost", costs > cap, "is above price_cap, so that unit has no bid; leave it out")
        rivals = _rival_count(rival_bids, rival_capacity)
        if _is_list_of_numbers(demand):
            given["demand"] = np.asarray(demand)[:, None]  # a row per scenario
            if probabilities is None:
                probabilities = index_probabilities(demand)

        sizes = {"capacity": len(costs), "rival_bids": rivals, "rival_capacity": rivals, "demand": 1}
        arguments = {name: parse_random(name, given[name], (size,)) for name, size in sizes.items()}
        terms, scenarios = combine_arguments(arguments, probabilities, {})
        loadings = {name: loading_of(terms[name], size, scenarios.width) for name, size in sizes.items()}
        self.numerical_model = BiddingModel(costs, cap, loadings, scenarios)
        self.x_names = checked_names("unit", unit_names, len(costs))

        is_one_table = len(scenarios.factors) <= 1 and scenarios.count
        if is_one_table:
            self.numerical_model.auctions(scenarios)  # which checks every scenario
        elif cap == np.inf:
            self.numerical_model.refuse_possible_shortage()

    @property
    def scenario_count(self) -> int | None:
        """The number of scenarios, or None if a distribution has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} units, {self.numerical_model.rival_count} rivals"
        return f"<Bidding: {sizes}, {self.scenario_count or '∞'} scenarios>"


def _parse_costs(cost: FixedData) -> Floats:
    costs = np.atleast_1d(parse_fixed("cost", cost))
    if costs.ndim != 1 or costs.size == 0:
        raise InputError(f"cost: expected a number for each of the firm's units, got shape {costs.shape}")
    return costs


def _parse_price_cap(price_cap: float | None) -> float:
    """Return the cap as a number, which is infinite if there is none."""
    if price_cap is None or np.array_equal(price_cap, np.inf):
        return np.inf
    parsed = parse_fixed("price_cap", price_cap)
    if parsed.shape:
        raise InputError(f"price_cap: expected one number, got shape {parsed.shape}")
    return float(parsed)


def _rival_count(rival_bids: RandomData, rival_capacity: RandomData) -> int:
    """Return the number of the rivals' units, from the first of these arguments that is not a scalar."""
    shape = shape_of("rival_bids", rival_bids) or shape_of("rival_capacity", rival_capacity)
    count = shape[-1] if shape else 1
    if count == 0:
        raise InputError("rival_bids: expected at least one rival, whose capacity may be 0")
    return count


def _is_list_of_numbers(demand: RandomData) -> bool:
    return len(shape_of("demand", demand)) == 1 and np.asarray(demand).dtype != object
