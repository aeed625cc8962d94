"""Smooths Euclidean norms, so that an optimum at the tip of one is found and proved.

Each √q, where q is a sum of squares, becomes √(q + ε²) with a new variable ε ≥ 0. The barrier keeps ε above
zero until the end, where the derivatives of the smoothed norm give a subgradient of the true one.
"""

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.nonlinear.graphs import (
    Instruction,
    has_plain_graph,
    operands_of,
    operations_in,
    rebuild,
    symbol_hashes,
)
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, values_function
from scenarist.problems.nonlinear.smoothness import is_affine

_POWERS = (casadi.OP_POW, casadi.OP_CONSTPOW)
_POSSIBLE_ROOTS = {casadi.OP_SQRT, casadi.OP_HYPOT, *_POWERS}
_PRODUCT_DEPTH = 2  # to which the graphs of two factors are compared, to see whether they form a square


def with_smoothed_norms(model: NonlinearModel) -> NonlinearModel | None:
    """Return the model with an ε for each norm after its other variables, or None if it has no norm."""
    function = model.values
    if not (has_plain_graph(function) and operations_in(function) & _POSSIBLE_ROOTS):
        return None
    x, xi = function.sx_in()
    variable_hashes = symbol_hashes(x)
    epsilons: list[Expression] = []

    def replace_norm(instruction: Instruction) -> Expression | None:
        radicand = _radicand(instruction)
        if radicand is None:
            return None
        variables = [symbol for symbol in casadi.symvar(radicand) if symbol.element_hash() in variable_hashes]
        if not variables or not (_is_sum_of_squares(radicand) or _is_quadratic_form(radicand, variables)):
            return None
        epsilon = SX.sym("smoothing")
        epsilons.append(epsilon)
        return casadi.sqrt(radicand + epsilon**2)

    objective, rows = rebuild(function, x, xi, replace_norm)
    if not epsilons:
        return None
    n = model.n
    count = len(epsilons)
    return NonlinearModel(
        values=values_function(casadi.vertcat(x, *epsilons), xi, objective, rows),
        lower=np.insert(model.lower, n, np.zeros(count)),
        upper=np.insert(model.upper, n, np.full(count, np.inf)),
        pairs=model.pairs.after_inserting(count, at=n),
        start=np.pad(model.start, (0, count)),
        linked=model.linked,
        smoothing=n + np.arange(count),
    )


def _radicand(instruction: Instruction) -> Expression | None:
    """Return q if the instruction computes √q, in any of its spellings, and otherwise None."""
    operation, operands = instruction.operation, instruction.operands
    if operation == casadi.OP_HYPOT:
        return operands[0] ** 2 + operands[1] ** 2
    if operation == casadi.OP_SQRT or (operation in _POWERS and _equals_constant(operands[1], 0.5)):
        return operands[0]
    return None


def _equals_constant(node: Expression, value: float) -> bool:
    return bool(node.is_constant() and float(node) == value)


def _is_positive_constant(node: Expression) -> bool:
    return bool(node.is_constant() and float(node) > 0)


def _is_sum_of_squares(expression: Expression) -> bool:
    """Return whether every term of the expression, as it is written, is a square times a positive number."""
    pending = [expression]
    while pending:
        node = pending.pop()
        operation = node.op()
        operands = operands_of(node)
        if operation == casadi.OP_SQ or (operation in _POWERS and _equals_constant(operands[1], 2)):
            continue
        if operation == casadi.OP_MUL and casadi.is_equal(*operands, _PRODUCT_DEPTH):
            continue
        terms = [operand for operand in operands if not _is_positive_constant(operand)]
        is_sum = operation in (casadi.OP_ADD, casadi.OP_TWICE) and len(terms) == len(operands)
        is_multiple = operation == casadi.OP_MUL and len(terms) == 1
        is_fraction = operation == casadi.OP_DIV and len(terms) == 1 and terms[0] is operands[0]
        if not (is_sum or is_multiple or is_fraction):
            return False
        pending += terms
    return True


def _is_quadratic_form(expression: Expression, variables: list[Expression]) -> bool:
    """Return whether the expression is w'Σw in these variables w, as a variance is.

    Σ is taken to be positive semidefinite unless it has a negative number on its diagonal.
    """
    symbols = casadi.vertcat(*variables)
    hessian, gradient = casadi.hessian(expression, symbols)
    if not is_affine(gradient, symbols):
        return False
    at_origin = casadi.substitute(casadi.vertcat(expression, gradient), symbols, SX.zeros(symbols.shape))
    diagonal = casadi.diag(hessian).nonzeros()
    curves_down = any(entry.is_constant() and float(entry) < 0 for entry in diagonal)
    return bool(at_origin.is_zero()) and not curves_down
