"""Decides which variables and rows of one scenario's QP belong to the second stage.

The user gives the stages of the model's variables. Those of the rows, and of the auxiliary variables that
CVXPY adds, are worked out here.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Flags, Ints
from scenarist.problems.modelling.cvxpy.parametric_qp import MatrixTerms, ParametricQP


class InSecondStage(NamedTuple):
    """Marks the columns and the rows of a QP that belong to the second stage."""

    columns: Flags
    rows: Flags


def assign_stages(qp: ParametricQP, x: Ints, y: Ints) -> InSecondStage:
    """Return what belongs to the second stage, given the columns of the user's variables in each stage.

    An auxiliary variable or a row does if a path of rows and Hessian entries links it to y or to anything
    random. Such a path may not pass through x.
    """
    n, A, q, P = qp.n, qp.A, qp.q, qp.P
    can_link = ~np.isin(np.arange(n + 1), [*x, n])
    row_links = A.where(can_link[A.columns])
    hessian_links = P.where(can_link[P.rows] & can_link[P.columns])
    # In the graph, node j is column j, and node n + i is row i.
    component = _components(
        np.append(row_links.columns, hessian_links.rows),
        np.append(n + row_links.rows, hessian_links.columns),
        node_count=n + qp.m,
    )
    random_cost_columns = np.concatenate([q.rows[q.random], P.rows[P.random]])
    random_cost_columns = random_cost_columns[can_link[random_cost_columns]]
    sources = np.concatenate([y, random_cost_columns, n + A.rows[A.random]])
    reached = np.isin(component, component[sources])
    return InSecondStage(columns=reached[:n], rows=reached[n:])


def with_random_costs_in_second_stage(
    qp: ParametricQP, in_second: InSecondStage
) -> tuple[ParametricQP, InSecondStage]:
    """Return an equivalent QP whose first stage has a deterministic cost, and its assignment to stages.

    A block of the Hessian that is random, or that spans both stages, is made to act on second-stage copies of
    its first-stage variables. One more second-stage variable equals the random part of the first stage's
    linear cost. A model with no recourse gets that variable too, so that its second stage is not empty.
    """
    n, m, A, q, P = qp.n, qp.m, qp.A, qp.q, qp.P
    block = _components(P.rows, P.columns, node_count=n)
    moved_blocks = block[P.rows[P.random | in_second.columns[P.rows]]]
    copied = np.flatnonzero(np.isin(block, moved_blocks) & ~in_second.columns)
    copy_count = len(copied)

    in_first_stage = np.append(~in_second.columns, False)  # the constant, in row n of q, stays as it is
    is_moved_cost = q.random & in_first_stage[q.rows]
    moved_costs = q.where(is_moved_cost)
    has_recourse = in_second.columns.any() or copy_count > 0
    needs_cost_variable = is_moved_cost.any() or not has_recourse
    added = copy_count + 1 if needs_cost_variable else copy_count

    # New variable k is defined by new row k: what it stands for, minus the variable, is zero.
    A = A._replace(columns=np.where(A.columns == n, n + added, A.columns)).plus(
        MatrixTerms.of(m + np.arange(added), n + np.arange(added), -1.0),
        MatrixTerms.of(m + np.arange(copy_count), copied, 1.0),
        MatrixTerms.of(m + copy_count, moved_costs.rows, moved_costs.weights, moved_costs.coordinates),
    )
    q = q._replace(rows=np.where(q.rows == n, n + added, q.rows)).where(~is_moved_cost)
    if needs_cost_variable:
        q = q.plus(MatrixTerms.of([n + copy_count], 0, 1.0))
    hessian_column = np.arange(n)
    hessian_column[copied] = n + np.arange(copy_count)
    P = P._replace(rows=hessian_column[P.rows], columns=hessian_column[P.columns])

    all_new = np.ones(added, bool)
    extended = ParametricQP(
        A=A,
        q=q,
        P=P,
        is_equality=np.append(qp.is_equality, all_new),
        n=n + added,
        row_names=qp.row_names + [f"_row{m + k}" for k in range(added)],
    )
    return extended, InSecondStage(np.append(in_second.columns, all_new), np.append(in_second.rows, all_new))


def _components(tails: Ints, heads: Ints, node_count: int) -> Ints:
    """Return the connected component of each node, in the undirected graph with these edges."""
    adjacency = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (node_count, node_count))
    return np.asarray(connected_components(adjacency, directed=False)[1])
