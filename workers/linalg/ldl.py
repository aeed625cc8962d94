"""Symmetric indefinite factorisations of a batch of matrices, with their inertia and Schur complements."""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.linalg import frontal
from scenarist.workers.linalg.tree import Sizes, Tree

THRESHOLDS = (1e-6, 1e-3, 0.1)  # a pivot's least size relative to its column; higher ones delay more
LAX_THRESHOLD = 1e-13  # replaces the first of those if it delays so many pivots that a front becomes dear
FILLED_IN, CHEAP_FRONT = 64, 200**2  # a dear front's entries: relative to the plan, and in all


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
        self._affordable_front = max(FILLED_IN * front, CHEAP_FRONT)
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

    @property
    def filled_in(self) -> bool:
        """Whether so many pivots were delayed that a factorisation costs far more than was planned."""
        return len(self._work.front) > self._affordable_front

    def factorise(self, values: Floats, which: Ints | None = None) -> None:
        self._values, which = values, self._all if which is None else which
        while full := frontal.factorise(
            self._tree, values, which, self._threshold(), self._factors, self._work
        ):
            self._grow(full)

    def _threshold(self) -> float:
        """A lax threshold is safe to try, since an inaccurate solve leads to more careful pivoting."""
        if self.care == 0 and self.filled_in:
            return LAX_THRESHOLD
        return THRESHOLDS[self.care]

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
