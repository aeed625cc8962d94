"""The factorisation in SIMD lanes, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from scenarist.workers.linalg.bordered import factor_pattern, indices, order_elimination
from scenarist.workers.linalg.lanes import LANES, packed, unpacked
from scenarist.workers.linalg.ordering import group_starts
from scenarist.workers.linalg.quasidefinite import LowerTriangle, QuasidefiniteLdl


@pytest.mark.parametrize(
    ("n", "m", "border", "density", "count"),
    [(1, 1, 0, 1.0, 1), (5, 3, 2, 0.5, 3), (30, 20, 40, 0.05, 11), (12, 30, 20, 0.4, 16)],
)
def test_complements_and_solutions_match_dense_algebra(n, m, border, density, count):
    rng = np.random.default_rng(n)
    size = n + m
    jacobian = sparse.random_array((m, n + border), density=density, rng=rng).tocoo()
    rows = n + jacobian.row.astype(int)
    columns = np.where(jacobian.col < n, jacobian.col, m + jacobian.col).astype(int)
    entries = rng.normal(size=(len(rows), count))
    is_constant = rng.random(len(rows)) < 0.5
    entries[is_constant] = entries[is_constant, :1]
    signs = np.repeat([1.0, -1.0], [n, m])
    diagonals = signs[:, None] * rng.uniform(0.1, 2, (size, count))
    weights = rng.uniform(0.1, 1, count)
    b = rng.normal(size=(size, count))
    x = rng.normal(size=border)

    elimination = order_elimination(size, border, rows, columns)
    pattern = factor_pattern(elimination, rows, columns)
    position = elimination.position
    order = np.argsort(position)[:size]
    earlier, later = np.sort([position[rows], position[columns]], axis=0)
    by_column = np.argsort(earlier, kind="stable")
    matrix = LowerTriangle(
        column_starts=indices(group_starts(earlier, size)),
        rows=indices(later[by_column]),
        constants=entries[by_column, 0],
        value_rows=np.where(is_constant[by_column], -1, by_column),
        pivot_signs=signs[order],
    )
    ldl = QuasidefiniteLdl(
        pattern, matrix, packed(entries), packed(np.pad(weights, (0, -count % LANES))[None])
    )
    rhs = packed(np.vstack([b[order], np.zeros((border, count))]))
    terms = ldl.factorise(packed(diagonals[order]), 1e-12, scratch=np.full_like(rhs, np.nan))
    reduced = ldl.forward(rhs)
    ldl.backward(rhs, x)

    expected_schur = np.zeros((border, border))
    expected_reduced = np.zeros(border)
    for k in range(count):
        whole = sparse.coo_array((entries[:, k], (rows, columns)), shape=(size + border,) * 2).toarray()
        whole += whole.T
        K, B = whole[:size, :size] + np.diag(diagonals[:, k]), whole[:size, size:]
        expected_schur -= weights[k] * B.T @ np.linalg.solve(K, B)
        expected_reduced -= weights[k] * B.T @ np.linalg.solve(K, b[:, k])
        assert unpacked(rhs, count)[position[:size], k] == pytest.approx(np.linalg.solve(K, b[:, k] - B @ x))
    parts = (terms.sparse_values, pattern.schur_rows.astype(int), pattern.schur_starts.astype(int))
    schur = sparse.csc_array(parts, shape=(border, border)).toarray()
    schur += terms.positive @ terms.positive.T - terms.negative @ terms.negative.T
    assert np.tril(schur) == pytest.approx(np.tril(expected_schur), abs=1e-9)
    assert reduced == pytest.approx(expected_reduced)
    assert (len(pattern.dense_columns) > 0) == (border >= 20)


def test_a_chain_with_a_border_at_every_link_is_not_eliminated_from_its_ends():
    """From the ends, the k-th column would hold k rows of the border, and the work would be cubic."""
    size = 400
    links = np.arange(size)
    rows = np.append(links[1:], size + links)
    columns = np.append(links[:-1], links)
    assert order_elimination(size, size, rows, columns).multiplications < size**3 / 40
