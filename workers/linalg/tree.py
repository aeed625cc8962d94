"""The symbolic analysis of a multifrontal factorisation: its assembly tree, found from the pattern alone."""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.workers.core.compiled import kernel

FRONT_OVERHEAD = 200.0  # multiplications that cost as much as setting up one more front


class AssemblyTree(NamedTuple):
    """An assembly tree, which says in which front each entry is assembled and each row is eliminated.

    Fronts are numbered in postorder, so children come just before their parent. The last is the root. It also
    holds the leading `kept` rows of the matrix, which are never eliminated.
    """

    rows: Ints  # of the matrix's entries, in the order given
    columns: Ints
    entries: Ints  # their indices, front by front
    entry_starts: Ints  # where each front's begin in `entries`
    pivots: Ints  # the rows that are due to be eliminated, front by front
    pivot_starts: Ints  # where each front's begin in `pivots`
    child_counts: Ints
    kept: int


class FactorSizes(NamedTuple):
    """The storage that a factorisation needs if no pivot is delayed."""

    factor_entries: int  # of L, below its diagonal
    largest_front: int  # rows


def analyse(
    size: int, rows: Ints, columns: Ints, kept: int, dense: bool = False
) -> tuple[AssemblyTree, FactorSizes]:
    """Return the assembly tree of a symmetric pattern, with the leading `kept` rows left uneliminated.

    Entries may lie in either triangle, and repeats add up. With `dense` the tree has only one front.
    """
    pivot_count = size - kept
    ordered_pivots = kept + _minimum_degree_order(pivot_count, rows - kept, columns - kept)
    order = np.concatenate([ordered_pivots, np.arange(kept)])

    # From here on, a row goes by its position in that order, and an entry by its two such positions.
    position = np.argsort(order)
    earlier = np.minimum(position[rows], position[columns])
    later = np.maximum(position[rows], position[columns])
    parent, column_counts, scratch = np.zeros((3, size + 1), np.int64)
    by_later = np.argsort(later, kind="stable")
    _elimination_tree(
        _group_starts(later, size), earlier[by_later], pivot_count, parent, column_counts, scratch
    )

    front_of, child_counts = np.zeros((2, size + 1), np.int64)
    widths, subtree_fronts = np.ones((2, size + 1), np.int64)
    overhead = np.inf if dense else FRONT_OVERHEAD
    front_count = _amalgamate(
        parent, column_counts, pivot_count, overhead, widths, subtree_fronts, scratch, front_of, child_counts
    )
    front_of_entry = front_of[earlier]
    front_of_pivot = front_of[:pivot_count]
    tree = AssemblyTree(
        rows=rows,
        columns=columns,
        entries=np.argsort(front_of_entry, kind="stable"),
        entry_starts=_group_starts(front_of_entry, front_count),
        pivots=order[np.argsort(front_of_pivot, kind="stable")],
        pivot_starts=_group_starts(front_of_pivot, front_count),
        child_counts=child_counts[:front_count].copy(),
        kept=kept,
    )
    sizes = FactorSizes(
        factor_entries=int(column_counts[:pivot_count].sum()),
        largest_front=int((widths + column_counts)[: pivot_count + 1].max()),
    )
    return tree, sizes


def _minimum_degree_order(size: int, rows: Ints, columns: Ints) -> Ints:
    """Return the approximate minimum degree ordering of a pattern (Amestoy, Davis and Duff, 1996).

    Entries with a negative index are ignored.
    """
    inside = (rows >= 0) & (columns >= 0)
    rows, columns = rows[inside], columns[inside]
    both_triangles = np.unique(np.concatenate([rows * size + columns, columns * size + rows]))
    columns, rows = np.divmod(both_triangles, max(size, 1))
    pattern = casadi.Sparsity(size, size, _group_starts(columns, size).tolist(), rows.tolist())
    return np.array(pattern.amd() if size else [], np.int64)


def _group_starts(groups: Ints, count: int) -> Ints:
    """Return where each of `count` groups begins once items are sorted by group, and where the last ends."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(groups, minlength=count), out=starts[1:])
    return starts


@kernel
def _elimination_tree(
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


@kernel
def _amalgamate(
    parent: Ints,
    column_counts: Ints,
    root: int,
    front_overhead: float,
    widths: Ints,
    subtree_fronts: Ints,
    merged: Ints,
    front_of: Ints,
    child_counts: Ints,
) -> int:
    """Group the nodes of the elimination tree into fronts, and return the number of fronts.

    A node is merged into its parent where the extra zeros cost less than a separate front. `widths` and
    `subtree_fronts` must hold ones, and `merged` is scratch. The results are each node's front in `front_of`,
    each front's number of children, and in `widths` the pivots of each node with those merged into it.
    """
    widths[root] = 0
    for j in range(root):
        parent_size = widths[parent[j]] + column_counts[parent[j]]
        extra_work = widths[j] * (parent_size - column_counts[j]) * parent_size
        merged[j] = extra_work <= column_counts[j] ** 2 + front_overhead  # 1 or 0
        if merged[j]:
            widths[parent[j]] += widths[j]
        subtree_fronts[parent[j]] += subtree_fronts[j] - merged[j]
    front_count = subtree_fronts[root]

    # Number the fronts in postorder, from the root down. Once a node has its front, its place in the same
    # array holds one past the highest number that is still free for the fronts below it.
    for j in range(root, len(front_of)):
        front_of[j] = front_count - 1
    free_end = subtree_fronts
    free_end[root] = front_count - 1
    for j in range(root - 1, -1, -1):
        end = free_end[parent[j]]
        free_end[parent[j]] -= subtree_fronts[j] - merged[j]
        if merged[j]:
            front_of[j] = front_of[parent[j]]
            free_end[j] = end
        else:
            front_of[j] = end - 1
            free_end[j] = end - 1
            child_counts[front_of[parent[j]]] += 1
    return front_count
