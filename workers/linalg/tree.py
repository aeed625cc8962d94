"""The symbolic analysis of a multifrontal factorisation: its assembly tree, found from the pattern alone."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.workers.core.compiled import kernel
from scenarist.workers.linalg.ordering import elimination_tree, group_starts, minimum_degree_order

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
    ordered_pivots = kept + minimum_degree_order(pivot_count, rows - kept, columns - kept)
    order = np.concatenate([ordered_pivots, np.arange(kept)])

    # From here on, a row goes by its position in that order, and an entry by its two such positions.
    position = np.argsort(order)
    earlier = np.minimum(position[rows], position[columns])
    later = np.maximum(position[rows], position[columns])
    parent, column_counts, scratch = np.zeros((3, size + 1), np.int64)
    by_later = np.argsort(later, kind="stable")
    elimination_tree(
        group_starts(later, size), earlier[by_later], pivot_count, parent, column_counts, scratch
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
        entry_starts=group_starts(front_of_entry, front_count),
        pivots=order[np.argsort(front_of_pivot, kind="stable")],
        pivot_starts=group_starts(front_of_pivot, front_count),
        child_counts=child_counts[:front_count].copy(),
        kept=kept,
    )
    sizes = FactorSizes(
        factor_entries=int(column_counts[:pivot_count].sum()),
        largest_front=int((widths + column_counts)[: pivot_count + 1].max()),
    )
    return tree, sizes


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
