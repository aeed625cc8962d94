"""A firm with three plants bids into tomorrow's auction, unsure of demand, wind and its rivals' bids."""

from scipy import stats

import scenarist as sc

problem = sc.Bidding(
    unit_names=["hydro", "coal", "gas"],
    cost=[2, 25, 45],
    capacity=[stats.uniform(60, 40), sc.Discrete([150, 0], [0.95, 0.05]), 120],
    rival_bids=[0, stats.uniform(20, 15), stats.uniform(40, 25), stats.uniform(70, 50)],
    rival_capacity=[stats.beta(2, 4, scale=400), 300, 250, 200],
    demand=stats.triang(0.5, loc=500, scale=400),
    price_cap=150,
)
