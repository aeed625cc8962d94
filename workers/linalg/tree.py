"""The assembly tree of a multifrontal factorisation, found from the pattern alone."""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.workers.core.compiled import kernel

FREE_WORK = 200.0  # multiplications that cost as much as setting up one more front


class Tree(NamedTuple):
    """Fronts are numbered so that children come just before their parent. The last one holds the leading
    `kept` rows, which are never eliminated."""

    rows: Ints  # of the entries, as given
    columns: Ints
    entries: Ints  # their numbers, front by front
    entry_starts: Ints
    pivots: Ints  # the rows that each front is due to eliminate
    pivot_starts: Ints
    children: Ints
    kept: int


class Sizes(NamedTuple):
    """If no pivot is delayed."""

    factor: int
    front: int


def analyse(size: int, rows: Ints, columns: Ints, kept: int, dense: bool = False) -> tuple[Tree, Sizes]:
    """Entries may lie in either triangle, and repeats add up. A dense factorisation has one front."""
    count = size - kept
    order = np.concatenate([kept + _least_degree_order(count, rows - kept, columns - kept), np.arange(kept)])
    position = np.argsort(order)
    early, late = (ends(position[rows], position[columns]) for ends in (np.minimum, np.maximum))
    by_late = np.argsort(late, kind="stable")
    parent, below, mark, front, children = np.zeros((5, size + 1), np.int64)
    _eliminate(_starts(late, size), early[by_late], count, parent, below, mark)
    width, span = np.ones((2, size + 1), np.int64)
    fronts = _group(parent, below, count, np.inf if dense else FREE_WORK, width, span, mark, front, children)
    tree = Tree(
        rows,
        columns,
        np.argsort(front[early], kind="stable"),
        _starts(front[early], fronts),
        order[np.argsort(front[:count], kind="stable")],
        _starts(front[:count], fronts),
        children[:fronts].copy(),
        kept,
    )
    return tree, Sizes(int(below[:count].sum()), int((width + below)[: count + 1].max()))


def _least_degree_order(count: int, rows: Ints, columns: Ints) -> Ints:
    """Approximate minimum degree (Amestoy, Davis and Duff, 1996)."""
    inner = (rows >= 0) & (columns >= 0)
    rows, columns = rows[inner], columns[inner]
    keys = np.unique(np.concatenate([rows * count + columns, columns * count + rows]))
    outer, own = np.divmod(keys, max(count, 1))
    pattern = casadi.Sparsity(count, count, _starts(outer, count).tolist(), own.tolist())
    return np.array(pattern.amd() if count else [], np.int64)


def _starts(groups: Ints, count: int) -> Ints:
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(groups, minlength=count), out=starts[1:])
    return starts


@kernel
def _eliminate(starts: Ints, earlier: Ints, count: int, parent: Ints, below: Ints, mark: Ints) -> None:
    """The elimination tree, and the entries below each pivot. Node `count` stands for the kept rows."""
    for i in range(len(starts) - 1):
        parent[i], mark[i] = count, i
        for entry in range(starts[i], starts[i + 1]):
            j = earlier[entry]
            while j < count and mark[j] != i:
                parent[j] = min(parent[j], i)
                below[j] += 1
                mark[j] = i
                j = parent[j]
    below[count] = len(starts) - 1 - count


@kernel
def _group(
    parent: Ints,
    below: Ints,
    count: int,
    free_work: float,
    width: Ints,
    span: Ints,
    merged: Ints,
    front: Ints,
    children: Ints,
) -> int:
    """Merges a node into its parent where the extra zeros cost less than a front of its own, then numbers the
    fronts in postorder. `span` counts the fronts of a subtree."""
    width[count] = 0
    for j in range(count):
        size = width[parent[j]] + below[parent[j]]
        merged[j] = width[j] * (size - below[j]) * size <= below[j] ** 2 + free_work
        width[parent[j]] += width[j] * merged[j]
        span[parent[j]] += span[j] - merged[j]
    fronts = span[count]
    for j in range(count, len(front)):
        front[j] = fronts - 1
    span[count] = fronts - 1  # from here on: one past the highest number still free below a node
    for j in range(count - 1, -1, -1):
        end = span[parent[j]]
        span[parent[j]] -= span[j] - merged[j]
        front[j] = front[parent[j]] if merged[j] else end - 1
        span[j] = end - 1 + merged[j]
        children[front[parent[j]]] += 1 - merged[j]
    return fronts
