"""Test markets of any size."""

import itertools

from scenarist.problems.markets.market import Market


def network_market(samples: int, nodes: int = 3, capacity: float = 1.0) -> Market:
    """Return the market of Shanbhag (2005, section 5.4), with a firm at each node of a complete network.

    Demand has 20% noise, and the capacities of firms and lines have 30%.
    """
    demands = {j: {"intercept": {"normal": [40, 8]}, "slope": 10} for j in range(nodes)}
    firms = {
        i: {"node": i, "cost": 10 + i, "capacity": {"normal": [capacity, 0.3 * capacity]}}
        for i in range(nodes)
    }
    lines = [
        {"from": i, "to": j, "capacity": {"normal": [0.1, 0.03]}}
        for i, j in itertools.combinations(range(nodes), 2)
    ]
    return Market(demands, firms, lines, samples=samples)
