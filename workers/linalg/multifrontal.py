"""Kernels of the multifrontal LDL' factorisation (Duff and Reid, 1983), with 1 × 1 and 2 × 2 pivots.

Each node of the assembly tree has a front: a dense matrix whose upper triangle is stored by rows. It is
assembled from entries of the matrix and from the contribution blocks of the node's children. Its fully summed
rows are eliminated, and the rest becomes its contribution block, which waits on a stack for the parent. A
pivot that fails the threshold test is delayed to the parent.

In these kernels `matrix` is the number of a matrix in the batch, `size` is the order of the present front,
and its first `summed` rows are the fully summed ones. Unsigned indices spare Numba its test for negative
ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.linalg.tree import AssemblyTree

DONE, FACTOR_FULL, FRONT_FULL, STACK_FULL = range(4)  # how a factorisation ends
DELAYED_COUNT, VALUES_START, ROWS_START = range(3)  # the columns of `Workspace.stack_layout`
ZERO_PIVOT = 1e-15  # a column of the equilibrated matrix this small is a zero pivot
MIN_DETERMINANT_SHARE = 0.5  # of its larger term; a 2 × 2 pivot with more cancellation than that is refused
EQUILIBRATION_PASSES = 3
EMPTY_ROW = 1e-100  # a row with no larger entry is not scaled
MAX_REFINEMENTS = 8
REFINED_RESIDUAL = 1e-13  # iterative refinement stops at this relative residual


class Factors(NamedTuple):
    """The factors P S A S P' = L D L' of a batch of matrices A. Each array has a row per matrix.

    L is stored by columns in the order of elimination, without its unit diagonal and the kept rows.
    """

    scale: Floats  # the diagonal of S
    pivot_order: NDArray[np.int32]  # the rows of A, in the order of elimination
    column_starts: NDArray[np.int32]  # of L, in the next two arrays
    l_rows: NDArray[np.int32]  # numbered as in A
    l_values: Floats
    inverse_diagonal: Floats  # of D⁻¹
    inverse_off_diagonal: Floats  # the entry of D⁻¹ that joins a pivot to the next; zero but in a 2 × 2 block
    schur: Floats  # the Schur complement on the kept rows, unscaled
    negative_pivots: Ints
    zero_pivots: Ints


class Workspace(NamedTuple):
    """Scratch arrays, which all the matrices of a batch use in turn."""

    front: Floats
    front_rows: Ints  # the row of A that each row of the front stands for
    position: Ints  # of each row of A in the front, or −1
    stack_values: Floats  # the upper triangles of the contribution blocks that wait for their parent
    stack_rows: Ints  # their rows of A, with the delayed pivots first
    stack_layout: Ints  # for each block, its number of delayed pivots and where it starts in those two arrays
    vector: Floats


@kernel
def factorise(
    tree: AssemblyTree, values: Floats, which: Ints, threshold: float, factors: Factors, work: Workspace
) -> int:
    """Factorise the matrices numbered `which`. Return DONE, or the code of the storage that is too small.

    A pivot must be at least `threshold` times the largest other entry in its column.
    """
    for matrix in which:
        _equilibrate(tree, values[matrix], factors.scale[matrix], work.vector)
        status = _factorise_one(tree, values[matrix], threshold, factors, matrix, work)
        if status != DONE:
            return status
    return DONE


@helper
def _equilibrate(tree: AssemblyTree, values: Floats, scale: Floats, largest: Floats) -> None:
    """Set `scale` so that the largest entry in each row of S A S is near one. `largest` is scratch."""
    for i in range(len(scale)):
        scale[i] = 1.0
    for _ in range(EQUILIBRATION_PASSES):
        for i in range(len(scale)):
            largest[i] = 0.0
        for entry in range(len(values)):
            row, column = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
            magnitude = abs(values[entry]) * scale[row] * scale[column]
            largest[row] = max(largest[row], magnitude)
            largest[column] = max(largest[column], magnitude)
        for i in range(len(scale)):
            if largest[i] > EMPTY_ROW:
                scale[i] /= math.sqrt(largest[i])


@helper
def _factorise_one(
    tree: AssemblyTree, values: Floats, threshold: float, factors: Factors, matrix: int, work: Workspace
) -> int:
    """Factorise one equilibrated matrix, front by front. Return a status, as `factorise` does."""
    scale = factors.scale[matrix]
    stack_top = 0
    pivots_done = 0
    factors.negative_pivots[matrix] = 0
    factors.zero_pivots[matrix] = 0
    factors.column_starts[matrix, 0] = 0
    for i in range(len(work.position)):
        work.position[i] = -1
    for node in range(len(tree.child_counts)):
        first_child = stack_top - tree.child_counts[node]  # the children's blocks are on top of the stack
        is_root = node == len(tree.child_counts) - 1
        summed, size = _list_front_rows(tree, node, first_child, stack_top, work)
        if size * size > len(work.front):
            return FRONT_FULL
        _assemble(tree, values, scale, node, first_child, stack_top, size, work)
        eliminated = _eliminate(
            size, summed, is_root, threshold, tree.kept, factors, matrix, pivots_done, work
        )
        if eliminated < 0:
            return FACTOR_FULL
        pivots_done += eliminated
        if is_root:  # what is left of its front is the Schur complement
            for i in range(tree.kept):
                for j in range(i, tree.kept):
                    entry = work.front[(summed + i) * size + summed + j] / (scale[i] * scale[j])
                    factors.schur[matrix, i, j] = entry
                    factors.schur[matrix, j, i] = entry
        else:
            had_room = _push_contribution(first_child, eliminated, summed, size, work)
            if not had_room:
                return STACK_FULL
        stack_top = first_child + 1
    return DONE


@helper
def _add_front_row(row: int, size: int, work: Workspace) -> int:
    """Add a row of A to the front unless it is there already, and return the front's new size."""
    if work.position[row] >= 0:
        return size
    work.position[row] = size
    work.front_rows[size] = row
    return size + 1


