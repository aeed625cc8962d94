"""Has CVXPY compile a model once, into a QP whose data are affine in the scenario vector ξ.

Under CVXPY's DPP rules (disciplined parametrised programming), the data of the compiled cone program are
tensors that act on a vector θ of the parameters' entries. Here θ is in turn written as a matrix times (ξ, 1).

This reads CVXPY's internals, which is why its version is capped.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Ints, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.attributes import (
    attribute_constraints,
    boolean_entries,
    plain_parameter,
    plain_variable,
)
from scenarist.problems.modelling.cvxpy.model_checks import check_rules, cone_error, quoted
from scenarist.problems.modelling.cvxpy.parametric_qp import MatrixTerms, ParametricQP
from scenarist.problems.modelling.cvxpy.rewriting import Rewriter
from scenarist.problems.uncertainty.affine import CONSTANT


class ModelCompiler:
    """Checks a CVXPY model, and compiles it to a `ParametricQP`.

    The user's model is not changed. In a copy, its variables and random parameters are replaced by plain
    stand-ins, and its other parameters by their values.
    """

    def __init__(
        self, problem: cp.Problem, variables: Sequence[cp.Variable], random_parameters: Sequence[cp.Parameter]
    ) -> None:
        for leaf in (*variables, *problem.parameters(), *problem.constants()):
            if leaf.is_complex():
                raise InputError(
                    f"{quoted(leaf)} is complex; write the model in its real and imaginary parts"
                )
        self._problem = problem
        self._variables = variables
        self._random_parameters = random_parameters

        # The stand-ins are keyed by the id() of the user's variable or parameter.
        self._stand_ins = {id(variable): plain_variable(variable) for variable in variables}
        self._stand_ins |= {id(parameter): plain_parameter(parameter) for parameter in random_parameters}
        self._fixed_parameters = [
            parameter for parameter in problem.parameters() if id(parameter) not in self._stand_ins
        ]
        for parameter in self._fixed_parameters:
            self._stand_ins[id(parameter)] = cp.Constant(parameter.value)

        rewriter = Rewriter(self._stand_ins)
        self._copy = self._copy_of_problem(rewriter)
        check_rules(self._copy)
        self._has_parameter_squares = rewriter.has_parameter_squares
        self.logical_leaves = rewriter.logical_leaves  # the variables and parameters that must be 0 or 1
        for leaf in self.logical_leaves:
            if isinstance(leaf, cp.Variable) and not boolean_entries(leaf).all():
                raise InputError(f"{leaf.name()} is used in cp.logic, so all its entries must be boolean")

    def needs_sign_of(self, parameter: cp.Parameter) -> bool:
        """Return whether the model is convex only thanks to the parameter's declared sign."""
        without_sign = self._stand_ins | {id(parameter): cp.Parameter(parameter.shape)}
        return not self._copy_of_problem(Rewriter(without_sign)).is_dcp()

    def compile(self, loadings: Sequence[Sparse], width: int) -> tuple[ParametricQP, list[Ints]]:
        """Return the QP to minimise, and each variable's columns in it.

        Random parameter i equals loadings[i] @ (ξ, 1), where ξ has `width` coordinates.
        """
        problem = self._copy
        if self._has_parameter_squares:
            problem = self._copy_of_problem(Rewriter(self._stand_ins, squares_as_variables=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the warnings concern the copy, not the user's model
            data, chain, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        cone_program = data[cp.settings.PARAM_PROB]
        m, n = cone_program.constr_size, cone_program.x.size
        equalities = cone_program.cone_dims.zero  # their number; they are the first rows
        if equalities + cone_program.cone_dims.nonneg < m:
            raise cone_error(self._copy)
        theta = self._parameter_vector(cone_program, chain.reductions, loadings, width)
        qp = ParametricQP(
            A=_tensor_terms(cone_program.A, theta, height=max(m, 1)),
            q=_tensor_terms(cone_program.q, theta, height=n + 1),
            P=_tensor_terms(cone_program.P, theta, height=n),
            is_equality=np.arange(m) < equalities,
            n=n,
            row_names=self._row_names(cone_program),
        )
        return qp, [self._columns(cone_program, chain.reductions, variable) for variable in self._variables]

    def _copy_of_problem(self, rewriter: Rewriter) -> cp.Problem:
        """Return the rewriter's copy of the model, with the variables' attributes stated as constraints."""
        try:
            constraints = rewriter.copy(list(self._problem.constraints))
            for variable in self._variables:
                constraints += attribute_constraints(variable, rewriter)
            objective = rewriter.copy(self._problem.objective)
            copy = cp.Problem(objective, constraints + rewriter.constraints)
        except (ValueError, TypeError) as error:
            raise InputError(f"the model holds an expression that cannot be compiled: {error}") from None
        for variable in copy.variables():
            if id(variable) in self._stand_ins:  # the copying did not reach it
                raise InputError(
                    f"{variable.name()} is inside a nested problem; write its constraints directly"
                )
        return copy

    def _parameter_vector(
        self, cone_program: Any, reductions: Sequence[Any], loadings: Sequence[Sparse], width: int
    ) -> Sparse:
        """Return the matrix that turns (ξ, 1) into CVXPY's vector θ of parameters, which ends in a 1."""
        # The dictionaries here are keyed by CVXPY's `id` of a parameter.
        loading_of = {
            parameter.id: _constant_loading(parameter.value, width) for parameter in self._fixed_parameters
        }
        for parameter, loading in zip(self._random_parameters, loadings, strict=True):
            loading_of[self._stand_ins[id(parameter)].id] = loading
            loading_of[parameter.id] = loading  # it survives as an atom's setting, such as huber's threshold

        # A reduction replaces a symmetric or sparse parameter by one that keeps only some of its entries. To
        # learn which, the entries' numbers are passed through the reductions as if they were values.
        entry_numbers = {
            parameter.id: np.arange(parameter.size, dtype=float).reshape(parameter.shape)
            for parameter in self._copy.parameters()
        }
        for reduction in reductions:
            replaced = reduction.param_id_map
            if replaced:
                loading_of |= {new_id: loading_of[old_id] for old_id, (new_id,) in replaced.items()}
                entry_numbers = reduction.param_forward(entry_numbers)

        blocks = []
        for parameter_id in sorted(cone_program.id_to_param, key=cone_program.param_id_to_col.get):
            entries = np.ravel(entry_numbers[parameter_id], order="F").astype(np.int64)
            blocks.append(loading_of[parameter_id][entries])
        return sparse.vstack([*blocks, _constant_loading(1.0, width)], format="csr")

    def _columns(self, cone_program: Any, reductions: Sequence[Any], variable: cp.Variable) -> Ints:
        """Return the QP's column for each entry of a variable, row by row. CVXPY counts column by column."""
        variable_id = self._stand_ins[id(variable)].id
        for reduction in reductions:
            (variable_id,) = reduction.var_id_map.get(variable_id, [variable_id])
        if variable_id not in cone_program.var_id_to_col:
            raise InputError(f"{variable.name()} has no effect on the model; remove it")
        offsets = np.arange(variable.size).reshape(variable.shape, order="F").ravel()
        return np.asarray(cone_program.var_id_to_col[variable_id] + offsets)

    def _row_names(self, cone_program: Any) -> list[str]:
        """Return the rows' names: such as constraint2[5] for the user's, and _row7 for any others."""
        number_of = {constraint.id: number for number, constraint in enumerate(self._problem.constraints)}
        names: list[str] = []
        for constraint in cone_program.constraints:
            if constraint.id not in number_of:
                names += [f"_row{len(names) + i}" for i in range(constraint.size)]
            elif constraint.size == 1:
                names.append(f"constraint{number_of[constraint.id]}")
            else:
                names += [f"constraint{number_of[constraint.id]}[{i}]" for i in range(constraint.size)]
        return names


def _constant_loading(value: Any, width: int) -> Sparse:
    """Return the matrix that turns (ξ, 1) into the entries of a fixed value, row by row."""
    entries = np.ravel(value.toarray() if sparse.issparse(value) else value).astype(np.float64)
    size = len(entries)
    return sparse.csr_array((entries, (np.arange(size), np.full(size, width))), (size, width + 1))


def _tensor_terms(tensor: Sparse | None, theta: Sparse, height: int) -> MatrixTerms:
    """Return the terms of the matrix with `height` rows whose stacked columns are tensor @ theta @ (ξ, 1)."""
    if tensor is None:
        return MatrixTerms.empty()
    tensor = sparse.coo_array(tensor)
    # The tensor has a row for every entry of a dense matrix, so its empty rows are dropped first.
    entries, compact_rows = np.unique(tensor.row, return_inverse=True)
    compact = sparse.csr_array((tensor.data, (compact_rows, tensor.col)), (len(entries), theta.shape[0]))
    terms = sparse.coo_array(compact @ theta)
    columns, rows = np.divmod(entries[terms.row].astype(np.int64), height)
    coordinates = np.where(terms.col == theta.shape[1] - 1, CONSTANT, terms.col).astype(np.int64)
    return MatrixTerms(rows, columns, terms.data, coordinates).where(terms.data != 0)
