"""Smooths Euclidean norms, so that an optimum at the tip of one is found and proved.

Each √q, where q is a sum of squares, becomes √(q + ε²) with a new variable ε ≥ 0. The barrier keeps ε above
zero until the end, where the derivatives of the smoothed norm give a subgradient of the true one.
"""

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.nonlinear.graphs import Instruction, has_plain_graph, operations, replayed
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.shape import is_affine

_ROOTS = {casadi.OP_SQRT, casadi.OP_HYPOT, casadi.OP_POW, casadi.OP_CONSTPOW}
_POWERS = (casadi.OP_POW, casadi.OP_CONSTPOW)


def with_smoothed_norms(model: NonlinearModel) -> NonlinearModel | None:
    """Return the model with an ε for each norm after its own variables, or None if it has no norm."""
    function = model.values
    if not (has_plain_graph(function) and operations(function) & _ROOTS):
        return None
    x, xi = function.sx_in()
    own = {symbol.element_hash() for symbol in x.nonzeros()}
    added: list[Expression] = []

    def smoothed(step: Instruction) -> Expression | None:
        first, *rest = step.operands
        if step.code == casadi.OP_HYPOT:
            squares = first**2 + rest[0] ** 2
        elif step.code == casadi.OP_SQRT or (step.code in _POWERS and _is_constant(rest[0], 0.5)):
            squares = first
        else:
            return None
        variables = [symbol for symbol in casadi.symvar(squares) if symbol.element_hash() in own]
        if not variables or not (_is_sum_of_squares(squares) or _is_convex_quadratic(squares, variables)):
            return None
        added.append(SX.sym("smoothing"))
        return casadi.sqrt(squares + added[-1] ** 2)

    objective, rows = replayed(function, x, xi, smoothed)
    if not added:
        return None
    n, count = model.n, len(added)
    return NonlinearModel(
        values_function(casadi.vertcat(x, *added), xi, objective, rows),
        np.insert(model.lower, n, np.zeros(count)),
        np.insert(model.upper, n, np.full(count, np.inf)),
        Pairs(model.pairs.quantities + count * (model.pairs.quantities >= n), model.pairs.signs),
        np.pad(model.start, (0, count)),
        model.linked,
        n + np.arange(count),
    )


def _is_constant(node: Expression, value: float) -> bool:
    return bool(node.is_constant() and float(node) == value)


def _is_sum_of_squares(expression: Expression) -> bool:
    """Return whether every term is a square times a positive number."""
    terms = [expression]
    while terms:
        node = terms.pop()
        code, operands = node.op(), [node.dep(i) for i in range(node.n_dep())]
        varying = [operand for operand in operands if not (operand.is_constant() and float(operand) > 0)]
        if code == casadi.OP_SQ or (code in _POWERS and _is_constant(operands[1], 2)):
            continue
        if code == casadi.OP_MUL and casadi.is_equal(*operands, 2):
            continue
        if code in (casadi.OP_ADD, casadi.OP_TWICE) and len(varying) == len(operands):
            terms += operands
        elif code in (casadi.OP_MUL, casadi.OP_DIV) and len(varying) == 1:
            if code == casadi.OP_DIV and varying[0] is not operands[0]:
                return False
            terms += varying
        else:
            return False
    return True


def _is_convex_quadratic(expression: Expression, variables: list[Expression]) -> bool:
    """Return whether it is a quadratic such as a variance w'Σw, which is zero at the origin and curves up."""
    symbols = casadi.vertcat(*variables)
    hessian, gradient = casadi.hessian(expression, symbols)
    if not is_affine(gradient, symbols):
        return False
    at_origin = casadi.substitute(casadi.vertcat(expression, gradient), symbols, SX.zeros(symbols.shape))
    diagonal = casadi.diag(hessian).nonzeros()
    curves_down = any(entry.is_constant() and float(entry) < 0 for entry in diagonal)
    return bool(at_origin.is_zero()) and not curves_down
