"""Copies a CVXPY model's expressions, rewriting the atoms that CVXPY would not compile as we need."""

from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap
from cvxpy.atoms.elementwise import logic
from cvxpy.atoms.elementwise.power import Power
from scipy import sparse

from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.checks import shown
from scenarist.problems.twostage.convexity import convex_hessian


class Rewriter:
    """Makes the copy of one model. The copy also needs the `constraints` that define any new variables."""

    def __init__(self, replacements: dict[int, Any], squares_as_variables: bool = False) -> None:
        """`replacements` holds, by id, what stands in the copy for each variable and parameter.

        CVXPY compiles a power of parameters alone to its present value. With `squares_as_variables`, its
        base becomes a variable that equals the parameters. The DCP rules should be checked without that.
        """
        self._replacements = replacements
        self._squares_as_variables = squares_as_variables
        self.constraints: list[Any] = []
        self.has_parameter_squares = False
        self.logical_leaves: list[Any] = []  # the model's variables and parameters that must be 0 or 1

    def copy(self, node: Any) -> Any:
        """Return the copy of an expression, a constraint or an objective."""
        if isinstance(node, list):
            return [self.copy(part) for part in node]
        if not node.args:
            return node.tree_copy(self._replacements)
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
        return node.copy(arguments, self._replacements)

    def _with_variables_for_parameters(self, expression: Any) -> Any:
        """Return the expression with a new variable in place of each part that is affine in parameters."""
        if not expression.parameters():
            return expression
        variable = cp.Variable(expression.shape)
        if (definition := variable == expression).is_dcp(dpp=True):
            self.constraints.append(definition)
            return variable
        return expression.copy([self._with_variables_for_parameters(part) for part in expression.args])

    def _linearised(self, atom: Any, operands: list[Any]) -> Any:
        """Return a continuous variable that equals the logical atom wherever its operands are 0 or 1."""
        if isinstance(atom, logic.Xor):
            return reduce(lambda a, b: self._exclusive_or(a, b, atom.shape), operands)
        value = self._unit_variable(atom.shape)
        if isinstance(atom, logic.Not):
            self.constraints.append(value == 1 - operands[0])
        elif isinstance(atom, logic.And):
            self.constraints += [value <= operand for operand in operands]
            self.constraints.append(value >= sum(operands) - (len(operands) - 1))
        else:
            self.constraints += [value >= operand for operand in operands]
            self.constraints.append(value <= sum(operands))
        return value

    def _exclusive_or(self, a: Any, b: Any, shape: tuple[int, ...]) -> Any:
        value = self._unit_variable(shape)
        self.constraints += [value >= a - b, value >= b - a, value <= a + b, value <= 2 - a - b]
        return value

    def _unit_variable(self, shape: tuple[int, ...]) -> Any:
        variable = cp.Variable(shape, nonneg=True)
        self.constraints.append(variable <= 1)
        return variable

    def _semidefinite(self, original: Any, matrix: Any) -> Any:
        """Return the matrix of a quadratic form, repaired if only rounding keeps it from being definite."""
        if matrix.parameters() or matrix.variables() or _passes_as_definite(matrix):
            return matrix
        value = sparse.csc_array(matrix.value, dtype=np.float64)
        sign = 1.0 if value.diagonal().sum() >= 0 else -1.0
        try:
            repaired = convex_hessian(f"the matrix {shown(original)} of a quad_form", sign * value)
        except InputError:
            return matrix  # the DCP check names the atom
        wrap = psd_wrap if sign > 0 else nsd_wrap
        self._replacements[id(original)] = wrap(cp.Constant(sign * repaired))  # so that it warns once
        return self._replacements[id(original)]


def _passes_as_definite(matrix: Any) -> bool:
    try:
        return bool(matrix.is_psd() or matrix.is_nsd())
    except sparse.linalg.ArpackNoConvergence:  # CVXPY's test, which singular matrices can defeat
        return False