@helper
def _list_front_rows(
    tree: AssemblyTree, node: int, first_child: int, stack_top: int, work: Workspace
) -> tuple[int, int]:
    """List a front's rows, the fully summed ones first. Return their number and the front's size.

    The fully summed rows are the node's pivots and those that its children delayed.
    """
    layout = work.stack_layout
    size = 0
    for at in range(tree.pivot_starts[node], tree.pivot_starts[node + 1]):
        size = _add_front_row(tree.pivots[at], size, work)
    for child in range(first_child, stack_top):
        start = layout[child, ROWS_START]
        for at in range(start, start + layout[child, DELAYED_COUNT]):
            size = _add_front_row(work.stack_rows[at], size, work)
    summed = size
    if node == len(tree.child_counts) - 1:  # at the root, only the kept rows are left
        for row in range(tree.kept):
            size = _add_front_row(row, size, work)
        return summed, size
    for at in range(layout[first_child, ROWS_START], layout[stack_top, ROWS_START]):
        size = _add_front_row(work.stack_rows[at], size, work)
    for at in range(tree.entry_starts[node], tree.entry_starts[node + 1]):
        size = _add_front_row(tree.rows[tree.entries[at]], size, work)
        size = _add_front_row(tree.columns[tree.entries[at]], size, work)
    return summed, size


@helper
def _assemble(
    tree: AssemblyTree,
    values: Floats,
    scale: Floats,
    node: int,
    first_child: int,
    stack_top: int,
    size: int,
    work: Workspace,
) -> None:
    """Set the front to the sum of the node's scaled entries and its children's contribution blocks."""
    front = work.front
    position = work.position
    layout = work.stack_layout
    for cell in range(np.uint64(size * size)):
        front[cell] = 0.0
    for at in range(tree.entry_starts[node], tree.entry_starts[node + 1]):
        entry = np.uint64(tree.entries[at])
        row, column = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
        front[_index(position[row], position[column], size)] += values[entry] * scale[row] * scale[column]
    for child in range(first_child, stack_top):
        # The block is used only once, so its rows of A are overwritten by their positions in the front.
        positions = work.stack_rows[layout[child, ROWS_START] : layout[child + 1, ROWS_START]]
        for i in range(len(positions)):
            positions[i] = position[positions[i]]
        start = layout[child, VALUES_START]
        for i in range(len(positions)):
            block_row = work.stack_values[start : start + len(positions) - i]
            targets = positions[i:]
            for j in range(len(block_row)):
                front[_index(targets[0], targets[j], size)] += block_row[j]
            start += len(block_row)
    for i in range(size):
        position[work.front_rows[i]] = -1


