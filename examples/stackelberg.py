"""A leader commits its output. Then demand is revealed, and three Cournot followers choose theirs."""

import casadi as ca
import numpy as np
from scipy import stats

import scenarist as sc

COSTS, CAPACITY = np.array([12.0, 20.0, 35.0]), 18.0
leader, followers = ca.SX.sym("leader"), ca.SX.sym("follower", 3)
rent, intercept = ca.SX.sym("rent", 3), ca.SX.sym("intercept")
price = intercept - leader - ca.sum1(followers)

# A follower produces only if its marginal loss is zero, and earns a rent only at its capacity.
marginal_loss = COSTS + rent - price + followers
problem = sc.StochasticMPCC(
    x=leader,
    y=[followers, rent],
    xi=intercept,
    scenarios=stats.lognorm(0.25, scale=100),
    objective=(price - 10) * leader,
    maximize=True,
    complements=([followers, rent], [marginal_loss, CAPACITY - followers]),
    x_lower=0,
)
