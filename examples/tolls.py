"""A road authority sets the toll on one of two routes, and drivers then choose the cheaper route."""

import casadi as ca

import scenarist as sc

DEMAND = 10.0
toll, tolled, free, cost = (ca.SX.sym(name) for name in ("toll", "tolled", "free", "cost"))
minutes = ca.vertcat(10 * (1 + 0.15 * (tolled / 6) ** 4), 20 * (1 + 0.15 * (free / 4) ** 4))

# Wardrop's principle: a route is used only if no other costs less.
problem = sc.MPCC(
    [toll, tolled, free, cost],
    objective=toll * tolled,
    maximize=True,
    constraints=tolled + free,
    lower=DEMAND,
    upper=DEMAND,
    complements=([tolled, free], minutes + ca.vertcat(toll, 0) - cost),
    x_lower=0,
    x_upper=[20, DEMAND, DEMAND, ca.inf],
)
