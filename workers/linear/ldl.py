"""Symmetric indefinite factorisations of a batch of matrices, with their inertia and Schur complements."""

import numpy as np

from scenarist.problems.arrays import Floats, Ints
from scenarist.workers.linear import frontal
from scenarist.workers.linear.tree import Sizes, Tree

THRESHOLDS = (1e-6, 1e-3, 0.1)  # a pivot's least size relative to its column; higher ones delay more


class Ldl:
    """Each matrix is a row of values on the tree's entries. Storage grows when pivots are delayed."""

    def __init__(self, size: int, tree: Tree, sizes: Sizes, count: int) -> None:
        self._tree, self.care, self._all = tree, 0, np.arange(count)
        pivots, room = size - tree.kept, sizes.factor + size
        self._values = np.empty((count, 0))
        self._factors = frontal.Factors(
            np.empty((count, size)),
            np.empty((count, pivots), np.int32),
            np.empty((count, pivots + 1), np.int32),
            np.empty((count, room), np.int32),
            np.empty((count, room)),
            np.empty((count, pivots)),
            np.empty((count, pivots)),
            np.empty((count, tree.kept, tree.kept)),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
        )
        front = min(size, sizes.front + 16) ** 2
        self._work = frontal.Work(
            np.empty(front),
            np.empty(size, np.int64),
            np.empty(size, np.int64),
            np.empty(2 * front + 4 * size),
            np.empty(4 * size, np.int64),
            np.zeros((len(tree.children) + 2, 3), np.int64),
            np.empty(size),
        )

    @property
    def negatives(self) -> Ints:
        """Among the pivots, as are `zeros`."""
        return self._factors.negatives

    @property
    def zeros(self) -> Ints:
        return self._factors.zeros

    @property
    def schur(self) -> Floats:
        """The Schur complements on the kept rows."""
        return self._factors.schur

    def factorise(self, values: Floats, which: Ints | None = None) -> None:
        self._values, which = values, self._all if which is None else which
        threshold = THRESHOLDS[self.care]
        while full := frontal.factorise(self._tree, values, which, threshold, self._factors, self._work):
            self._grow(full)

    def solve(self, rhs: Floats, kept: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The solutions with these kept entries, the residuals of the kept rows, and the relative errors."""
        x, rhs, errors = np.zeros(rhs.shape), rhs.copy(), np.empty(len(rhs))
        x[:, : self._tree.kept] = kept
        frontal.solve(self._tree, self._values, self._factors, rhs, x, errors, self._work)
        return x, rhs[:, : self._tree.kept], errors

    def pivot_more_carefully(self) -> bool:
        """Applies to later factorisations. False if there is no more care to take."""
        more = self.care + 1 < len(THRESHOLDS)
        self.care += more
        return more

    def _grow(self, full: int) -> None:
        factors, work = self._factors, self._work
        if full == frontal.FACTOR_FULL:
            more = ((0, 0), (0, factors.numbers.shape[1] // 2 + 1))
            self._factors = factors._replace(
                indices=np.pad(factors.indices, more), numbers=np.pad(factors.numbers, more)
            )
        elif full == frontal.FRONT_FULL:
            self._work = work._replace(front=np.empty(4 * len(work.front)))
        else:
            members = np.empty(3 * len(work.stack_members), np.int64)
            self._work = work._replace(stack=np.empty(3 * len(work.stack)), stack_members=members)
