"""Three firms sell capacity in a Cournot market, and must later deliver on it.

Capacity fetches the price A − B × (all firms' capacity). A firm then finds only a random share of its plant
available, and buys in the shortfall s at a cost of ½ PENALTY s².

Run it with:  scenarist solve examples/cournot.py
"""

import cvxpy as cp

import scenarist as sc

A, B, PENALTY = 100.0, 0.5, 4.0
BUILDING_COSTS = [20.0, 26.0, 35.0]
AVAILABILITY = [
    sc.Discrete([1.0, 0.6], [0.8, 0.2]),
    sc.Discrete([1.0, 0.9, 0.5], [0.6, 0.3, 0.1]),
    sc.Discrete([1.0, 0.95], [0.5, 0.5]),
]


def firm(building_cost, availability):
    capacity = cp.Variable(nonneg=True, name="capacity")
    bought = cp.Variable(nonneg=True, name="bought")
    share = cp.Parameter(name="share")
    profit = (A - building_cost) * capacity - B * cp.square(capacity) - PENALTY / 2 * cp.square(bought)
    one_year = cp.Problem(cp.Maximize(profit), [share * capacity + bought >= capacity])
    return sc.from_cvxpy(one_year, first_stage=[capacity], scenarios={share: availability})


# Each rival's capacity lowers a firm's revenue by B × its own.
firms = [firm(*data) for data in zip(BUILDING_COSTS, AVAILABILITY, strict=True)]
problem = sc.NashGame(firms, coupling={(i, j): B for i in range(3) for j in range(3) if i != j})
