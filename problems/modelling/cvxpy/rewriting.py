"""Copies a CVXPY model's expressions, and rewrites the atoms that CVXPY would not compile as we need.

Those are the logical atoms, quadratic forms whose matrix is indefinite by rounding, and powers of parameters.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap
from cvxpy.atoms.elementwise import logic
from cvxpy.atoms.elementwise.power import Power
from scipy import sparse

from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.model_checks import quoted
from scenarist.problems.twostage.convexity import convex_hessian


class Rewriter:
    """Makes the copy of one model. The copy also needs the `constraints` that define any new variables.

    `stand_ins` holds, by the id() of each variable and parameter, what stands for it in the copy. Repaired
    matrices are added to it.

    CVXPY compiles a power of parameters alone to its present value. With `squares_as_variables`, the base of
    such a power becomes a variable that is constrained to equal it. The DCP rules should be checked on a copy
    that was made without this.
    """

    def __init__(self, stand_ins: dict[int, cp.Expression], squares_as_variables: bool = False) -> None:
        self._stand_ins = stand_ins
        self._squares_as_variables = squares_as_variables
        self.constraints: list[cp.Constraint] = []
        self.has_parameter_squares = False  # whether a power of parameters alone has been met
        self.logical_leaves: list[cp.Expression] = []  # the variables and parameters that must be 0 or 1

    def copy(self, node: Any) -> Any:
        """Return the copy of an expression, a constraint, an objective, or a list of those."""
        if isinstance(node, list):
            return [self.copy(item) for item in node]
        if not node.args:
            return node.tree_copy(self._stand_ins)
        arguments = [self.copy(argument) for argument in node.args]
        if isinstance(node, logic.LogicExpression):
            self.logical_leaves += [argument for argument in node.args if not argument.args]
            return self._linearised(node, arguments)
        if isinstance(node, cp.QuadForm):
            arguments[1] = self._semidefinite(node.args[1], arguments[1])
        if isinstance(node, Power) and arguments[0].parameters() and not arguments[0].variables():
            self.has_parameter_squares = True
            if self._squares_as_variables:
                arguments[0] = self._with_variables_for_parameters(arguments[0])
        return node.copy(arguments, self._stand_ins)

    def _with_variables_for_parameters(self, expression: cp.Expression) -> cp.Expression:
        """Return the expression with a new variable in place of each part that is affine in parameters."""
        if not expression.parameters():
            return expression
        variable = cp.Variable(expression.shape)
        definition = variable == expression
        if definition.is_dcp(dpp=True):
            self.constraints.append(definition)
            return variable
        return expression.copy([self._with_variables_for_parameters(part) for part in expression.args])

    def _linearised(self, atom: logic.LogicExpression, operands: list[cp.Expression]) -> cp.Expression:
        """Return a continuous variable that equals the logical atom wherever its operands are 0 or 1."""
        if isinstance(atom, logic.Xor):
            parity = operands[0]
            for operand in operands[1:]:
                parity = self._exclusive_or(parity, operand, atom.shape)
            return parity
        value = self._variable_in_unit_interval(atom.shape)
        if isinstance(atom, logic.Not):
            self.constraints.append(value == 1 - operands[0])
        elif isinstance(atom, logic.And):
            self.constraints += [value <= operand for operand in operands]
            self.constraints.append(value >= sum(operands) - (len(operands) - 1))
        else:  # logic.Or
            self.constraints += [value >= operand for operand in operands]
            self.constraints.append(value <= sum(operands))
        return value

    def _exclusive_or(self, a: cp.Expression, b: cp.Expression, shape: tuple[int, ...]) -> cp.Variable:
        value = self._variable_in_unit_interval(shape)
        self.constraints += [value >= a - b, value >= b - a, value <= a + b, value <= 2 - a - b]
        return value

    def _variable_in_unit_interval(self, shape: tuple[int, ...]) -> cp.Variable:
        variable = cp.Variable(shape, nonneg=True)
        self.constraints.append(variable <= 1)
        return variable

    def _semidefinite(self, original: cp.Expression, matrix: cp.Expression) -> cp.Expression:
        """Return the matrix of a quadratic form, repaired if only rounding keeps it from being semidefinite.

        `matrix` is the copy of the user's `original`.
        """
        if matrix.parameters() or matrix.variables() or _cvxpy_finds_semidefinite(matrix):
            return matrix
        value = sparse.csc_array(matrix.value, dtype=np.float64)
        sign = 1.0 if value.diagonal().sum() >= 0 else -1.0
        try:
            repaired = convex_hessian(f"the matrix {quoted(original)} of a quad_form", sign * value)
        except InputError:
            return matrix  # the DCP check will name the atom
        wrap = psd_wrap if sign > 0 else nsd_wrap
        stand_in = wrap(cp.Constant(sign * repaired))
        self._stand_ins[id(original)] = stand_in  # so that later copies do not warn again
        return stand_in


def _cvxpy_finds_semidefinite(matrix: cp.Expression) -> bool:
    """Return whether CVXPY's eigenvalue test shows a matrix to be positive or negative semidefinite."""
    try:
        return bool(matrix.is_psd() or matrix.is_nsd())
    except sparse.linalg.ArpackNoConvergence:  # which singular matrices can cause
        return False
