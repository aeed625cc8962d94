"""Symbols and a checked solve for small nonlinear problems."""

import casadi as ca

import scenarist as sc

x, y = ca.SX.sym("x"), ca.SX.sym("y")
xy = [x, y]


def solved(problem, **options):
    """Solve a problem, assert that it is solved, and return the result."""
    result = sc.solve(problem, **options)
    assert result.status == "solved", result.message
    return result
