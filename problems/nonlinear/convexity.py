"""CasADi expressions as CVXPY ones, whose rules then show whether they are convex."""

from collections.abc import Callable
from typing import Any

import casadi
import cvxpy as cp
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import Expression
from scenarist.problems.nonlinear.shape import is_affine, is_smooth

_ATOMS: dict[int, Callable[..., Any]] = {
    casadi.OP_EXP: cp.exp,
    casadi.OP_LOG: cp.log,
    casadi.OP_LOG1P: cp.log1p,
    casadi.OP_SQ: cp.square,
    casadi.OP_SQRT: cp.sqrt,
    casadi.OP_FABS: cp.abs,
    casadi.OP_FMAX: cp.maximum,
    casadi.OP_FMIN: cp.minimum,
}


class _Unknown(Exception):
    """No rule applies."""


class Translation:
    def __init__(self, symbols: Expression, lower: Floats) -> None:
        self._symbols, self._lower, self.variable = symbols, lower, cp.Variable(symbols.numel())

    def convex(self, expression: Expression) -> Any:
        """None unless it is shown to be convex."""
        try:
            found = self._sum(expression)
        except (_Unknown, RecursionError):
            return None
        return found if found.is_convex() else None

    def _sum(self, expression: Expression) -> Any:
        """The quadratic terms are taken together, since x² − xy + y² is convex though xy is not."""
        terms, quadratic, others = [(1.0, expression)], casadi.SX(0), []
        while terms:
            weight, node = terms.pop()
            if parts := _parts(node):
                terms += [(weight * factor, part) for factor, part in parts]
            elif self._is_quadratic(node):
                quadratic += weight * node
            else:
                others.append(weight * self._atom(node))
        return sum(others, self._quadratic(quadratic))

    def _atom(self, node: Expression) -> Any:
        op, operands = node.op(), [node.dep(i) for i in range(node.n_dep())]
        if (
            op == casadi.OP_SQRT
            and self._is_quadratic(operands[0])
            and (squared := self._squared(operands[0])) is not None
        ):
            return cp.norm(squared)
        if op in _ATOMS:
            return _ATOMS[op](*map(self._sum, operands))
        if op in (casadi.OP_POW, casadi.OP_CONSTPOW) and operands[1].is_constant():
            return self._power(operands[0], float(operands[1]))
        if op == casadi.OP_INV or (op == casadi.OP_DIV and operands[0].is_constant()):
            return (1 if op == casadi.OP_INV else float(operands[0])) * self._power(operands[-1], -1)
        raise _Unknown

    def _power(self, base: Expression, power: float) -> Any:
        """CVXPY would confine the base of an odd or negative whole power to positive values."""
        inner = self._sum(base)
        if power == round(power) and (power < 0 or power % 2) and not inner.is_nonneg():
            if not is_affine(base, self._symbols):
                raise _Unknown
            _, slopes, value = self._coefficients(base)
            if (slopes < 0).any() or value + slopes[slopes > 0] @ self._lower[slopes > 0] < 0:
                raise _Unknown
        return cp.power(inner, power, approx=False)

    def _is_quadratic(self, node: Expression) -> bool:
        return is_smooth(node, self._symbols) and is_affine(
            casadi.gradient(node, self._symbols), self._symbols
        )

    def _coefficients(self, node: Expression) -> tuple[Floats, Floats, float]:
        at = casadi.Function("at", [self._symbols], [*casadi.hessian(node, self._symbols), node])
        hessian, gradient, value = (own.full() for own in at(np.zeros(len(self._lower))))
        if not all(np.isfinite(own).all() for own in (hessian, gradient, value)):
            raise _Unknown
        return hessian, gradient.ravel(), value.item()

    def _squared(self, node: Expression) -> Any:
        """The affine vector whose squares add up to this quadratic, if there is one."""
        hessian, gradient, value = self._coefficients(node)
        root = _root(np.block([[hessian, gradient[:, None]], [gradient, 2 * value]]) / 2)
        return None if root is None else root[:, :-1] @ self.variable + root[:, -1]

    def _quadratic(self, node: Expression) -> Any:
        hessian, gradient, value = self._coefficients(node)
        affine = gradient @ self.variable + value if gradient.any() else cp.Constant(value)
        if not hessian.any():
            return affine
        if (squared := self._squared(node)) is not None:  # which shows its sign too
            return cp.sum_squares(squared)
        for sign in (1, -1):
            if (root := _root(sign * hessian / 2)) is not None:
                return affine + sign * cp.sum_squares(root @ self.variable)
        raise _Unknown


def _parts(node: Expression) -> list[tuple[float, Expression]]:
    """Its terms with their factors, if it is a sum or a multiple."""
    op, operands = node.op(), [node.dep(i) for i in range(node.n_dep())]
    factors = {casadi.OP_ADD: (1, 1), casadi.OP_SUB: (1, -1), casadi.OP_NEG: (-1,), casadi.OP_TWICE: (2,)}
    if op in factors:
        return list(zip(factors[op], operands, strict=True))
    if op == casadi.OP_MUL and operands[0].is_constant():
        return [(float(operands[0]), operands[1])]
    if op in (casadi.OP_MUL, casadi.OP_DIV) and operands[1].is_constant() and float(operands[1]):
        return [(float(operands[1]) ** (1 if op == casadi.OP_MUL else -1), operands[0])]
    return []


def _root(matrix: Floats) -> Floats | None:
    """R with R'R equal to the matrix, if that is positive semidefinite."""
    used = np.flatnonzero(matrix.any(axis=0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
    if not len(used) or values[0] < -1e-12 * abs(values[-1]):
        return None
    root = np.zeros((len(used), len(matrix)))
    root[:, used] = np.sqrt(values.clip(0))[:, None] * vectors.T
    return root
