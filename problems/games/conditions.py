"""The KKT conditions of all the players together, as a stochastic LCP.

In the notation of `LcpModel`, z is y followed by the multipliers of the second stage, and f is x followed by
the multipliers of the first stage's rows. With every constraint written as Gy + Hx ≥ g or as Ax ≥ a,

    M = [D  −G']    N = [0  0]    q = [ d]    B = [J  −A']    b = [−c]    W = N',
        [G   0 ]        [H  0]        [−g]        [A   0 ]        [ a]

where J is the matrix of the players' Q and their coupling. So the LCP is monotone whenever J is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.twostage.model import SecondStage, TwoStageModel
from scenarist.problems.uncertainty.affine import AffineBuilder

# The terms' rows, columns, weights and coordinates of ξ: see `AffineData.terms`.
_Terms = tuple[Ints, Ints, Floats, Ints]


class _Constraints(NamedTuple):
    """The second-stage constraints sign × (activity − bound) ≥ 0 that come from one field of bounds."""

    bound_field: str
    sign: float  # 1 for a lower bound, and −1 for an upper bound
    has_multiplier: Flags  # for each entry of the field
    is_equality: Flags  # where the constraint holds with = 0, so that its multiplier is free
    y_terms: _Terms  # the activity's coefficients of y
    x_terms: _Terms | None = None  # and those of x


class _FirstStageRows(NamedTuple):
    """The first stage's rows as Ax ≥ a."""

    A: Floats
    a: Floats
    multiplier_lower: Floats  # −∞ for an equality, and otherwise 0


def optimality_conditions(model: TwoStageModel, jacobian: Sparse) -> LcpModel:
    """Return the KKT conditions of a two-stage model, with `jacobian` in place of its first-stage Hessian."""
    first, second = model.first, model.second
    rows = _first_stage_rows(first)
    row_count = len(rows.A)
    nonnegative_y, constraint_sets = _second_stage_constraints(second)
    free = np.concatenate(
        [~nonnegative_y, *(group.is_equality[group.has_multiplier] for group in constraint_sets)]
    )

    builder = lcp_builder(len(free), first.n + row_count)
    builder.add("M", *second.terms("D"))
    builder.add("q", *second.terms("d"))
    next_index = second.n
    for constraints in constraint_sets:
        _add_constraints(builder, second, constraints, next_index)
        next_index += int(constraints.has_multiplier.sum())
    b = np.concatenate([-first.cost, rows.a])
    builder.add("b", np.arange(len(b)), 0, b)

    return LcpModel(
        data=builder.data(second.loading.shape[1]),
        free=free,
        B=np.block([[jacobian.toarray(), -rows.A.T], [rows.A, np.zeros((row_count, row_count))]]),
        lower=np.concatenate([first.lower, rows.multiplier_lower]),
        upper=np.append(first.upper, np.full(row_count, np.inf)),
        scenarios=model.scenarios,
    )


def _first_stage_rows(first: Program) -> _FirstStageRows:
    """Return a row for each finite lower bound, and then a negated row for each other finite upper bound."""
    is_equality = first.row_lower == first.row_upper
    has_lower = np.isfinite(first.row_lower)
    has_upper = np.isfinite(first.row_upper) & ~is_equality
    matrix = first.matrix.toarray()
    return _FirstStageRows(
        A=np.vstack([matrix[has_lower], -matrix[has_upper]]),
        a=np.concatenate([first.row_lower[has_lower], -first.row_upper[has_upper]]),
        multiplier_lower=np.append(np.where(is_equality[has_lower], -np.inf, 0.0), np.zeros(has_upper.sum())),
    )


def _second_stage_constraints(second: SecondStage) -> tuple[Flags, list[_Constraints]]:
    """Return where y has the plain bound y ≥ 0, and all the other constraints.

    The LCP itself keeps such a y non-negative, so that bound needs no multiplier. An equality has one, which
    is listed with its lower bound.
    """
    equal_rows = _bounds_coincide(second, "h_lower", "h_upper")
    fixed_y = _bounds_coincide(second, "y_lower", "y_upper")
    has_random_lower = np.isin(np.arange(second.n), second.random_entries("y_lower"))
    nonnegative_y = (second.base[second.spans["y_lower"]] == 0) & ~has_random_lower & ~fixed_y

    def is_finite(field: str) -> Flags:
        return np.isfinite(second.base[second.spans[field]])

    W, T = second.terms("W"), second.terms("T")
    diagonal = np.arange(second.n)
    identity = (diagonal, diagonal, np.ones(second.n), np.full(second.n, -1))
    return nonnegative_y, [
        _Constraints("h_lower", 1.0, is_finite("h_lower"), equal_rows, y_terms=W, x_terms=T),
        _Constraints("h_upper", -1.0, is_finite("h_upper") & ~equal_rows, equal_rows, y_terms=W, x_terms=T),
        _Constraints("y_lower", 1.0, is_finite("y_lower") & ~nonnegative_y, fixed_y, y_terms=identity),
        _Constraints("y_upper", -1.0, is_finite("y_upper") & ~fixed_y, fixed_y, y_terms=identity),
    ]


def _add_constraints(
    builder: AffineBuilder, second: SecondStage, constraints: _Constraints, start: int
) -> None:
    """Add the parts of g, G and H for some constraints, whose multipliers begin at z[start]."""
    sign = constraints.sign
    multiplier_index = start + np.cumsum(constraints.has_multiplier) - 1

    def in_multiplier_rows(terms: _Terms) -> _Terms:
        """Return the terms of the constraints that have a multiplier, each moved to that multiplier's row."""
        rows, columns, weights, coordinates = terms
        kept = constraints.has_multiplier[rows]
        return multiplier_index[rows[kept]], columns[kept], weights[kept], coordinates[kept]

    rows, columns, weights, coordinates = in_multiplier_rows(second.terms(constraints.bound_field))
    builder.add("q", rows, columns, -sign * weights, coordinates)

    rows, columns, weights, coordinates = in_multiplier_rows(constraints.y_terms)
    builder.add("M", rows, columns, sign * weights, coordinates)
    builder.add("M", columns, rows, -sign * weights, coordinates)

    if constraints.x_terms is not None:
        rows, columns, weights, coordinates = in_multiplier_rows(constraints.x_terms)
        builder.add("N", rows, columns, sign * weights, coordinates)
        builder.add("W", columns, rows, sign * weights, coordinates)


def _bounds_coincide(second: SecondStage, lower_field: str, upper_field: str) -> Flags:
    """Return where a lower and an upper bound are the same function of ξ."""
    same_base = second.base[second.spans[lower_field]] == second.base[second.spans[upper_field]]
    difference = _field_loading(second, lower_field) - _field_loading(second, upper_field)
    return np.asarray(same_base & (abs(difference).sum(axis=1) == 0))


def _field_loading(second: SecondStage, field: str) -> Sparse:
    """Return the coefficients of ξ in a vector field, with a row for each entry, random or not."""
    terms = second.loading[second.random_spans[field]].tocoo()
    rows = second.random_entries(field)[terms.row]
    length = len(second.base[second.spans[field]])
    return sparse.csr_array((terms.data, (rows, terms.col)), (length, terms.shape[1]))
