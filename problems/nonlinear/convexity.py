"""Translates CasADi expressions into CVXPY, whose rules of composition can then prove them convex."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import casadi
import cvxpy as cp
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.graphs import operands_of
from scenarist.problems.nonlinear.model import Expression
from scenarist.problems.nonlinear.smoothness import is_affine, is_smooth

CvxpyExpression: TypeAlias = Any

EIGENVALUE_ROUNDING = 1e-12  # a negative eigenvalue this small, relative to the largest, counts as zero
_CVXPY_ATOMS: dict[int, Callable[..., CvxpyExpression]] = {
    casadi.OP_EXP: cp.exp,
    casadi.OP_LOG: cp.log,
    casadi.OP_LOG1P: cp.log1p,
    casadi.OP_SQ: cp.square,
    casadi.OP_SQRT: cp.sqrt,
    casadi.OP_FABS: cp.abs,
    casadi.OP_FMAX: cp.maximum,
    casadi.OP_FMIN: cp.minimum,
}
_OPERAND_WEIGHTS = {
    casadi.OP_ADD: (1, 1),
    casadi.OP_SUB: (1, -1),
    casadi.OP_NEG: (-1,),
    casadi.OP_TWICE: (2,),
}


class _Untranslatable(Exception):
    """No rule gives a CVXPY expression that equals this one."""


class _Quadratic(NamedTuple):
    """The function ½ x'(hessian)x + gradient'x + constant."""

    hessian: Floats
    gradient: Floats
    constant: float


class CvxpyTranslator:
    """Translates scalar expressions in CasADi's `symbols` into expressions in the CVXPY `variable`.

    The symbols' lower bounds serve to show that the base of a power cannot be negative.
    """

    def __init__(self, symbols: Expression, lower: Floats) -> None:
        self._symbols = symbols
        self._lower = lower
        self.variable = cp.Variable(symbols.numel())

    def translate_if_convex(self, expression: Expression) -> CvxpyExpression:
        """Return the translation of an expression if that proves it convex, and otherwise None."""
        try:
            translated = self._translate(expression)
        except (_Untranslatable, RecursionError):
            return None
        return translated if translated.is_convex() else None

    def _translate(self, expression: Expression) -> CvxpyExpression:
        """Translate an expression as a weighted sum of terms.

        The quadratic terms are taken together, since x² − xy + y² is convex though xy is not.
        """
        pending = [(1.0, expression)]
        quadratic_part = casadi.SX(0)
        other_terms = []
        while pending:
            weight, node = pending.pop()
            if terms := _weighted_terms(node):
                pending += [(weight * factor, term) for factor, term in terms]
            elif self._is_quadratic(node):
                quadratic_part += weight * node
            else:
                other_terms.append(weight * self._translate_atom(node))
        return sum(other_terms, self._translate_quadratic(quadratic_part))

    def _translate_atom(self, node: Expression) -> CvxpyExpression:
        """Translate a node that is neither a weighted sum nor a quadratic."""
        operation = node.op()
        operands = operands_of(node)
        if operation == casadi.OP_SQRT and self._is_quadratic(operands[0]):
            vector = self._as_sum_of_squares(self._coefficients(operands[0]))
            if vector is not None:
                return cp.norm(vector)
        if operation in _CVXPY_ATOMS:
            return _CVXPY_ATOMS[operation](*map(self._translate, operands))
        if operation in (casadi.OP_POW, casadi.OP_CONSTPOW) and operands[1].is_constant():
            return self._translate_power(operands[0], float(operands[1]))
        if operation == casadi.OP_INV or (operation == casadi.OP_DIV and operands[0].is_constant()):
            numerator = 1 if operation == casadi.OP_INV else float(operands[0])
            return numerator * self._translate_power(operands[-1], -1)
        raise _Untranslatable

    def _translate_power(self, base: Expression, exponent: float) -> CvxpyExpression:
        """Translate base ** exponent.

        CVXPY confines the base of an odd or negative whole power to positive values, but CasADi does not. So
        such a base must be known not to be negative.
        """
        translated = self._translate(base)
        restricts_base = exponent == round(exponent) and (exponent < 0 or exponent % 2 == 1)
        if restricts_base and not translated.is_nonneg() and not self._is_nonnegative_affine(base):
            raise _Untranslatable
        return cp.power(translated, exponent, approx=False)

    def _translate_quadratic(self, node: Expression) -> CvxpyExpression:
        """Translate a quadratic that is affine, convex or concave."""
        quadratic = self._coefficients(node)
        if quadratic.gradient.any():
            affine_part = quadratic.gradient @ self.variable + quadratic.constant
        else:
            affine_part = cp.Constant(quadratic.constant)
        if not quadratic.hessian.any():
            return affine_part
        vector = self._as_sum_of_squares(quadratic)
        if vector is not None:  # this form also shows CVXPY that it is not negative
            return cp.sum_squares(vector)
        for sign in (1, -1):
            root = _matrix_root(sign * quadratic.hessian / 2)
            if root is not None:
                return affine_part + sign * cp.sum_squares(root @ self.variable)
        raise _Untranslatable

    def _is_nonnegative_affine(self, node: Expression) -> bool:
        """Return whether a node is affine, and the symbols' lower bounds keep it from being negative."""
        if not is_affine(node, self._symbols):
            return False
        _, slopes, constant = self._coefficients(node)
        rising = slopes > 0
        return not ((slopes < 0).any() or constant + slopes[rising] @ self._lower[rising] < 0)

    def _is_quadratic(self, node: Expression) -> bool:
        """Return whether a node is a polynomial of degree two at most."""
        if not is_smooth(node, self._symbols):
            return False
        return is_affine(casadi.gradient(node, self._symbols), self._symbols)

    def _coefficients(self, node: Expression) -> _Quadratic:
        """Return the coefficients of a quadratic node, which are its derivatives at the origin."""
        function = casadi.Function("at", [self._symbols], [*casadi.hessian(node, self._symbols), node])
        hessian, gradient, value = (output.full() for output in function(np.zeros(len(self._lower))))
        if not all(np.isfinite(output).all() for output in (hessian, gradient, value)):
            raise _Untranslatable
        return _Quadratic(hessian, gradient.ravel(), value.item())

    def _as_sum_of_squares(self, quadratic: _Quadratic) -> CvxpyExpression | None:
        """Return an affine vector whose squares add up to the quadratic, or None if there is none."""
        hessian, gradient, constant = quadratic
        homogeneous = np.block([[hessian, gradient[:, None]], [gradient, 2 * constant]]) / 2  # in (x, 1)
        root = _matrix_root(homogeneous)
        if root is None:
            return None
        return root[:, :-1] @ self.variable + root[:, -1]


