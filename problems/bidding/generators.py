"""Random bidding problems."""

import numpy as np

from scenarist.problems.bidding.problem import Bidding


def random_bidding(units: int = 5, rivals: int = 20, scenarios: int = 1000, seed: int = 0) -> Bidding:
    """The firm has a fifth of all capacity. Bids and capacities vary by 20%, and units fail at times."""
    rng = np.random.default_rng(seed)

    def varied(typical: np.ndarray, failures: float = 0.0) -> np.ndarray:
        shape = scenarios, len(typical)
        return np.asarray(typical * rng.uniform(0.8, 1.2, shape) * (rng.random(shape) >= failures))

    own, others = rng.uniform(10, 40, units) * rivals / units, rng.uniform(50, 150, rivals)
    return Bidding(
        cost=rng.uniform(5, 50, units),
        capacity=varied(own, 0.05),
        rival_bids=varied(10 + 110 * rng.random(rivals) ** 2),
        rival_capacity=varied(others, 0.05),
        demand=rng.uniform(0.5, 1.0, scenarios) * others.sum(),
        price_cap=200,
    )
