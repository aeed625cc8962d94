"""Solves the first stage's Newton system, once the scenarios are eliminated from it.

The system is  [[Q + S + diag(h), A'], [A, diag(g)]] u = b,  with h > 0 and g < 0. Q is the Hessian without
its diagonal, which h includes. The scenarios' Schur complement S is a sparse matrix, plus either a dense one
or a few terms of rank one.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.program import Program
from scenarist.workers.linalg.bordered import order_elimination
from scenarist.workers.twostage.interior.structure import Structure
from scenarist.workers.twostage.interior_shard import SchurReply

ALWAYS_DENSE = 200  # variables; LAPACK is done with so many before a sparse matrix is put together
DENSE_SPEED = 20  # LAPACK's multiplications in the time of one of a sparse factorisation's
# Rounding in S can spoil its definiteness. The diagonal is then raised by these shares of itself in turn.
DIAGONAL_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)

Solve = Callable[[Floats], Floats]


class SchurSystem:
    """Factorises the system densely or sparsely, whichever its pattern makes cheaper."""

    def __init__(self, first: Program, structure: Structure) -> None:
        self._first = first
        self._linked = structure.linked
        self._off_diagonal = first.hessian - sparse.diags_array(first.hessian.diagonal())
        factor = structure.factor
        self._schur_rows, self._schur_columns = structure.schur_entries()
        self._position = None  # of each row in a sparse factorisation, if that is the cheaper
        dense_work = first.n**3 / 6 / DENSE_SPEED
        schur_size = len(self._schur_rows) if structure.has_low_rank else factor.border**2 / 2
        least_sparse_work = schur_size**2 / max(factor.border, 1) / 2  # if there were no fill
        if first.n > ALWAYS_DENSE and least_sparse_work < dense_work:
            dense = None if structure.has_low_rank else np.ones((factor.border, factor.border))
            pattern = self._sparse_matrix(np.ones(first.n + first.m), np.ones(len(self._schur_rows)), dense)
            elimination = order_elimination(first.n + first.m, 0, *pattern.coords)
            if elimination.multiplications < dense_work:
                self._position = elimination.position

    def factorised(self, diagonal: Floats, replies: Sequence[SchurReply]) -> Solve:
        """Return a function that solves the system with the diagonal (h, g) and the chunks' Schur terms.

        Raises LinAlgError if the matrix cannot be factorised.
        """
        values = np.sum([reply.terms.sparse_values for reply in replies], axis=0)
        dense_parts = [reply.dense for reply in replies if reply.dense is not None]
        dense = sum(dense_parts[1:], dense_parts[0]) if dense_parts else None
        positive = np.hstack([reply.terms.positive for reply in replies])
        negative = np.hstack([reply.terms.negative for reply in replies])
        if self._position is None:
            if positive.size or negative.size:
                dense = positive @ positive.T - negative @ negative.T
            return self._by_cholesky(diagonal, values, dense)
        solve = self._by_sparse_ldl(self._sparse_matrix(diagonal, values, dense))
        return self._with_low_rank_terms(solve, positive, negative)

    def _by_cholesky(self, diagonal: Floats, schur_values: Floats, dense: Floats | None) -> Solve:
        """Eliminate the rows too, and factorise Q + S + diag(h) − A' diag(1 / g) A."""
        n, A = self._first.n, self._first.matrix
        row_weights = -1 / diagonal[n:]
        matrix = (self._off_diagonal + A.T @ A.multiply(row_weights[:, None])).toarray()
        matrix[self._schur_rows, self._schur_columns] += schur_values  # only the lower triangle is read
        if dense is not None:
            matrix[np.ix_(self._linked, self._linked)] += dense
        cholesky = _shifted_cholesky(matrix, matrix.diagonal() + diagonal[:n])

        def solve(rhs: Floats) -> Floats:
            dx = linalg.cho_solve(cholesky, rhs[:n] + (row_weights * rhs[n:]) @ A, check_finite=False)
            return np.append(dx, row_weights * (A @ dx - rhs[n:]))

        return solve

    def _sparse_matrix(self, diagonal: Floats, schur_values: Floats, dense: Floats | None) -> Sparse:
        """Return both triangles of the matrix without its terms of rank one, in COO format."""
        n = self._first.n
        Q, A = self._off_diagonal.tocoo(), self._first.matrix.tocoo()
        every_row = np.arange(len(diagonal))
        below = self._schur_rows > self._schur_columns
        parts = [
            (diagonal, every_row, every_row),
            (Q.data, Q.row, Q.col),
            (A.data, n + A.row, A.col),
            (A.data, A.col, n + A.row),
            (schur_values, self._schur_rows, self._schur_columns),
            (schur_values[below], self._schur_columns[below], self._schur_rows[below]),
        ]
        if dense is not None:
            parts.append(
                (dense.ravel(), np.repeat(self._linked, len(dense)), np.tile(self._linked, len(dense)))
            )
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_array((values, (rows, columns)), shape=(len(diagonal), len(diagonal)))

    def _by_sparse_ldl(self, matrix: Sparse) -> Solve:
        """Factorise a quasi-definite matrix in the order chosen, with pivots from its diagonal."""
        position = self._position
        assert position is not None
        order = np.argsort(position)
        reordered = sparse.csc_array(
            (matrix.data, (position[matrix.row], position[matrix.col])), matrix.shape
        )
        try:
            factors = splu(reordered, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise linalg.LinAlgError(str(error)) from None
        return lambda rhs: factors.solve(rhs[order])[position]

    def _with_low_rank_terms(self, solve: Solve, positive: Floats, negative: Floats) -> Solve:
        """Return the solve for the matrix plus PP' − NN', by the Sherman-Morrison-Woodbury formula."""
        columns = np.hstack([positive, negative])
        if not columns.size:
            return solve
        linked = self._linked
        padded = np.zeros((self._first.n + self._first.m, columns.shape[1]))
        padded[linked] = columns
        responses = solve(padded)
        signs = np.repeat([1.0, -1.0], [positive.shape[1], negative.shape[1]])
        capacitance = linalg.lu_factor(np.diag(signs) + columns.T @ responses[linked], check_finite=False)

        def solve_whole(rhs: Floats) -> Floats:
            first_guess = solve(rhs)
            weights = linalg.lu_solve(capacitance, first_guess[linked] @ columns, check_finite=False)
            return np.asarray(first_guess - responses @ weights)

        return solve_whole


def _shifted_cholesky(matrix: Floats, diagonal: Floats) -> tuple[Floats, bool]:
    """Return the Cholesky factor of a lower triangle with this diagonal, which is raised if it must be."""
    for shift in DIAGONAL_SHIFTS:
        np.fill_diagonal(matrix, np.abs(diagonal) * (1 + shift))
        try:
            factor, is_lower = linalg.cho_factor(matrix, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
        return factor, is_lower
    raise linalg.LinAlgError("the Schur complement is not positive definite")
