"""Constraint preconditioners: each solves [G J'; J 0] [u; w] = [r; b] for a definite stand-in G of H."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.workers.linalg.incomplete import IncompleteCholesky
from scenarist.workers.linalg.ldl import Ldl
from scenarist.workers.linalg.tree import analyse
from scenarist.workers.nonlinear.form import Form

Apply = Callable[[Floats, Floats], tuple[Floats, Floats]]
MIN_DIAGONAL, RANK_SLACK, PAIR_DOMINANCE = 1e-8, 1e-10, 0.9
MAX_DENSE_EQUATIONS, DENSE_ROW = 100, 15


def projection(form: Form, H: Sparse, J: Sparse) -> Apply:
    """G = I, the orthogonal projection of Argáez (1997)."""
    return _factorised(sparse.eye_array(form.n), J)


def diagonal(form: Form, H: Sparse, J: Sparse) -> Apply:
    """The diagonal of H, and a 2 × 2 block for each pair (Lukšan, Matonoha and Vlček, 2010). Those blocks
    can be indefinite, so their corners are cut back."""
    main = np.maximum(np.abs(H.diagonal()), MIN_DIAGONAL)
    a, b = form.side_of[form.a], form.side_of[form.b]
    a, b = a[a != b], b[a != b]
    if not len(a):
        return _factorised(sparse.diags_array(main), J)
    share = main / np.bincount(np.append(a, b), minlength=form.n).clip(min=1)
    most = PAIR_DOMINANCE * np.sqrt(share[a] * share[b])
    corners = sparse.coo_array((np.clip(H[a, b], -most, most), (a, b)), H.shape)
    return _factorised(sparse.diags_array(main) + corners + corners.T, J)


def cholesky(form: Form, H: Sparse, J: Sparse) -> Apply:
    """An incomplete factor of the condensed Hessian Z'HZ, where Z gives the slacks' steps (Hei, 2007)."""
    n, inequalities = form.model.n, form.slack_rows
    equations = np.setdiff1d(np.arange(form.m), inequalities)
    own, through = J[inequalities][:, :n], J[inequalities][:, n:] + sparse.eye_array(len(inequalities))
    lift = sparse.eye_array(len(inequalities)) + through  # the relaxation's slacks depend on other slacks
    Z = sparse.vstack([sparse.eye_array(n), lift @ own], format="csr")
    Zt = sparse.csr_array(Z.T)
    # A long row would fill the matrix, so only its diagonal counts.
    long = np.diff(Z.indptr) > DENSE_ROW * np.sqrt(n)
    short = sparse.diags_array(1.0 - long) @ Z
    condensed = short.T @ H @ short + sparse.diags_array(Zt.power(2) @ (H.diagonal() * long))
    inner = _with_equations(IncompleteCholesky(condensed), J[equations][:, :n])

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        u, w = np.append(np.zeros(n), -(lift @ b[inequalities])), np.zeros(form.m)
        own, w[equations] = inner(Zt @ (r - H @ u), b[equations])
        u += Z @ own
        w[inequalities] = lift.T @ (H @ u - r)[n:]
        return u, w

    return apply


def _with_equations(factor: IncompleteCholesky, A: Sparse) -> Apply:
    if A.shape[0] > MAX_DENSE_EQUATIONS:
        return _factorised(factor.product(), A)
    solved = np.array([factor.solve(row) for row in A.toarray()]).reshape(A.shape)
    complement = A @ solved.T
    size = np.sqrt(complement.diagonal().clip(min=1e-300))
    inverse = (
        linalg.pinvh(complement / size / size[:, None], check_finite=False) / size / size[:, None]
        if len(size)
        else complement
    )

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        u = factor.solve(r)
        w = inverse @ (A @ u - b)
        return u - w @ solved, w

    return apply


def _factorised(G: Sparse, J: Sparse) -> Apply:
    n, size = G.shape[0], sum(J.shape)
    upper, J, everything = sparse.triu(G, format="coo"), sparse.coo_array(J), np.arange(size)
    rows = np.concatenate([everything, upper.row, n + J.row])
    columns = np.concatenate([everything, upper.col, J.col])
    values = np.concatenate([np.zeros(size), upper.data, J.data])[None]
    ldl = Ldl(size, *analyse(size, rows, columns, 0), 1)
    ldl.factorise(values)
    if ldl.zeros[0] or ldl.negatives[0] != size - n:
        values[0, n:size] = -RANK_SLACK
        ldl.factorise(values)

    def apply(r: Floats, b: Floats) -> tuple[Floats, Floats]:
        solution = ldl.solve(np.concatenate([r, b])[None])[0][0]
        return solution[:n], solution[n:]

    return apply


PRECONDITIONERS = {"cg-projection": projection, "cg-diagonal": diagonal, "cg-cholesky": cholesky}