def _weighted_terms(node: Expression) -> list[tuple[float, Expression]]:
    """Return the weights and terms of a node that is a sum or a constant multiple; none for any other."""
    operation = node.op()
    operands = operands_of(node)
    if operation in _OPERAND_WEIGHTS:
        return list(zip(_OPERAND_WEIGHTS[operation], operands, strict=True))
    if operation == casadi.OP_MUL and operands[0].is_constant():
        return [(float(operands[0]), operands[1])]
    if operation in (casadi.OP_MUL, casadi.OP_DIV) and operands[1].is_constant() and float(operands[1]) != 0:
        constant = float(operands[1])
        weight = constant if operation == casadi.OP_MUL else constant**-1
        return [(weight, operands[0])]
    return []


def _matrix_root(matrix: Floats) -> Floats | None:
    """Return R such that R'R is the matrix, or None if the matrix is zero or not positive semidefinite."""
    used = np.flatnonzero(matrix.any(axis=0))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix[np.ix_(used, used)])
    if not len(used) or eigenvalues[0] < -EIGENVALUE_ROUNDING * abs(eigenvalues[-1]):
        return None
    root = np.zeros((len(used), len(matrix)))
    root[:, used] = np.sqrt(eigenvalues.clip(0))[:, None] * eigenvectors.T
    return root
