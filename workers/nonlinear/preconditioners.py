"""Constraint preconditioners for the KKT matrix [H J'; J 0].

Each is a function of (r, b) that solves [G J'; J 0] [u; w] = [r; b], for a positive definite approximation G
of H.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from scenarist.problems.core.arrays import MIN_DIVISOR, Floats, Sparse
from scenarist.workers.linalg.incomplete import IncompleteCholesky
from scenarist.workers.linalg.ldl import Ldl
from scenarist.workers.linalg.tree import analyse
from scenarist.workers.nonlinear.standard_form import StandardForm

Preconditioner = Callable[[Floats, Floats], tuple[Floats, Floats]]

MIN_DIAGONAL = 1e-8  # keeps a diagonal G positive definite
DUAL_SHIFT = 1e-10  # subtracted from the zero block's diagonal if J has deficient rank
PAIR_DOMINANCE = 0.9  # of the largest off-diagonal entry with which a pair's block is still semidefinite
MAX_DENSE_EQUATIONS = 100  # up to so many equations are eliminated through a dense Schur complement
DENSE_ROW_FACTOR = 15  # a row is dense if it has more entries than this times √n


def projection(form: StandardForm, H: Sparse, J: Sparse) -> Preconditioner:
    """Return the preconditioner with G = I, which is the orthogonal projection of Argáez (1997)."""
    return _factorised(sparse.eye_array(form.n), J)


def block_diagonal(form: StandardForm, H: Sparse, J: Sparse) -> Preconditioner:
    """Return the preconditioner of Lukšan, Matonoha and Vlček (2010).

    G is the diagonal of H, with a 2 × 2 block for each complementarity pair. Those blocks can be indefinite,
    so their off-diagonal entries are clipped.
    """
    diagonal = np.maximum(np.abs(H.diagonal()), MIN_DIAGONAL)
    a = form.bound_variables[form.first_members]
    b = form.bound_variables[form.second_members]
    a, b = a[a != b], b[a != b]  # the two bounds of one variable have no off-diagonal entry
    if not len(a):
        return _factorised(sparse.diags_array(diagonal), J)
    # A variable in several pairs shares its diagonal entry between their blocks.
    pair_counts = np.bincount(np.append(a, b), minlength=form.n)
    diagonal_per_pair = diagonal / pair_counts.clip(min=1)
    limit = PAIR_DOMINANCE * np.sqrt(diagonal_per_pair[a] * diagonal_per_pair[b])
    off_diagonal = sparse.coo_array((np.clip(H[a, b], -limit, limit), (a, b)), H.shape)
    return _factorised(sparse.diags_array(diagonal) + off_diagonal + off_diagonal.T, J)


def incomplete_cholesky(form: StandardForm, H: Sparse, J: Sparse) -> Preconditioner:
    """Return the preconditioner of Hei (2007), an incomplete factor of the condensed Hessian Z'HZ.

    Z extends a step in the model's variables to the slacks, so that the inequalities' rows stay satisfied.
    """
    n = form.model.n
    inequalities = form.slack_rows
    equations = np.setdiff1d(np.arange(form.m), inequalities)
    # In the slacks, J is −(I − N), where N is the dependence of the rows d_a d_b ≤ γ on other slacks.
    # As N² = 0, the inverse of I − N is I + N.
    identity = sparse.eye_array(len(inequalities))
    N = J[inequalities][:, n:] + identity
    slack_inverse = identity + N
    Z = sparse.vstack([sparse.eye_array(n), slack_inverse @ J[inequalities][:, :n]], format="csr")
    Z_transpose = sparse.csr_array(Z.T)

    # A dense row would fill the matrix, so it adds to the diagonal only.
    is_dense = np.diff(Z.indptr) > DENSE_ROW_FACTOR * np.sqrt(n)
    sparse_rows = sparse.diags_array(np.where(is_dense, 0.0, 1.0)) @ Z
    from_dense_rows = sparse.diags_array(Z_transpose.power(2) @ (H.diagonal() * is_dense))
    condensed = sparse_rows.T @ H @ sparse_rows + from_dense_rows
    solve_condensed = _with_equations(IncompleteCholesky(condensed), J[equations][:, :n])

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        u = np.append(np.zeros(n), -(slack_inverse @ b[inequalities]))
        w = np.zeros(form.m)
        model_step, w[equations] = solve_condensed(Z_transpose @ (r - H @ u), b[equations])
        u += Z @ model_step
        w[inequalities] = slack_inverse.T @ (H @ u - r)[n:]
        return u, w

    return apply


def _with_equations(factor: IncompleteCholesky, A: Sparse) -> Preconditioner:
    """Return a solver of [G A'; A 0], where G = LL' for the incomplete factor L."""
    if A.shape[0] > MAX_DENSE_EQUATIONS:
        return _factorised(factor.product(), A)
    solved_rows = np.array([factor.solve(row) for row in A.toarray()]).reshape(A.shape)  # A G⁻¹
    inverse = _scaled_pseudoinverse(A @ solved_rows.T)

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        u = factor.solve(r)
        w = inverse @ (A @ u - b)
        return u - w @ solved_rows, w

    return apply


def _scaled_pseudoinverse(matrix: Floats) -> Floats:
    """Return a generalised inverse of a semidefinite matrix, whose rank is judged with a unit diagonal."""
    if not len(matrix):
        return matrix
    scale = np.sqrt(matrix.diagonal().clip(min=MIN_DIVISOR))
    return linalg.pinvh(matrix / scale / scale[:, None], check_finite=False) / scale / scale[:, None]


def _factorised(G: Sparse, J: Sparse) -> Preconditioner:
    """Return a solver of [G J'; J 0] by sparse factorisation."""
    m, n = J.shape
    size = n + m
    triangle = sparse.triu(G, format="coo")
    J = sparse.coo_array(J)
    diagonal = np.arange(size)
    rows = np.concatenate([diagonal, triangle.row, n + J.row])
    columns = np.concatenate([diagonal, triangle.col, J.col])
    values = np.concatenate([np.zeros(size), triangle.data, J.data])[None]
    ldl = Ldl(size, *analyse(size, rows, columns, kept=0), count=1)
    ldl.factorise(values)
    if ldl.zero_pivots[0] or ldl.negative_pivots[0] != m:
        values[0, n:size] = -DUAL_SHIFT
        ldl.factorise(values)

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        solutions, _, _ = ldl.solve(np.concatenate([r, b])[None])
        return solutions[0, :n], solutions[0, n:]

    return apply


# The preconditioner that each value of the option `step` selects.
PRECONDITIONERS = {
    "cg-projection": projection,
    "cg-diagonal": block_diagonal,
    "cg-cholesky": incomplete_cholesky,
}
