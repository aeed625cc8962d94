"""The problem of each firm that leads in the forward market, as a stochastic MPCC (Allaz and Vila, 1993).

The forward price is the expected spot price, so a position earns nothing itself. It only commits the firm to
sell more in the spot market. The symbols are those of `conditions`.
"""

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.markets.conditions import MarketConditions, equilibrium_conditions
from scenarist.problems.markets.data import MarketData
from scenarist.problems.nonlinear.model import Expression
from scenarist.problems.uncertainty.scenarios import Scenarios


def leader_models(market: MarketData, scenarios: Scenarios) -> list[BilevelModel]:
    """Return a model for each firm. Its x holds every pair's position f, and its y the spot market's z."""
    spot = equilibrium_conditions(market, "none")
    nx = len(market.pair_node)
    n = nx + len(spot.z_names)
    v = casadi.SX.sym("v", n)
    xi = casadi.SX.sym("xi", scenarios.width)
    f, z = v[:nx], v[nx:]
    data = casadi.vertcat(xi, 1)
    w = _spot_conditions(market, spot, f, z, data)
    complementarity = casadi.Function("spot", [v, xi], [casadi.densify(w)])
    costs = _negative_profits(market, spot, z, data)
    no_rows = casadi.SX(0, 1)
    return [
        BilevelModel(
            leader=Level.of(np.arange(nx), v, xi, costs[firm], no_rows, no_rows),
            followers=(),
            lower=np.full(n, -np.inf),
            upper=np.full(n, np.inf),
            start=np.zeros(n),
            scenarios=scenarios,
            complementarity=complementarity,
        )
        for firm in range(len(market.firms))
    ]


def _spot_conditions(
    market: MarketData, spot: MarketConditions, f: Expression, z: Expression, data: Expression
) -> Expression:
    """Return w = Mz + q − mf, for the spot market's conditions 0 ≤ z ⊥ w ≥ 0. `data` is (ξ, 1)."""
    m = _product(market.loading[market.slope], data)
    w = -casadi.vertcat(_product(market.node_incidence().T, m) * f, casadi.SX(z.numel() - f.numel(), 1))
    for array, operand in (("M", z), ("q", casadi.SX(1))):
        # Each term of the array is a weight times an entry of the data; coordinate −1 is the constant.
        rows, columns, weights, coordinates = spot.model.data.terms(array)
        terms = casadi.vec(data[coordinates.tolist()]) * casadi.vec(operand[columns.tolist()])
        weighted_sum = sparse.coo_array((weights, (rows, np.arange(len(rows)))), (z.numel(), len(rows)))
        w += _product(weighted_sum, terms)
    return w


def _negative_profits(
    market: MarketData, spot: MarketConditions, z: Expression, data: Expression
) -> Expression:
    """Return each firm's cost of generation, less its revenue net of congestion charges."""
    a = _product(market.loading[market.intercept], data)
    m = _product(market.loading[market.slope], data)
    c = _product(market.loading[market.cost], data)
    d = _product(market.loading[market.quadratic_cost], data)
    nodes, firms = market.node_incidence(), market.firm_incidence()
    sales = z[: len(market.pair_node)]
    prices = a - m * _product(nodes, sales)
    generation = _product(firms, sales)
    net_prices = _product(nodes.T, prices) - _product(market.flows.T @ spot.line_prices, z)
    return generation * (c + d * generation / 2) - _product(firms, sales * net_prices)


def _product(matrix: Floats | Sparse, column: Expression) -> Expression:
    """Return a matrix of numbers times a column of expressions, with no terms for the matrix's zeros."""
    compressed = sparse.csc_matrix(matrix)
    compressed.sum_duplicates()
    compressed.eliminate_zeros()
    return casadi.densify(casadi.DM(compressed) @ column)
