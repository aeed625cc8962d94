"""Handles the attributes of CVXPY's variables and parameters, such as `boolean`, `bounds` and `symmetric`.

The model is compiled with plain stand-ins for its variables, so that every entry has a column in the QP. What
a variable's attributes say is then stated as constraints.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.rewriting import Rewriter

_STRUCTURE_ATTRIBUTES = ("symmetric", "PSD", "NSD", "diag", "sparsity")


def integer_entries(variable: cp.Variable) -> Flags:
    """Return which entries of a variable, row by row, are integer or boolean."""
    return _entries_with(variable, "integer", variable.integer_idx) | boolean_entries(variable)


def boolean_entries(variable: cp.Variable) -> Flags:
    """Return which entries of a variable, row by row, are boolean."""
    return _entries_with(variable, "boolean", variable.boolean_idx)


def _entries_with(variable: cp.Variable, attribute: str, index: Any) -> Flags:
    """Return which entries have an attribute that is either True for all, or given for those at `index`."""
    declared = variable.attributes[attribute]
    marks = np.full(variable.shape or (1,), declared is True)
    if declared and not marks.all():
        marks[index] = True
    return marks.ravel()


def structural_zeros(leaf: cp.Variable | cp.Parameter) -> Flags:
    """Return which entries, row by row, the attribute `diag` or `sparsity` declares to be zero."""
    zeros = np.zeros(leaf.shape, bool)
    if leaf.attributes["diag"]:
        zeros |= ~np.eye(leaf.shape[-1], dtype=bool)
    if leaf.sparse_idx is not None:
        zeros[...] = True
        zeros[leaf.sparse_idx] = False
    return zeros.ravel()


def plain_variable(variable: cp.Variable) -> cp.Variable:
    """Return a stand-in for a variable that keeps only its sign, which the DCP rules may need."""
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        raise InputError(
            f"{variable.name()} is a semidefinite variable, which needs a cone that a QP does not have"
        )
    return cp.Variable(variable.shape, name=variable.name(), **_sign_attributes(variable))


def plain_parameter(parameter: cp.Parameter) -> cp.Parameter:
    """Return a stand-in for a parameter that keeps only its structure, or else its sign.

    It has no value, so none can be compiled into the model.
    """
    structure = {
        name: parameter.attributes[name] for name in _STRUCTURE_ATTRIBUTES if parameter.attributes[name]
    }
    return cp.Parameter(parameter.shape, name=parameter.name(), **(structure or _sign_attributes(parameter)))


def _sign_attributes(leaf: cp.Variable | cp.Parameter) -> dict[str, bool]:
    """Return the keywords that declare a leaf's sign. At most one of them is true."""
    nonneg = leaf.is_nonneg()
    return {"nonneg": nonneg, "nonpos": leaf.is_nonpos() and not nonneg}


def attribute_constraints(variable: cp.Variable, rewriter: Rewriter) -> list[cp.Constraint]:
    """Return constraints on a variable's stand-in that impose its bounds and its structure."""
    stand_in = rewriter.copy(variable)
    constraints = []
    lower_bound, upper_bound = variable.bounds or (None, None)
    if isinstance(lower_bound, cp.Expression):
        constraints.append(stand_in >= rewriter.copy(lower_bound))
    if isinstance(upper_bound, cp.Expression):
        constraints.append(stand_in <= rewriter.copy(upper_bound))

    lower = _numeric_bounds(lower_bound, variable.shape, default=-np.inf)
    upper = _numeric_bounds(upper_bound, variable.shape, default=np.inf)
    boolean = boolean_entries(variable)
    lower = np.where(boolean, np.maximum(lower, 0), lower)
    upper = np.where(boolean, np.minimum(upper, 1), upper)
    zeros = structural_zeros(variable)
    lower[zeros] = upper[zeros] = 0
    entries = cp.vec(stand_in, order="C")
    for sign, bounds in ((-1, lower), (1, upper)):
        finite = np.flatnonzero(np.isfinite(bounds))
        if len(finite):
            constraints.append(sign * entries[finite] <= sign * bounds[finite])

    if variable.attributes["symmetric"] and variable.shape[-1] > 1:
        *batch, rows, columns = np.nonzero(np.triu(np.ones(variable.shape, bool), 1))
        constraints.append(stand_in[*batch, rows, columns] == stand_in[*batch, columns, rows])
    return constraints


def _numeric_bounds(bound: Any, shape: tuple[int, ...], default: float) -> Floats:
    """Return one side of `bounds` for each entry, row by row. None or an expression gives the default."""
    values = np.full(shape, default)
    if bound is not None and not isinstance(bound, cp.Expression):
        values[...] = bound.toarray() if sparse.issparse(bound) else bound
    return values.ravel()
