"""Test markets."""

import itertools

from scenarist.problems.markets.market import Market


def network_market(samples: int, nodes: int = 3, capacity: float = 1.0) -> Market:
    """The complete network of Shanbhag (2005, section 5.4), with 20% noise in demand, 30% in capacity."""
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
