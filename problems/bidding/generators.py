"""Random bidding problems."""

import numpy as np

from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.core.arrays import Floats

OUTAGE_PROBABILITY = 0.05  # of each unit, in each scenario


def random_bidding(units: int = 5, rivals: int = 20, scenarios: int = 1000, seed: int = 0) -> Bidding:
    """Return a problem in which the firm has about a fifth of all capacity.

    The rivals' bids and all capacities vary by 20% between scenarios, and units fail at times.
    """
    rng = np.random.default_rng(seed)

    def varied(typical: Floats, outage_probability: float = 0.0) -> Floats:
        """Return a row for each scenario, with values around the typical ones, or zero in an outage."""
        shape = (scenarios, len(typical))
        values = typical * rng.uniform(0.8, 1.2, shape)
        return np.where(rng.random(shape) >= outage_probability, values, 0.0)

    # The firm's mean total is 25 × rivals, and that of the rivals is 100 × rivals.
    firm_capacity = rng.uniform(10, 40, units) * rivals / units
    rival_capacity = rng.uniform(50, 150, rivals)
    return Bidding(
        cost=rng.uniform(5, 50, units),
        capacity=varied(firm_capacity, OUTAGE_PROBABILITY),
        rival_bids=varied(10 + 110 * rng.random(rivals) ** 2),
        rival_capacity=varied(rival_capacity, OUTAGE_PROBABILITY),
        demand=rng.uniform(0.5, 1.0, scenarios) * rival_capacity.sum(),
        price_cap=200,
    )
