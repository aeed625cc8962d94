"""The multifrontal LDL' factorisation, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from scenarist.workers.linalg.ldl import Ldl
from scenarist.workers.linalg.tree import analyse


def saddle_point_matrix(rng, n, m, density):
    """Return a KKT matrix whose Hessian is indefinite with many zeros on its diagonal, and J of full rank."""
    H = sparse.random_array((n, n), density=density, rng=rng).toarray()
    H = H + H.T + np.diag(rng.normal(size=n) * (np.arange(n) >= m))
    J = sparse.random_array((m, n), density=density, rng=rng).toarray() + np.eye(m, n)
    return np.block([[H, J.T], [J, np.zeros((m, m))]])


def factorised(matrices, kept=0, dense=False):
    """Return the factors of a stack of dense symmetric matrices, taken as sparse ones."""
    size = matrices.shape[1]
    pattern = np.triu(matrices.any(axis=0) | np.eye(size, dtype=bool))
    rows, columns = map(np.ascontiguousarray, np.nonzero(pattern))
    ldl = Ldl(size, *analyse(size, rows, columns, kept, dense), len(matrices))
    ldl.factorise(np.ascontiguousarray(matrices[:, rows, columns]))
    return ldl


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kept", [0, 3])
@pytest.mark.parametrize(("n", "m", "density"), [(1, 0, 1), (4, 2, 0.5), (30, 12, 0.1), (200, 90, 0.01)])
def test_inertia_solutions_and_complements_match_dense_algebra(n, m, density, kept, dense):
    rng = np.random.default_rng(n)
    for _ in range(8):
        inner = saddle_point_matrix(rng, n, m, density)
        whole = np.pad(inner, (kept, 0))
        whole[:kept] = rng.normal(size=(kept, len(whole))) * (rng.random((kept, len(whole))) < 0.3)
        matrices = np.triu(whole * rng.uniform(0.5, 2, (3, *whole.shape)))
        matrices += np.triu(matrices, 1).transpose(0, 2, 1)
        ldl = factorised(matrices, kept, dense)
        rhs = rng.normal(size=(3, len(whole)))
        given = rng.normal(size=kept)
        x, kept_residuals, _ = ldl.solve(rhs, given)
        for k, matrix in enumerate(matrices):
            K, B = matrix[kept:, kept:], matrix[kept:, :kept]
            assert (ldl.negative_pivots[k], ldl.zero_pivots[k]) == ((np.linalg.eigvalsh(K) < 0).sum(), 0)
            assert x[k, kept:] == pytest.approx(
                np.linalg.solve(K, rhs[k, kept:] - B @ given), rel=1e-7, abs=1e-8
            )
            assert kept_residuals[k] == pytest.approx(rhs[k, :kept] - matrix[:kept] @ x[k], abs=1e-8)
            schur = matrix[:kept, :kept] - B.T @ np.linalg.solve(K, B)
            assert ldl.schur[k] == pytest.approx(schur, rel=1e-6, abs=1e-6)


def test_a_repeated_constraint_is_a_zero_pivot():
    J = np.array([[1.0, 2, 0], [0, 1, 1], [1, 2, 0]])
    ldl = factorised(np.block([[np.eye(3), J.T], [J, np.zeros((3, 3))]])[None])
    assert (ldl.negative_pivots[0], ldl.zero_pivots[0]) == (2, 1)


def test_barrier_terms_of_very_different_size_keep_their_inertia():
    rng = np.random.default_rng(0)
    J = sparse.random_array((40, 60), density=0.1, rng=rng).toarray()
    J = np.hstack([J, -np.eye(40)])
    matrix = np.block([[np.diag(10 ** rng.uniform(-10, 10, 100)), J.T], [J, np.zeros((40, 40))]])
    ldl = factorised(matrix[None])
    assert (ldl.negative_pivots[0], ldl.zero_pivots[0]) == (40, 0)
    _, _, errors = ldl.solve(rng.normal(size=(1, 140)))
    assert errors[0] < 1e-12
