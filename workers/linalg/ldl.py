"""Symmetric indefinite factorisations of a batch of matrices, with their inertia and Schur complements.

The leading rows of each matrix may be kept out of the elimination. With the kept rows first, a matrix is
[[C, B'], [B, K]]. Then K is factorised, and the Schur complement is C − B'K⁻¹B.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.linalg import multifrontal
from scenarist.workers.linalg.tree import AssemblyTree, FactorSizes

# A pivot's least size relative to its column, at each level. Higher ones are more stable, but delay more.
PIVOT_THRESHOLDS = (1e-6, 1e-3, 0.1)
LAX_PIVOT_THRESHOLD = 1e-13  # replaces the first of those if it causes excessive fill-in
SPARE_FRONT_ROWS = 16  # for delayed pivots, beyond the largest front of the analysis
# Fill-in is excessive if a front needs more entries than both of these:
MAX_FRONT_GROWTH = 64  # times those allocated at first
CHEAP_FRONT_ENTRIES = 200**2


class Ldl:
    """The LDL' factors of `count` symmetric matrices of order `size`, which share one pattern.

    `tree` and `sizes` come from `analyse`. The storage grows when pivots are delayed.
    """

    def __init__(self, size: int, tree: AssemblyTree, sizes: FactorSizes, count: int) -> None:
        self.pivot_threshold_level = 0  # the present level in PIVOT_THRESHOLDS
        self._tree = tree
        self._all_matrices = np.arange(count)
        self._values = np.empty((count, 0))
        pivots = size - tree.kept
        l_capacity = sizes.factor_entries + size
        self._factors = multifrontal.Factors(
            scale=np.empty((count, size)),
            pivot_order=np.empty((count, pivots), np.int32),
            column_starts=np.empty((count, pivots + 1), np.int32),
            l_rows=np.empty((count, l_capacity), np.int32),
            l_values=np.empty((count, l_capacity)),
            inverse_diagonal=np.empty((count, pivots)),
            inverse_off_diagonal=np.empty((count, pivots)),
            schur=np.empty((count, tree.kept, tree.kept)),
            negative_pivots=np.zeros(count, np.int64),
            zero_pivots=np.zeros(count, np.int64),
        )
        front_entries = min(size, sizes.largest_front + SPARE_FRONT_ROWS) ** 2
        self._affordable_front_entries = max(MAX_FRONT_GROWTH * front_entries, CHEAP_FRONT_ENTRIES)
        self._workspace = multifrontal.Workspace(
            front=np.empty(front_entries),
            front_rows=np.empty(size, np.int64),
            position=np.empty(size, np.int64),
            stack_values=np.empty(2 * front_entries + 4 * size),
            stack_rows=np.empty(4 * size, np.int64),
            stack_layout=np.zeros((len(tree.child_counts) + 2, 3), np.int64),
            vector=np.empty(size),
        )

    @property
    def negative_pivots(self) -> Ints:
        """The number of negative eigenvalues of each matrix without its kept rows."""
        return self._factors.negative_pivots

    @property
    def zero_pivots(self) -> Ints:
        """The number of zero pivots of each matrix without its kept rows."""
        return self._factors.zero_pivots

    @property
    def schur(self) -> Floats:
        """The Schur complement of each matrix on its kept rows."""
        return self._factors.schur

    @property
    def has_excessive_fill(self) -> bool:
        """Whether so many pivots were delayed that a factorisation costs far more than the analysis found."""
        return len(self._workspace.front) > self._affordable_front_entries

    def factorise(self, values: Floats, which: Ints | None = None) -> None:
        """Factorise the matrices numbered `which`, or all of them.

        `values` has a row for each matrix, with its entries in the order given to `analyse`. The array is not
        copied, and `solve` reads it again.
        """
        self._values = values
        if which is None:
            which = self._all_matrices
        while True:
            threshold = self._pivot_threshold()
            status = multifrontal.factorise(
                self._tree, values, which, threshold, self._factors, self._workspace
            )
            if status == multifrontal.DONE:
                return
            self._grow_storage(status)

    def solve(self, rhs: Floats, kept: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """Solve each matrix's system for its row of `rhs`, with the kept entries of x fixed at `kept`.

        Returns the solutions, the residuals of the kept rows, and the relative residual of the other rows.
        """
        kept_rows = self._tree.kept
        x = np.zeros(rhs.shape)
        x[:, :kept_rows] = kept
        rhs = rhs.copy()  # the kernel writes the residuals over it
        errors = np.empty(len(rhs))
        multifrontal.solve(self._tree, self._values, self._factors, rhs, x, errors, self._workspace)
        return x, rhs[:, :kept_rows], errors

    def raise_pivot_threshold(self) -> bool:
        """Raise the pivot threshold for later factorisations. Return False if it is already the highest."""
        if self.pivot_threshold_level + 1 >= len(PIVOT_THRESHOLDS):
            return False
        self.pivot_threshold_level += 1
        return True

    def _pivot_threshold(self) -> float:
        """Return the threshold to use. A lax one is safe to try, since an inaccurate solve raises it."""
        if self.pivot_threshold_level == 0 and self.has_excessive_fill:
            return LAX_PIVOT_THRESHOLD
        return PIVOT_THRESHOLDS[self.pivot_threshold_level]

    def _grow_storage(self, status: int) -> None:
        """Enlarge the arrays that the kernel's status names as full. Finished factors are preserved."""
        factors, workspace = self._factors, self._workspace
        if status == multifrontal.FACTOR_FULL:
            padding = ((0, 0), (0, factors.l_values.shape[1] // 2 + 1))
            self._factors = factors._replace(
                l_rows=np.pad(factors.l_rows, padding), l_values=np.pad(factors.l_values, padding)
            )
        elif status == multifrontal.FRONT_FULL:
            self._workspace = workspace._replace(front=np.empty(4 * len(workspace.front)))
        else:
            self._workspace = workspace._replace(
                stack_values=np.empty(3 * len(workspace.stack_values)),
                stack_rows=np.empty(3 * len(workspace.stack_rows), np.int64),
            )