@helper
def _index(i: int, j: int, size: int) -> np.uint64:
    """Return where a front stores its entry (i, j), which is also its entry (j, i)."""
    return np.uint64(min(i, j) * size + max(i, j))


@helper
def _push_contribution(slot: int, eliminated: int, summed: int, size: int, work: Workspace) -> bool:
    """Copy what is left of the front to this slot of the stack. Return whether there was room."""
    layout = work.stack_layout
    remaining = size - eliminated
    values_at = layout[slot, VALUES_START]
    rows_at = layout[slot, ROWS_START]
    triangle = remaining * (remaining + 1) // 2
    if values_at + triangle > len(work.stack_values) or rows_at + remaining > len(work.stack_rows):
        return False
    for i in range(eliminated, size):
        work.stack_rows[rows_at + i - eliminated] = work.front_rows[i]
        source = work.front[i * size + i : (i + 1) * size]
        target = work.stack_values[values_at:]
        for j in range(len(source)):
            target[j] = source[j]
        values_at += len(source)
    layout[slot, DELAYED_COUNT] = summed - eliminated
    layout[slot + 1, VALUES_START] = values_at
    layout[slot + 1, ROWS_START] = rows_at + remaining
    return True


@helper
def _largest_in_column(
    front: Floats, size: int, start: int, stop: int, j: int, skipped: int
) -> tuple[float, int]:
    """Return the largest magnitude in column j among rows start … stop − 1, and its row, or −1 if all are 0.

    The diagonal and the row `skipped` are left out.
    """
    largest = 0.0
    largest_row = -1
    for i in range(start, stop):
        magnitude = abs(front[_index(i, j, size)])
        if magnitude > largest and i != j and i != skipped:
            largest = magnitude
            largest_row = i
    return largest, largest_row


@helper
def _try_pivot(front: Floats, size: int, k: int, summed: int, tested: int, j: int, threshold: float) -> int:
    """Return j if row j is a stable 1 × 1 pivot, its partner if the two are a stable 2 × 2 one, or else −1.

    The first k rows are eliminated, and the test covers the rows before `tested`. The partner is the fully
    summed row with the largest entry in column j. The pivot [[a, b], [b, c]] is stable if no multiplier in L
    can exceed 1 / threshold.
    """
    a = front[_index(j, j, size)]
    abs_b, partner = _largest_in_column(front, size, k, summed, j, -1)
    largest = max(abs_b, _largest_in_column(front, size, summed, tested, j, -1)[0])
    if largest <= ZERO_PIVOT or abs(a) >= threshold * largest:
        return j
    if partner < 0:
        return -1
    b = front[_index(j, partner, size)]
    c = front[_index(partner, partner, size)]
    determinant = abs(a * c - b * b)
    rest_of_j = _largest_in_column(front, size, k, tested, j, partner)[0]
    rest_of_partner = _largest_in_column(front, size, k, tested, partner, j)[0]
    growth = max(abs(c) * rest_of_j + abs_b * rest_of_partner, abs_b * rest_of_j + abs(a) * rest_of_partner)
    stable = (
        determinant > MIN_DETERMINANT_SHARE * max(b * b, abs(a * c)) and determinant >= threshold * growth
    )
    return partner if stable and abs_b > ZERO_PIVOT else -1


