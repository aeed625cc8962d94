"""The strategic bidding problem as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.bidding.auction import ROUNDING, Auctions
from scenarist.problems.core.arrays import Floats, Sparse, refuse_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import names_of, parse, parse_fixed, shape_of
from scenarist.problems.uncertainty.distributions import index_probabilities
from scenarist.problems.uncertainty.random_data import combine, least_values, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios

UNBOUNDED = "so the firm could ask any price; give a price_cap"


@dataclass(frozen=True)
class BiddingModel:
    cost: Floats
    price_cap: float
    loadings: dict[str, Sparse]  # each turns (ξ, 1) into the argument of its name
    scenarios: Scenarios

    def auctions(self, scenarios: Scenarios, start: int = 0, stop: int | None = None) -> Auctions:
        xi, probabilities = scenarios.block(start, len(scenarios) if stop is None else stop)
        affine = np.vstack([xi, np.ones(len(probabilities))])
        data = {name: (loading @ affine).T for name, loading in self.loadings.items()}
        for name in ("capacity", "rival_capacity", "demand"):
            for k, i in np.argwhere(data[name] < 0)[:1]:
                place = name if name == "demand" else f"{name}[{i}]"
                raise InputError(f"{place} is negative in {scenarios.label(start + k)}: {data[name][k, i]:g}")
        demand, supply = data["demand"][:, 0], data["rival_capacity"].sum(axis=1)
        bids = np.minimum(data["rival_bids"], self.price_cap)
        last = np.full(len(demand), self.price_cap)
        if self.price_cap == np.inf:
            for k in np.flatnonzero(supply < demand * (1 - ROUNDING))[:1]:
                raise InputError(
                    f"the rivals cannot cover demand in {scenarios.label(start + k)}: they offer "
                    f"{supply[k]:g} of {demand[k]:g}, {UNBOUNDED}"
                )
            last = bids.max(axis=1)
        order = np.argsort(bids, axis=1)
        bids, sizes = (np.take_along_axis(own, order, 1) for own in (bids, data["rival_capacity"]))
        sizes = np.pad(sizes, ((0, 0), (0, 1)), constant_values=np.inf)
        return Auctions(
            self.cost, data["capacity"], np.column_stack([bids, last]), sizes, demand, probabilities
        )

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.cost, self.price_cap, self.loadings, self.scenarios)


class Bidding:
    """A firm bids a price for each of its units, from that unit's cost up to `price_cap`, so as to maximise
    its expected profit. Demand takes the cheapest offers, and all are paid the marginal bid.

    `cost` has an entry per unit of the firm, and `rival_bids` one per rival unit. `capacity`, `rival_bids`,
    `rival_capacity` and `demand` may be random, in any of the forms that `TwoStageQP` takes. Demand that is
    not met is priced at the cap.
    """

    def __init__(
        self,
        cost: Any,
        capacity: Any,
        rival_bids: Any,
        rival_capacity: Any,
        demand: Any,
        price_cap: float | None = None,
        probabilities: Any = None,
        *,
        unit_names: Sequence[str] | None = None,
    ) -> None:
        given = {"capacity": capacity, "rival_bids": rival_bids, "rival_capacity": rival_capacity}
        for name in (name for name, value in (given | {"demand": demand}).items() if value is None):
            raise InputError(f"{name}: is missing")
        costs, cap = np.atleast_1d(parse_fixed("cost", cost)), np.inf
        if costs.ndim != 1 or costs.size == 0:
            raise InputError(f"cost: expected a number for each of the firm's units, got shape {costs.shape}")
        if price_cap is not None and not np.array_equal(price_cap, np.inf):
            if (parsed := parse_fixed("price_cap", price_cap)).shape:
                raise InputError(f"price_cap: expected one number, got shape {parsed.shape}")
            cap = float(parsed)
        refuse_where("cost", costs > cap, "is above price_cap, so that unit has no bid; leave it out")
        rivals = (shape_of("rival_bids", rival_bids) or shape_of("rival_capacity", rival_capacity) or (1,))[
            -1
        ]
        if rivals == 0:
            raise InputError("rival_bids: expected at least one rival, whose capacity may be 0")
        if len(shape_of("demand", demand)) == 1 and np.asarray(demand).dtype != object:
            if probabilities is None:
                probabilities = index_probabilities(demand)
            demand = np.asarray(demand)[:, None]  # a value per scenario
        sizes = {"capacity": len(costs), "rival_bids": rivals, "rival_capacity": rivals, "demand": 1}
        given["demand"] = demand
        terms, scenarios = combine(
            {name: parse(name, given[name], (size,)) for name, size in sizes.items()}, probabilities, {}
        )
        loadings = {name: loading_of(terms[name], size, scenarios.width) for name, size in sizes.items()}
        self.numerical_model = BiddingModel(costs, cap, loadings, scenarios)
        self.x_names = names_of("unit", unit_names, len(costs))
        if len(scenarios.factors) <= 1 and scenarios.count:
            self.numerical_model.auctions(scenarios)
        elif cap == np.inf:
            self._check_cover()

    def _check_cover(self) -> None:
        """Over the whole of the laws, of which a sample may miss the worst."""
        loadings, scenarios = self.numerical_model.loadings, self.numerical_model.scenarios
        supply = sparse.csr_array(loadings["rival_capacity"].sum(axis=0)[None])
        spare = least_values(supply - (1 - ROUNDING) * loadings["demand"], scenarios)[0][0]
        if spare < 0:
            amount = "without limit" if spare == -np.inf else f"by {-spare:g}"
            raise InputError(
                f"the rivals cannot always cover demand: they may fall short {amount}, {UNBOUNDED}"
            )

    @property
    def scenario_count(self) -> int | None:
        """None when a law has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} units, {self.numerical_model.loadings['rival_bids'].shape[0]} rivals"
        return f"<Bidding: {sizes}, {self.scenario_count or '∞'} scenarios>"
