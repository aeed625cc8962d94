"""Weighted products A' diag(w) A, against the plain formula."""

import numpy as np
import pytest

from scenarist.workers.linalg.gram import WeightedGram


@pytest.mark.parametrize("columns", [5, 60])
@pytest.mark.parametrize("long_rows", [0, 7])
def test_the_product_with_short_rows_and_empty_columns(columns, long_rows):
    rng = np.random.default_rng(0)
    short = rng.normal(size=(80, columns)) * (rng.random((80, columns)) < 1 / columns)
    long = rng.normal(size=(long_rows, columns)) * (np.arange(columns) % 3 > 0)
    matrix = rng.permutation(np.vstack([short, long]))
    gram = WeightedGram(matrix)
    for weights in rng.random((2, len(matrix))):
        assert gram.upper_triangle(weights) == pytest.approx(np.triu(matrix.T @ (weights[:, None] * matrix)))
