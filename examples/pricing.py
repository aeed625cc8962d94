"""A retailer sets day and night prices, and households then shift their use to suit themselves."""

import casadi as ca

import scenarist as sc

prices, use, need = ca.SX.sym("price", 2), ca.SX.sym("use", 2), ca.SX.sym("need")
WHOLESALE, HABIT = ca.DM([30, 12]), ca.DM([0.7, 0.3])

problem = sc.Bilevel(
    prices,
    use,
    leader=ca.dot(prices - WHOLESALE, use),
    maximize=True,
    leader_constraints=ca.sum1(prices) / 2 - 32,  # the regulator caps the average price
    x_lower=0,
    follower=ca.dot(prices, use) + ca.sumsqr(use - HABIT * need),
    follower_equalities=ca.sum1(use) - need,
    y_lower=0,
    xi=need,
    scenarios=[8, 10, 15],
    probabilities=[0.3, 0.5, 0.2],
)
