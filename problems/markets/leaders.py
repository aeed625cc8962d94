"""Firms that lead in the forward market, each as a stochastic MPCC (Allaz and Vila, 1993).

The forward price is the expected spot price, so a position earns nothing itself. It only commits the firm to
sell more in the spot market.
"""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.markets.conditions import conditions
from scenarist.problems.markets.description import Description
from scenarist.problems.nonlinear.model import Expression
from scenarist.problems.uncertainty.scenarios import Scenarios


def leader_models(market: Description, scenarios: Scenarios) -> list[BilevelModel]:
    """Their variables are every pair's position, and then the spot market's z."""
    spot, pairs = conditions(market, "none"), len(market.pair_node)
    n = len(spot.z_names)
    v, xi = casadi.SX.sym("v", pairs + n), casadi.SX.sym("xi", scenarios.width)
    f, z, data = v[:pairs], v[pairs:], casadi.vertcat(xi, 1)
    a, m, c, d = (
        _times(market.loading[rows], data)
        for rows in (market.intercept, market.slope, market.cost, market.quadratic_cost)
    )
    at_node, of_firm = market.incidence()

    w = -casadi.vertcat(_times(at_node.T, m) * f, casadi.SX(n - pairs, 1))
    for field, factors in (("M", z), ("q", casadi.SX(1))):
        rows, columns, weights, coordinates = spot.model.data.terms(field)
        terms = casadi.vec(data[coordinates.tolist()]) * casadi.vec(factors[columns.tolist()])
        w += _times(sparse.coo_array((weights, (rows, np.arange(len(rows)))), (n, len(rows))), terms)
    responses = casadi.Function("spot", [v, xi], [casadi.densify(w)])

    sales = z[:pairs]
    prices, generation = a - m * _times(at_node, sales), _times(of_firm, sales)
    margins = _times(at_node.T, prices) - _times(market.flows.T @ spot.line_prices, z)
    costs = generation * (c + d * generation / 2) - _times(of_firm, sales * margins)
    none, free = casadi.SX(0, 1), np.full(pairs + n, np.inf)
    return [
        BilevelModel(
            Level.of(np.arange(pairs), v, xi, costs[i], none, none),
            (),
            -free,
            free,
            np.zeros(pairs + n),
            scenarios,
            responses,
        )
        for i in range(len(market.firms))
    ]


def _times(matrix: Any, column: Expression) -> Expression:
    own = sparse.csc_matrix(matrix)
    own.sum_duplicates()
    own.eliminate_zeros()
    return casadi.densify(casadi.DM(own) @ column)