@helper
def _swap(size: int, k: int, i: int, j: int, work: Workspace) -> None:
    """Exchange rows i and j, and their columns, in what is left of the front from row k on."""
    if i == j:
        return
    front = work.front
    for other in range(k, size):
        if other != j:  # entry (i, j) stays, and the two diagonal entries change places
            first = _index(other, i, size)
            second = _index(j if other == i else other, j, size)
            front[first], front[second] = front[second], front[first]
    work.front_rows[i], work.front_rows[j] = work.front_rows[j], work.front_rows[i]


@helper
def _eliminate(
    size: int,
    summed: int,
    is_root: bool,
    threshold: float,
    kept: int,
    factors: Factors,
    matrix: int,
    pivots_done: int,
    work: Workspace,
) -> int:
    """Eliminate the fully summed rows that give stable pivots. Return how many, or −1 if L has no room.

    Candidates are tried in a cycle until all that are left have failed. The root has no parent to delay them
    to, so it then takes one regardless.
    """
    front = work.front
    tested = summed if is_root else size
    k = 0  # the rows eliminated so far
    candidate = 0
    failures = 0  # since the last pivot
    while k < summed and (is_root or failures < summed - k):
        if not k <= candidate < summed:
            candidate = k
        if failures >= summed - k:
            partner = candidate
        else:
            partner = _try_pivot(front, size, k, summed, tested, candidate, threshold)
        if partner < 0:
            candidate += 1
            failures += 1
            continue
        width = 1 if partner == candidate else 2
        _swap(size, k, k, min(candidate, partner), work)
        if width == 2:
            _swap(size, k, k + 1, max(candidate, partner), work)
        _invert_pivot(front, size, k, width, factors, matrix, pivots_done + k)
        had_room = _apply_pivot(size, k, width, kept, factors, matrix, pivots_done + k, work)
        if not had_room:
            return -1
        k += width
        candidate += 1
        failures = 0
    return k


@helper
def _invert_pivot(
    front: Floats, size: int, k: int, width: int, factors: Factors, matrix: int, step: int
) -> None:
    """Store the inverse of the pivot at row k as number `step` of the elimination, and count its inertia.

    A zero pivot gets the inverse zero.
    """
    a = front[_index(k, k, size)]
    if width == 1:
        factors.inverse_off_diagonal[matrix, step] = 0.0
        if abs(a) > ZERO_PIVOT:
            factors.inverse_diagonal[matrix, step] = 1 / a
            if a < 0:
                factors.negative_pivots[matrix] += 1
        else:
            factors.inverse_diagonal[matrix, step] = 0.0
            factors.zero_pivots[matrix] += 1
        return
    b = front[_index(k, k + 1, size)]
    c = front[_index(k + 1, k + 1, size)]
    determinant = a * c - b * b
    factors.inverse_diagonal[matrix, step] = c / determinant
    factors.inverse_diagonal[matrix, step + 1] = a / determinant
    factors.inverse_off_diagonal[matrix, step] = -b / determinant
    factors.inverse_off_diagonal[matrix, step + 1] = 0.0
    if determinant < 0:  # one eigenvalue of each sign
        factors.negative_pivots[matrix] += 1
    elif a < 0:
        factors.negative_pivots[matrix] += 2


@helper
def _apply_pivot(
    size: int, k: int, width: int, kept: int, factors: Factors, matrix: int, step: int, work: Workspace
) -> bool:
    """Update the rest of the front by the pivot at row k, and store its columns of L, without the kept rows.

    Returns whether L had room.
    """
    front = work.front
    l_rows, l_values = factors.l_rows[matrix], factors.l_values[matrix]
    stored = np.int64(factors.column_starts[matrix, step])
    off_diagonal = factors.inverse_off_diagonal[matrix, step]
    for offset in range(width):
        pivot_row = front[(k + offset) * size : (k + offset + 1) * size]
        partner_row = front[(k + width - 1 - offset) * size : (k + width - offset) * size]
        diagonal = factors.inverse_diagonal[matrix, step + offset]
        for i in range(k + width, size):
            multiplier = diagonal * pivot_row[np.uint64(i)] + off_diagonal * partner_row[np.uint64(i)]
            if multiplier != 0:
                target = front[i * size + i : (i + 1) * size]
                source = pivot_row[i:]
                for j in range(len(source)):
                    target[j] -= multiplier * source[j]
                if work.front_rows[i] >= kept:
                    if stored == len(l_values):
                        return False
                    l_rows[stored] = work.front_rows[i]
                    l_values[stored] = multiplier
                    stored += 1
        factors.pivot_order[matrix, step + offset] = work.front_rows[k + offset]
        factors.column_starts[matrix, step + offset + 1] = stored
    return True


