"""Tests whether CasADi expressions are affine, or smooth, in given variables."""

import casadi
import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.problems.nonlinear.graphs import contains_symbol, symbol_hashes
from scenarist.problems.nonlinear.model import Expression

_KINKS = {casadi.OP_FABS, casadi.OP_FMIN, casadi.OP_FMAX}
_STEPS = {
    casadi.OP_SIGN,
    casadi.OP_COPYSIGN,
    casadi.OP_FLOOR,
    casadi.OP_CEIL,
    casadi.OP_FMOD,
    casadi.OP_REMAINDER,
}
COMPARISONS = {casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE}
_LOGIC = {casadi.OP_NOT, casadi.OP_AND, casadi.OP_OR, casadi.OP_IF_ELSE_ZERO}
_NONSMOOTH = _KINKS | _STEPS | COMPARISONS | _LOGIC


def is_affine(expressions: Expression, variables: Expression) -> bool:
    """Return whether all the expressions are affine in the variables.

    Derivatives do not show steps and switches, so the expressions must also be smooth.
    """
    if not (expressions.numel() and variables.numel()):
        return True
    has_curvature = casadi.depends_on(casadi.jacobian(expressions, variables), variables)
    return not has_curvature and is_smooth(expressions, variables)


def nonlinear_rows(rows: Expression, variables: Expression) -> Ints:
    """Return the indices of the rows that are not affine in the variables."""
    if not (rows.numel() and variables.numel()):
        return np.empty(0, np.int64)
    second_order, by_row = 2, True
    nonlinear = np.array(casadi.which_depends(casadi.densify(rows), variables, second_order, by_row), bool)
    if not is_smooth(rows, variables):
        nonlinear |= [not is_smooth(rows[i], variables) for i in range(rows.numel())]
    return np.flatnonzero(nonlinear)


def is_smooth(expressions: Expression, variables: Expression) -> bool:
    """Return whether no kink, step or comparison in the expressions depends on the variables."""
    function = casadi.Function("all", [variables], [casadi.densify(expressions)], {"allow_free": True})
    nonsmooth = [i for i in range(function.n_instructions()) if function.instruction_id(i) in _NONSMOOTH]
    if not nonsmooth:
        return True
    nodes = function.instructions_sx().nonzeros()
    variable_hashes = symbol_hashes(variables)
    for position in nonsmooth:
        node = nodes[position]
        if node.op() == casadi.OP_IF_ELSE_ZERO:
            node = node.dep(0)  # only the condition matters
        if contains_symbol(node, variable_hashes):
            return False
    return True
