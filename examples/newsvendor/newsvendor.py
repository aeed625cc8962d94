"""A bakery decides what to bake before it knows the day's demand and the price of cakes.

Run it with:  scenarist solve examples/newsvendor/newsvendor.py --outcomes days.csv
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import scenarist as sc

# Bread, croissants and cakes.
cost = np.array([1.2, 0.5, 6.0])
salvage = np.array([0.4, 0.1, 1.0])
oven_minutes = np.array([0.9, 0.3, 6.0])

baked = cp.Variable(3, nonneg=True, name="baked")
sold = cp.Variable(3, nonneg=True, name="sold")
demand = cp.Parameter(3, nonneg=True, name="demand")
cake_price = cp.Parameter(name="cake price")

price = cp.hstack([3.5, 1.6, cake_price])
one_day = cp.Problem(
    cp.Maximize(price @ sold + salvage @ (baked - sold) - cost @ baked),
    [oven_minutes @ baked <= 330, sold <= baked, sold <= demand],
)

# The file's columns are named for the parameters. Its figures are made up.
problem = sc.from_cvxpy(one_day, first_stage=[baked], scenarios=Path(__file__).with_name("demand.csv"))
