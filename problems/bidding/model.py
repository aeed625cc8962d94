"""The numerical form of a bidding problem, which gives the auctions of any scenarios."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scenarist.problems.bidding.auction import DEMAND_TOL, Auctions
from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.random_data import infima
from scenarist.problems.uncertainty.scenarios import Scenarios

NEEDS_PRICE_CAP = "so the firm could ask any price; give a price_cap"


@dataclass(frozen=True)
class BiddingModel:
    """The firm's costs, and the other data of the auction as affine functions of the random vector ξ."""

    cost: Floats
    price_cap: float  # infinite if there is none
    loadings: dict[str, Sparse]  # each turns (ξ, 1) into the argument of `Bidding` that has its name
    scenarios: Scenarios

    @property
    def rival_count(self) -> int:
        """The number of the rivals' units."""
        return self.loadings["rival_bids"].shape[0]

    def auctions(self, scenarios: Scenarios, start: int = 0, stop: int | None = None) -> Auctions:
        """Return the auctions of scenarios start … stop − 1, or raise an error if one has impossible data."""
        xi, probabilities = scenarios.block(start, len(scenarios) if stop is None else stop)
        xi_and_one = np.vstack([xi, np.ones(len(probabilities))])
        data = {name: (loading @ xi_and_one).T for name, loading in self.loadings.items()}
        for name in ("capacity", "rival_capacity", "demand"):
            _refuse_negative(name, data[name], scenarios, start)

        demand = data["demand"][:, 0]
        bids = np.minimum(data["rival_bids"], self.price_cap)
        if self.price_cap == np.inf:
            _refuse_shortage(data["rival_capacity"].sum(axis=1), demand, scenarios, start)
            shortage_price = bids.max(axis=1)
        else:
            shortage_price = np.full(len(demand), self.price_cap)

        order = np.argsort(bids, axis=1)
        sorted_bids = np.take_along_axis(bids, order, axis=1)
        sorted_capacities = np.take_along_axis(data["rival_capacity"], order, axis=1)
        return Auctions(
            cost=self.cost,
            capacity=data["capacity"],
            rival_bids=np.column_stack([sorted_bids, shortage_price]),
            rival_capacity=np.pad(sorted_capacities, ((0, 0), (0, 1)), constant_values=np.inf),
            demand=demand,
            probabilities=probabilities,
        )

    def refuse_possible_shortage(self) -> None:
        """Raise an error if the rivals fall short of demand in any outcome, however unlikely."""
        supply = sparse.csr_array(self.loadings["rival_capacity"].sum(axis=0)[None])
        surplus = supply - (1 - DEMAND_TOL) * self.loadings["demand"]
        least_surplus = infima(surplus, self.scenarios)[0][0]
        if least_surplus < 0:
            amount = "without limit" if least_surplus == -np.inf else f"by {-least_surplus:g}"
            raise InputError(
                f"the rivals cannot always cover demand: they may fall short {amount}, {NEEDS_PRICE_CAP}"
            )

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.cost, self.price_cap, self.loadings, self.scenarios)


def _refuse_negative(name: str, values: Floats, scenarios: Scenarios, start: int) -> None:
    """Raise an error that names the first negative value, given a row for each scenario from `start` on."""
    negative = np.argwhere(values < 0)
    if len(negative):
        k, unit = negative[0]
        place = name if name == "demand" else f"{name}[{unit}]"
        raise InputError(f"{place} is negative in {scenarios.label(start + k)}: {values[k, unit]:g}")


def _refuse_shortage(supply: Floats, demand: Floats, scenarios: Scenarios, start: int) -> None:
    """Raise an error that names the first scenario from `start` on in which the rivals' supply is too low."""
    short = np.flatnonzero(supply < demand * (1 - DEMAND_TOL))
    if len(short):
        k = short[0]
        raise InputError(
            f"the rivals cannot cover demand in {scenarios.label(start + k)}: they offer "
            f"{supply[k]:g} of {demand[k]:g}, {NEEDS_PRICE_CAP}"
        )
