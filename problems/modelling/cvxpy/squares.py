"""Substitutes out the variables t = By + b that CVXPY adds for the argument of a square.

They double the size of a subproblem and make its Hessian singular, which about triples its time.
But expanding a square cancels digits, so the result is only an alternative form; see `PresolvedModel`.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Ints
from scenarist.problems.modelling.cvxpy.parametric import Entries, ParametricQP
from scenarist.problems.uncertainty.scenarios import Table

LONGEST_ROW = 100  # a row of B adds the square of its length to the Hessian


def without_square_variables(
    qp: ParametricQP, auxiliary: Flags, late: Flags, scenarios: Table
) -> tuple[ParametricQP, Ints, Table, float] | None:
    """Also returns the columns that are now idle, whose rows are left empty, and the mean of ½b'Pb.

    That term is not affine in ξ, so the table gets it as one more coordinate. None if no variable can go.
    """
    n, m, A, q, P, width = qp.n, len(qp.equal), qp.A, qp.q, qp.P, scenarios.width
    defining = _definitions(qp, auxiliary & late, late)
    if len(defining.rows) == 0:
        return None
    column, pivot, idle = np.zeros(m, np.int64), np.ones(m), np.isin(np.arange(n + 1), defining.columns)
    column[defining.rows], pivot[defining.rows] = defining.columns, defining.weights
    gone = np.isin(A.rows, defining.rows)
    rest = A.where(gone & ~idle[A.columns])
    # Every variable as a function of (the others, ξ, 1).
    places = np.where(rest.columns < n, rest.columns, n + rest.coordinates % (width + 1))
    shape = n, n + width + 1
    S = sparse.csr_array((-rest.weights / pivot[rest.rows], (column[rest.rows], places)), shape)
    S = S + sparse.diags_array(1.0 * ~idle[:n]) @ sparse.eye_array(*shape)
    touched, priced = idle[P.rows] | idle[P.columns], idle[q.rows]
    own = sparse.csr_array((P.weights[touched], (P.rows[touched], P.columns[touched])), (n, n))
    H = sparse.csr_array(S.T @ (0.5 * (own + own.T)) @ S)
    linear = np.bincount(q.rows[priced], q.weights[priced], n) @ S

    coordinates, curved, mixed = np.append(np.arange(width), -1), H[:n, :n].tocoo(), H[:n, n:].tocoo()
    q = q.where(~priced).joined(
        Entries.of(mixed.row, 0, mixed.data, coordinates[mixed.col]),
        Entries.of(np.arange(n), 0, linear[:n]),
        Entries.of(n, 0, linear[n:], coordinates),
        Entries.of([n], 0, 1.0, width),
    )
    P = P.where(~touched).joined(Entries.of(curved.row, curved.col, curved.data))
    xi = np.vstack([scenarios.values, np.ones(scenarios.count)])
    squares = 0.5 * np.einsum("ik,ik->k", H[n:, n:] @ xi, xi)
    xi[-1], qp = squares, replace(qp, A=A.where(~gone), q=q.where(q.weights != 0), P=P)
    return qp, defining.columns, replace(scenarios, values=xi), float(squares @ scenarios.probabilities)


def _definitions(qp: ParametricQP, eligible: Flags, late: Flags) -> Entries:
    """For each variable that can go, its entry in the one row that it has."""
    n, m, A, q, P = qp.n, len(qp.equal), qp.A, qp.q, qp.P
    curved = np.isin(np.arange(n), P.rows) & ~np.isin(np.arange(n), [*P.rows[P.random], *P.columns[P.random]])
    lone = np.append(eligible & curved, False) & (np.bincount(A.columns, minlength=n + 1) == 1)
    lone[q.rows[q.random]] = False
    offset = A.columns == n
    unfit = np.where(
        offset,
        np.isinf(A.weights),
        A.random | ~np.append(late, True)[A.columns],
    )
    fit = qp.equal & (np.bincount(A.rows, unfit, m) == 0) & (np.bincount(A.rows, lone[A.columns], m) == 1)
    fit &= np.bincount(A.rows, ~offset, m) <= LONGEST_ROW + 1
    return A.where(lone[A.columns] & fit[A.rows])