@kernel
def solve(
    tree: AssemblyTree,
    values: Floats,
    factors: Factors,
    rhs: Floats,
    x: Floats,
    errors: Floats,
    work: Workspace,
) -> None:
    """Solve A x = rhs for each matrix, with iterative refinement.

    The kept entries of x are given, and the others must be zero on entry. The kept rows of `rhs` are replaced
    by their residuals, and `errors` gets the relative residual of the other rows, in the scaled system.
    """
    residual = work.vector
    kept = tree.kept
    for matrix in range(len(rhs)):
        solution = x[matrix]
        scale = factors.scale[matrix]
        error = math.inf
        for solves_done in range(MAX_REFINEMENTS + 2):
            for i in range(len(solution)):
                residual[i] = rhs[matrix, i]
            if solves_done or kept:  # otherwise x is still zero
                _subtract_product(tree, values[matrix], solution, residual)
            residual_norm = 0.0
            reference = 0.0
            for i in range(kept, len(solution)):
                residual_norm = max(residual_norm, abs(residual[i]) * scale[i])
                reference = max(reference, abs(rhs[matrix, i]) * scale[i], abs(solution[i]) / scale[i])
            previous_error = error
            error = residual_norm / reference if reference > 0 else residual_norm
            stalled = solves_done > 1 and error > previous_error / 2
            if solves_done and (error <= REFINED_RESIDUAL or solves_done > MAX_REFINEMENTS or stalled):
                break
            _substitute(factors, matrix, kept, residual)
            for i in range(kept, len(solution)):
                solution[i] += residual[i]
        errors[matrix] = error
        for i in range(kept):
            rhs[matrix, i] = residual[i]


@helper
def _subtract_product(tree: AssemblyTree, values: Floats, x: Floats, residual: Floats) -> None:
    """Subtract A x from the residual. Each entry off the diagonal stands for its mirror image too."""
    for entry in range(len(values)):
        i, j = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
        residual[i] -= values[entry] * x[j]
        if i != j:
            residual[j] -= values[entry] * x[i]


@helper
def _substitute(factors: Factors, matrix: int, kept: int, x: Floats) -> None:
    """Overwrite a right-hand side x with the solution that the factors give, but for its kept entries."""
    order = factors.pivot_order[matrix]
    starts = factors.column_starts[matrix]
    l_rows, l_values = factors.l_rows[matrix], factors.l_values[matrix]
    diagonal, off_diagonal = factors.inverse_diagonal[matrix], factors.inverse_off_diagonal[matrix]
    scale = factors.scale[matrix]
    for i in range(kept, len(x)):
        x[i] *= scale[i]

    # Forward substitution with L, and the product with D⁻¹.
    from_partner = 0.0  # what the first row of a 2 × 2 pivot adds to the second
    for k in range(len(order)):
        value = x[np.uint32(order[k])]
        for at in range(np.uint32(starts[k]), np.uint32(starts[k + 1])):
            x[np.uint32(l_rows[at])] -= l_values[at] * value
        x[np.uint32(order[k])] = diagonal[k] * value + from_partner
        from_partner = off_diagonal[k] * value
        if off_diagonal[k] != 0:
            x[np.uint32(order[k])] += off_diagonal[k] * x[np.uint32(order[k + 1])]

    # Back substitution with L'.
    for k in range(len(order) - 1, -1, -1):
        value = x[np.uint32(order[k])]
        for at in range(np.uint32(starts[k]), np.uint32(starts[k + 1])):
            value -= l_values[at] * x[np.uint32(l_rows[at])]
        x[np.uint32(order[k])] = value
    for i in range(kept, len(x)):
        x[i] *= scale[i]
