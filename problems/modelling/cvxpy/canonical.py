"""Has CVXPY compile a model once, into a QP whose data are affine in the scenario vector ξ.

This reads CVXPY's internals, for which its version is capped.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.modelling.cvxpy.checks import check_rules, cone_error, shown
from scenarist.problems.modelling.cvxpy.parametric import Entries, ParametricQP
from scenarist.problems.modelling.cvxpy.rewriting import Rewriter

_STRUCTURE = ("symmetric", "PSD", "NSD", "diag", "sparsity")


def integer_entries(variable: Any) -> Flags:
    return _marked(variable, "integer") | _marked(variable, "boolean")


def _marked(variable: Any, attribute: str) -> Flags:
    marks = np.full(variable.shape or (1,), variable.attributes[attribute] is True)
    if variable.attributes[attribute] and not marks.all():
        marks[getattr(variable, f"{attribute}_idx")] = True
    return marks.ravel()


class Canonical:
    """The user's model is not touched: its leaves are swapped for plain ones in a copy."""

    def __init__(self, problem: Any, variables: Sequence[Any], random: Sequence[Any]) -> None:
        for leaf in (*variables, *problem.parameters(), *problem.constants()):
            if leaf.is_complex():
                raise InputError(f"{shown(leaf)} is complex; write the model in its real and imaginary parts")
        self._problem, self._variables, self._random = problem, variables, random
        self._plain = {id(own): _plain_variable(own) for own in variables}
        self._plain |= {id(own): _plain_parameter(own) for own in random}
        self._fixed = [own for own in problem.parameters() if id(own) not in self._plain]
        self._plain |= {id(own): cp.Constant(own.value) for own in self._fixed}
        rewriter = Rewriter(self._plain)
        self._copy = self._copied(rewriter)
        check_rules(self._copy)
        self._has_parameter_squares = rewriter.has_parameter_squares
        self.logical_leaves = rewriter.logical_leaves
        for leaf in self.logical_leaves:
            if isinstance(leaf, cp.Variable) and not _marked(leaf, "boolean").all():
                raise InputError(f"{leaf.name()} is used in cp.logic, so all its entries must be boolean")

    def needs_sign_of(self, parameter: Any) -> bool:
        """Whether the model is convex only thanks to the parameter's declared sign."""
        unsigned = self._plain | {id(parameter): cp.Parameter(parameter.shape)}
        return not self._copied(Rewriter(unsigned)).is_dcp()

    def compiled(self, loadings: Sequence[Sparse], width: int) -> tuple[ParametricQP, list[Ints]]:
        """The QP to minimise, and each variable's columns. Random parameter i is loadings[i] @ (ξ, 1)."""
        copy = self._copy
        if self._has_parameter_squares:
            copy = self._copied(Rewriter(self._plain, squares_as_variables=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern the copy
            data, chain, _ = copy.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        cone = data[cp.settings.PARAM_PROB]
        m, n, equalities = cone.constr_size, cone.x.size, cone.cone_dims.zero
        if equalities + cone.cone_dims.nonneg < m:
            raise cone_error(self._copy)
        theta = self._parameter_vector(cone, chain, loadings, width)
        qp = ParametricQP(
            _entries(cone.A, theta, max(m, 1)),
            _entries(cone.q, theta, n + 1),
            _entries(cone.P, theta, n),
            np.arange(m) < equalities,
            n,
            self._row_names(cone),
        )
        return qp, [self._columns(cone, chain, variable) for variable in self._variables]

    def _copied(self, rewriter: Rewriter) -> Any:
        try:
            constraints = rewriter.copy(list(self._problem.constraints))
            for variable in self._variables:
                constraints += _attribute_constraints(variable, rewriter)
            objective = rewriter.copy(self._problem.objective)
            copy = cp.Problem(objective, constraints + rewriter.constraints)
        except (ValueError, TypeError) as error:
            raise InputError(f"the model holds an expression that cannot be compiled: {error}") from None
        for variable in copy.variables():
            if id(variable) in self._plain:
                raise InputError(
                    f"{variable.name()} is inside a nested problem; write its constraints directly"
                )
        return copy

    def _parameter_vector(self, cone: Any, chain: Any, loadings: Sequence[Sparse], width: int) -> Sparse:
        """CVXPY's vector of parameters, which ends in a 1, as a matrix that acts on (ξ, 1)."""
        known = {own.id: _constant_rows(own.value, width) for own in self._fixed}
        entries = {}
        for parameter, loading in zip(self._random, loadings, strict=True):
            # The original survives where it is an atom's setting, as huber's threshold is.
            known |= dict.fromkeys((parameter.id, self._plain[id(parameter)].id), loading)
        for parameter in self._copy.parameters():
            entries[parameter.id] = np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        for reduction in chain.reductions:  # a symmetric or sparse parameter keeps only some entries
            if renamed := reduction.param_id_map:
                known |= {new: known[old] for old, (new,) in renamed.items()}
                entries = reduction.param_forward(entries)
        blocks = [
            known[own][np.ravel(entries[own], order="F").astype(np.int64)]
            for own in sorted(cone.id_to_param, key=cone.param_id_to_col.get)
        ]
        return sparse.vstack([*blocks, _constant_rows(1.0, width)], format="csr")

    def _columns(self, cone: Any, chain: Any, variable: Any) -> Ints:
        """In row-major order."""
        own = self._plain[id(variable)].id
        for reduction in chain.reductions:
            (own,) = reduction.var_id_map.get(own, [own])
        if own not in cone.var_id_to_col:
            raise InputError(f"{variable.name()} has no effect on the model; remove it")
        return np.asarray(
            cone.var_id_to_col[own] + np.arange(variable.size).reshape(variable.shape, order="F").ravel()
        )

    def _row_names(self, cone: Any) -> list[str]:
        numbers = {constraint.id: number for number, constraint in enumerate(self._problem.constraints)}
        names: list[str] = []
        for constraint in cone.constraints:
            if constraint.id in numbers:
                name = f"constraint{numbers[constraint.id]}"
                names += [name] if constraint.size == 1 else [f"{name}[{i}]" for i in range(constraint.size)]
            else:
                names += [f"_row{len(names) + i}" for i in range(constraint.size)]
        return names


def _plain_variable(variable: Any) -> Any:
    """Only the sign stays an attribute, since the DCP rules may need it."""
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        raise InputError(
            f"{variable.name()} is a semidefinite variable, which needs a cone that a QP does not have"
        )
    nonneg = variable.is_nonneg()
    return cp.Variable(
        variable.shape, name=variable.name(), nonneg=nonneg, nonpos=variable.is_nonpos() and not nonneg
    )


def _plain_parameter(parameter: Any) -> Any:
    """It has no value, so none can be compiled in."""
    kept = {name: parameter.attributes[name] for name in _STRUCTURE if parameter.attributes[name]}
    if not kept:
        kept = {
            "nonneg": parameter.is_nonneg(),
            "nonpos": parameter.is_nonpos() and not parameter.is_nonneg(),
        }
    return cp.Parameter(parameter.shape, name=parameter.name(), **kept)


def _attribute_constraints(variable: Any, rewriter: Rewriter) -> list[Any]:
    own, constraints = rewriter.copy(variable), []
    limits: list[Floats] = [np.full(variable.shape, sign * np.inf) for sign in (-1, 1)]
    for side, bound in enumerate(variable.bounds or ()):
        if isinstance(bound, cp.Expression):
            constraints.append(own <= rewriter.copy(bound) if side else own >= rewriter.copy(bound))
        elif bound is not None:
            limits[side][...] = bound.toarray() if sparse.issparse(bound) else bound
    lower, upper = (limit.ravel() for limit in limits)
    binary, zero = _marked(variable, "boolean"), np.zeros(variable.shape, bool)
    if variable.attributes["diag"]:
        zero |= ~np.eye(variable.shape[-1], dtype=bool)
    if variable.sparse_idx is not None:
        zero[...] = True
        zero[variable.sparse_idx] = False
    lower = np.where(binary, np.maximum(lower, 0), lower)
    upper = np.where(binary, np.minimum(upper, 1), upper)
    lower[zero.ravel()] = upper[zero.ravel()] = 0
    flat = cp.vec(own, order="C")
    for sign, limit in ((-1, lower), (1, upper)):
        if len(finite := np.flatnonzero(np.isfinite(limit))):
            constraints.append(sign * flat[finite] <= sign * limit[finite])
    if variable.attributes["symmetric"] and variable.shape[-1] > 1:
        above = np.nonzero(np.triu(np.ones(variable.shape, bool), 1))
        constraints.append(own[above] == own[(*above[:-2], above[-1], above[-2])])
    return constraints


def _constant_rows(value: Any, width: int) -> Sparse:
    column = np.ravel(value.toarray() if sparse.issparse(value) else value).astype(np.float64)
    rows = np.arange(len(column))
    return sparse.csr_array((column, (rows, np.full(len(column), width))), (len(column), width + 1))


def _entries(tensor: Any, theta: Sparse, height: int) -> Entries:
    """A tensor's rows run down the columns of a matrix of this height, and its columns over parameters."""
    if tensor is None:
        return Entries.none()
    tensor = sparse.coo_array(tensor)
    present, rows = np.unique(tensor.row, return_inverse=True)
    terms = sparse.coo_array(
        sparse.csr_array((tensor.data, (rows, tensor.col)), (len(present), theta.shape[0])) @ theta
    )
    columns, rows = np.divmod(present[terms.row].astype(np.int64), height)
    coordinates = np.where(terms.col == theta.shape[1] - 1, -1, terms.col).astype(np.int64)
    return Entries(rows, columns, terms.data, coordinates).where(terms.data != 0)
