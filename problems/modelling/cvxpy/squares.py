"""Substitutes out the variables t = By + b that CVXPY adds for the argument of a square.

They double the size of a subproblem and make its Hessian singular, which about triples its time.
But expanding a square cancels digits, so the result is only an alternative form; see `PresolvedModel`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Ints, Sparse
from scenarist.problems.modelling.cvxpy.parametric_qp import MatrixTerms, ParametricQP
from scenarist.problems.uncertainty.affine import CONSTANT
from scenarist.problems.uncertainty.scenarios import ListedScenarios

MAX_ROW_LENGTH = 100  # of B, since a row adds the square of its length to the Hessian


class ExpandedSquares(NamedTuple):
    """A QP in which the variables t are substituted out. Their columns and defining rows are left empty."""

    qp: ParametricQP
    eliminated_columns: Ints
    scenarios: ListedScenarios  # with one more coordinate for the constant ½b'Pb, which is not affine in ξ
    mean_constant: float  # the mean of that coordinate


def expand_squares(
    qp: ParametricQP, auxiliary: Flags, second_stage: Flags, scenarios: ListedScenarios
) -> ExpandedSquares | None:
    """Return the QP with its squares expanded, or None if no variable can be substituted out.

    `auxiliary` marks the columns that are not the user's, and `second_stage` those of the recourse.
    """
    pivots = _defining_terms(qp, auxiliary & second_stage, second_stage)
    if len(pivots.rows) == 0:
        return None
    n, q, P = qp.n, qp.q, qp.P
    width = scenarios.width
    eliminated = np.isin(np.arange(n + 1), pivots.columns)
    S = _substitution(qp, pivots, width)

    # The objective is ½v'Pv + q'v in the variables v, and entry n of q is its constant.
    # With v = Su and u = (v, ξ, 1), the terms that hold an eliminated variable become ½u'Hu + g'u.
    in_H = eliminated[P.rows] | eliminated[P.columns]
    in_g = eliminated[q.rows]
    hessian = sparse.csr_array((P.weights[in_H], (P.rows[in_H], P.columns[in_H])), (n, n))
    H = sparse.csr_array(S.T @ (0.5 * (hessian + hessian.T)) @ S)
    g = np.bincount(q.rows[in_g], q.weights[in_g], minlength=n) @ S

    quadratic = H[:n, :n].tocoo()
    bilinear = H[:n, n:].tocoo()  # in v and (ξ, 1), so it is a random linear cost
    xi_and_one = np.vstack([scenarios.values, np.ones(scenarios.count)])
    constants = 0.5 * np.einsum("ik,ik->k", H[n:, n:] @ xi_and_one, xi_and_one)

    coordinates = np.append(np.arange(width), CONSTANT)
    q = q.where(~in_g).plus(
        MatrixTerms.of(bilinear.row, 0, bilinear.data, coordinates[bilinear.col]),
        MatrixTerms.of(np.arange(n), 0, g[:n]),
        MatrixTerms.of(n, 0, g[n:], coordinates),
        MatrixTerms.of([n], 0, 1.0, coordinates=width),  # the new coordinate
    )
    smaller_qp = replace(
        qp,
        A=qp.A.where(~np.isin(qp.A.rows, pivots.rows)),
        q=q.where(q.weights != 0),
        P=P.where(~in_H).plus(MatrixTerms.of(quadratic.row, quadratic.col, quadratic.data)),
    )
    extended_xi = xi_and_one  # reused, as the table may be large
    extended_xi[-1] = constants
    return ExpandedSquares(
        qp=smaller_qp,
        eliminated_columns=pivots.columns,
        scenarios=replace(scenarios, values=extended_xi),
        mean_constant=float(constants @ scenarios.probabilities),
    )


def _defining_terms(qp: ParametricQP, eligible: Flags, second_stage: Flags) -> MatrixTerms:
    """Return, for each variable that can be substituted out, its term in the row that defines it.

    Such a variable is eligible, has a quadratic cost, has no random cost, and is in just one row. That row is
    a short equality with fixed coefficients, in second-stage variables of which no other is such a candidate.
    """
    n, A, q, P = qp.n, qp.A, qp.q, qp.P
    has_quadratic_cost = np.isin(np.arange(n), P.rows)
    has_random_hessian = np.isin(np.arange(n), [*P.rows[P.random], *P.columns[P.random]])
    # These flags have an entry for column n too, which holds the offsets.
    is_candidate = np.append(eligible & has_quadratic_cost & ~has_random_hessian, False)
    is_candidate &= np.bincount(A.columns, minlength=n + 1) == 1
    is_candidate[q.rows[q.random]] = False
    in_first_stage = np.append(~second_stage, False)

    def count_by_row(marked_terms: Flags) -> Ints:
        return np.bincount(A.rows[marked_terms], minlength=qp.m)

    is_offset = A.columns == n
    is_obstacle = np.where(is_offset, np.isinf(A.weights), A.random | in_first_stage[A.columns])
    is_definition = (
        qp.is_equality
        & (count_by_row(is_obstacle) == 0)
        & (count_by_row(is_candidate[A.columns]) == 1)
        & (count_by_row(~is_offset) <= MAX_ROW_LENGTH + 1)
    )
    return A.where(is_candidate[A.columns] & is_definition[A.rows])


def _substitution(qp: ParametricQP, pivots: MatrixTerms, width: int) -> Sparse:
    """Return the matrix S for which v = S(v, ξ, 1), and whose columns for the eliminated variables are zero.

    `pivots` holds each eliminated variable's term in its defining row, and `width` is the length of ξ.
    """
    n, A = qp.n, qp.A
    defined_column = np.zeros(qp.m, np.int64)
    defined_column[pivots.rows] = pivots.columns
    pivot_weight = np.ones(qp.m)
    pivot_weight[pivots.rows] = pivots.weights
    eliminated = np.isin(np.arange(n + 1), pivots.columns)

    others = A.where(np.isin(A.rows, pivots.rows) & ~eliminated[A.columns])
    offset_columns = n + np.where(others.random, others.coordinates, width)
    columns = np.where(others.columns < n, others.columns, offset_columns)
    shape = (n, n + width + 1)
    definitions = sparse.csr_array(
        (-others.weights / pivot_weight[others.rows], (defined_column[others.rows], columns)), shape
    )
    identity_on_the_rest = sparse.diags_array(np.where(eliminated[:n], 0.0, 1.0)) @ sparse.eye_array(*shape)
    return definitions + identity_on_the_rest
