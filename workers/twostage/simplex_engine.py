"""The engine for second-stage LPs of moderate size, which prepares their data for the simplex kernel.

The kernel's variables are y and the slacks s = −Wy. Its data are one flat vector, which holds the costs, the
lower bounds and the upper bounds of those variables, and then the entries of [W I] by column and by row.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.twostage import simplex
from scenarist.workers.twostage.batch import Batch, BatchRequest, UncheckedSolutions, WarmStarts

PERTURBATION = 2e-7  # of the costs; far below most nonzero reduced costs, so an optimal basis stays optimal
POOL_SIZE = 32  # the factorised bases that are kept for bunching
_VECTORS = ("d", "y_lower", "y_upper")  # in their order in the flat vector


class SimplexEngine:
    """Solves LPs by the compiled dual simplex method, with bunching if the scenarios share d and W."""

    compiled = True
    pack_size = 1
    starts_from_others = True
    longest_batch = 4096

    def __init__(self, stage: SecondStage) -> None:
        self._n = stage.n
        self._m = stage.m
        variables = stage.n + stage.m
        self._data, self._matrix, row_order = _flat_data(stage)
        self._random = _random_entries(stage, row_order)
        self._bunching = not stage.is_random("d", "W")
        self._pool = simplex.BasisPool.empty(
            slots=POOL_SIZE if self._bunching else 1,
            n=stage.n,
            m=stage.m,
            matrix_entries=len(row_order),
            random_bounds=len(self._random.bounds),
        )
        rng = np.random.default_rng(0)
        self._perturbation = PERTURBATION * _perturbation_signs(stage) * rng.uniform(1, 2, variables)
        self._hash_weights = rng.integers(2**62, size=variables)
        self._row_scratch = np.zeros((simplex.ROW_SCRATCH, stage.m))
        self._variable_scratch = np.zeros((simplex.VARIABLE_SCRATCH, variables))
        self._index_scratch = np.zeros((simplex.INDEX_SCRATCH, variables + 1), np.int64)

    def new_warm_starts(self, size: int) -> WarmStarts:
        """Return room for each scenario's basis. The first scenario has the basis of slacks."""
        warm_starts = np.zeros((size, self._n + self._m), np.int8)
        warm_starts[0, : self._n] = simplex.AT_LOWER
        return warm_starts

    def solve(self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest) -> UncheckedSolutions:
        """Solve each scenario from its basis or from a pooled one, and update its basis in place."""
        solutions = UncheckedSolutions.blank(self._n, self._m, batch.size)
        allowed = request.allowed_violations(self._m + self._n)
        allowed_for_y = allowed[:, self._m :]
        allowed_for_slacks = allowed[::-1, : self._m]  # a slack's lower bound is its row's upper bound
        solutions.work = simplex.solve_batch(
            matrix=self._matrix,
            data=self._data,
            random=self._random,
            pool=self._pool,
            perturbation=0 * self._perturbation if request.retry else self._perturbation,
            hash_weights=self._hash_weights,
            row_scratch=self._row_scratch,
            variable_scratch=self._variable_scratch,
            index_scratch=self._index_scratch,
            values=batch.values,
            row_lower=batch.row_lower,
            row_upper=batch.row_upper,
            bunching=self._bunching and not request.retry,
            allowed_violations=np.hstack([allowed_for_y, allowed_for_slacks]),
            cold=request.cold,
            warm_starts=warm_starts,
            status=solutions.status,
            y=solutions.y,
            z=solutions.z,
        )
        return solutions


def _flat_data(stage: SecondStage) -> tuple[Floats, simplex.ConstraintMatrix, Ints]:
    """Return the flat vector, the matrix whose values are views of it, and its entries' order by row."""
    n, m = stage.n, stage.m
    rows = np.concatenate([stage.patterns["W"].rows, np.arange(m)])
    columns = np.concatenate([stage.patterns["W"].columns, n + np.arange(m)])
    values = np.concatenate([stage.base[stage.spans["W"]], np.ones(m)])
    row_order = np.argsort(rows, kind="stable")

    vectors = [np.append(stage.base[stage.spans[field]], np.zeros(m)) for field in _VECTORS]
    data = np.concatenate([*vectors, values, values[row_order]])
    by_column, by_row = _matrix_offsets(stage, len(values))
    matrix = simplex.ConstraintMatrix(
        column_starts=np.searchsorted(columns, np.arange(n + m + 1)).astype(np.uint32),
        rows=rows.astype(np.uint32),
        column_values=data[by_column:by_row],
        row_starts=np.searchsorted(rows[row_order], np.arange(m + 1)).astype(np.uint32),
        columns=columns[row_order].astype(np.uint32),
        row_values=data[by_row:],
    )
    return data, matrix, row_order


def _matrix_offsets(stage: SecondStage, entries: int) -> tuple[int, int]:
    """Return where the matrix's entries by column, and those by row, begin in the flat vector."""
    by_column = len(_VECTORS) * (stage.n + stage.m)
    return by_column, by_column + entries


def _random_entries(stage: SecondStage, row_order: Ints) -> simplex.RandomEntries:
    """Return the places in the flat vector that differ between scenarios."""
    variables = stage.n + stage.m
    random = stage.random_entries
    by_column, by_row = _matrix_offsets(stage, len(row_order))
    targets = [(field, k * variables + random(field)) for k, field in enumerate(_VECTORS)]
    targets.append(("W", by_column + random("W")))
    targets.append(("W", by_row + np.argsort(row_order)[random("W")]))
    value_rows = np.arange(len(stage.positions))

    rows_of_random_T = stage.patterns["T"].rows[random("T")]
    rows = np.unique(np.concatenate([random("h_lower"), random("h_upper"), rows_of_random_T]))
    # A slack's lower bound is minus its row's upper bound, and conversely.
    slack_lower = stage.n + rows[_is_finite(stage, "h_upper")[rows]]
    slack_upper = variables + stage.n + rows[_is_finite(stage, "h_lower")[rows]]
    return simplex.RandomEntries(
        targets=np.concatenate([places for _, places in targets]),
        value_rows=np.concatenate([value_rows[stage.random_spans[field]] for field, _ in targets]),
        rows=rows,
        bounds=np.concatenate([random("y_lower"), variables + random("y_upper"), slack_lower, slack_upper]),
    )


def _perturbation_signs(stage: SecondStage) -> Floats:
    """Return the sign of the shift in each variable's cost, or zero for none.

    A shift must favour a finite bound, or it could make the LP unbounded.
    """
    of_y = np.where(_is_finite(stage, "y_lower"), 1.0, -_is_finite(stage, "y_upper").astype(float))
    of_slacks = _is_finite(stage, "h_upper").astype(float) - _is_finite(stage, "h_lower")
    return np.concatenate([of_y, of_slacks])


def _is_finite(stage: SecondStage, field: str) -> Flags:
    return np.isfinite(stage.base[stage.spans[field]])
