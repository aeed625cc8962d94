"""Fill-reducing orderings and elimination trees, on which every sparse factorisation here is built."""

import casadi
import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.workers.core.compiled import kernel


def minimum_degree_order(size: int, rows: Ints, columns: Ints) -> Ints:
    """Return the approximate minimum degree ordering of a pattern (Amestoy, Davis and Duff, 1996).

    Entries with a negative index are ignored.
    """
    inside = (rows >= 0) & (columns >= 0)
    # CasADi works in the room that the diagonal entries leave, and overruns its memory if there are none.
    rows = np.append(rows[inside], np.arange(size))
    columns = np.append(columns[inside], np.arange(size))
    both_triangles = np.unique(np.concatenate([rows * size + columns, columns * size + rows]))
    columns, rows = np.divmod(both_triangles, max(size, 1))
    pattern = casadi.Sparsity(size, size, group_starts(columns, size).tolist(), rows.tolist())
    return np.array(pattern.amd() if size else [], np.int64)


def group_starts(groups: Ints, count: int) -> Ints:
    """Return where each of `count` groups begins once items are sorted by group, and where the last ends."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(groups, minlength=count), out=starts[1:])
    return starts


@kernel
def elimination_tree(
    starts: Ints, columns: Ints, pivot_count: int, parent: Ints, column_counts: Ints, last_visit: Ints
) -> None:
    """Find each pivot's parent in the elimination tree, and the number of entries below it in L.

    `starts` and `columns` give the lower triangle by rows. Row i of L has an entry in each column that lies
    on a path up the tree from an entry in row i of the matrix. The root is node `pivot_count`, which stands
    for all the kept rows.
    """
    for i in range(len(starts) - 1):
        parent[i] = pivot_count
        last_visit[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j < pivot_count and last_visit[j] != i:
                parent[j] = min(parent[j], i)
                column_counts[j] += 1
                last_visit[j] = i
                j = parent[j]
    column_counts[pivot_count] = len(starts) - 1 - pivot_count
