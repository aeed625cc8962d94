"""Kernels of the multifrontal LDL' factorisation (Duff and Reid, 1983), with 1 × 1 and 2 × 2 pivots.

A front is a dense matrix whose upper triangle is stored by rows. Pivots that fail the threshold test there
are delayed to its parent. Unsigned indices spare Numba its test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.linalg.tree import Tree

DONE, FACTOR_FULL, FRONT_FULL, STACK_FULL = range(4)
DELAYED, NUMBERS, MEMBERS = range(3)
NEGLIGIBLE = 1e-15  # a column of the equilibrated matrix this small is a zero pivot
SCALING_PASSES, MAX_REFINEMENTS, REFINED = 3, 8, 1e-13


class Factors(NamedTuple):
    """Each array has a row per matrix. L is stored by columns, in the order of elimination."""

    scale: Floats
    order: NDArray[np.int32]
    starts: NDArray[np.int32]
    indices: NDArray[np.int32]
    numbers: Floats
    inverse: Floats  # the diagonal of D⁻¹ ...
    coupling: Floats  # ... and the entry that joins a pivot to the next
    schur: Floats
    negatives: Ints
    zeros: Ints


class Work(NamedTuple):
    front: Floats
    members: Ints  # the front's rows
    place: Ints  # of each row in the front, or −1
    stack: Floats  # the updates that wait for their parent ...
    stack_members: Ints
    stack_shapes: Ints  # ... each with its delayed pivots, and where it starts in those two
    vector: Floats


@kernel
def factorise(tree: Tree, values: Floats, which: Ints, threshold: float, out: Factors, work: Work) -> int:
    """Factorises the matrices `which`, or says which storage is too small."""
    for block in which:
        _equilibrate(tree, values[block], out.scale[block], work.vector)
        code = _factorise_one(tree, values[block], threshold, out, block, work)
        if code != DONE:
            return code
    return DONE


@helper
def _equilibrate(tree: Tree, values: Floats, scale: Floats, largest: Floats) -> None:
    for i in range(len(scale)):
        scale[i] = 1.0
    for _ in range(SCALING_PASSES):
        for i in range(len(scale)):
            largest[i] = 0.0
        for entry in range(len(values)):
            row, column = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
            size = abs(values[entry]) * scale[row] * scale[column]
            largest[row] = max(largest[row], size)
            largest[column] = max(largest[column], size)
        for i in range(len(scale)):
            if largest[i] > 1e-100:
                scale[i] /= math.sqrt(largest[i])


@helper
def _factorise_one(tree: Tree, values: Floats, threshold: float, out: Factors, block: int, work: Work) -> int:
    scale = out.scale[block]
    depth = done = 0
    out.negatives[block] = out.zeros[block] = out.starts[block, 0] = 0
    for i in range(len(work.place)):
        work.place[i] = -1
    for front in range(len(tree.children)):
        first, last = depth - tree.children[front], front == len(tree.children) - 1
        summed, size = _list_members(tree, front, first, depth, work)
        if size * size > len(work.front):
            return FRONT_FULL
        _assemble(tree, values, scale, front, first, depth, size, work)
        count = _eliminate(size, summed, last, threshold, tree.kept, out, block, done, work)
        if count < 0:
            return FACTOR_FULL
        done += count
        if not last and not _push(first, count, summed, size, work):
            return STACK_FULL
        depth = first + 1
        if last:
            for i in range(tree.kept):
                for j in range(i, tree.kept):
                    entry = work.front[(summed + i) * size + summed + j] / (scale[i] * scale[j])
                    out.schur[block, i, j] = out.schur[block, j, i] = entry
    return DONE


@helper
def _enlist(row: int, size: int, work: Work) -> int:
    if work.place[row] >= 0:
        return size
    work.place[row], work.members[size] = size, row
    return size + 1


@helper
def _list_members(tree: Tree, front: int, first: int, depth: int, work: Work) -> tuple[int, int]:
    """The rows that may be eliminated come first. Returns their number, and that of all."""
    shapes, size = work.stack_shapes, 0
    for at in range(tree.pivot_starts[front], tree.pivot_starts[front + 1]):
        size = _enlist(tree.pivots[at], size, work)
    for child in range(first, depth):
        for at in range(shapes[child, MEMBERS], shapes[child, MEMBERS] + shapes[child, DELAYED]):
            size = _enlist(work.stack_members[at], size, work)
    summed = size
    if front == len(tree.children) - 1:
        for row in range(tree.kept):
            size = _enlist(row, size, work)
        return summed, size
    for at in range(shapes[first, MEMBERS], shapes[depth, MEMBERS]):
        size = _enlist(work.stack_members[at], size, work)
    for at in range(tree.entry_starts[front], tree.entry_starts[front + 1]):
        size = _enlist(tree.rows[tree.entries[at]], size, work)
        size = _enlist(tree.columns[tree.entries[at]], size, work)
    return summed, size


@helper
def _assemble(
    tree: Tree, values: Floats, scale: Floats, front: int, first: int, depth: int, size: int, work: Work
) -> None:
    matrix, place, shapes = work.front, work.place, work.stack_shapes
    for at in range(np.uint64(size * size)):
        matrix[at] = 0.0
    for at in range(tree.entry_starts[front], tree.entry_starts[front + 1]):
        entry = np.uint64(tree.entries[at])
        row, column = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
        matrix[_at(place[row], place[column], size)] += values[entry] * scale[row] * scale[column]
    for child in range(first, depth):
        places, at = (
            work.stack_members[shapes[child, MEMBERS] : shapes[child + 1, MEMBERS]],
            shapes[child, NUMBERS],
        )
        for i in range(len(places)):
            places[i] = place[places[i]]
        for i in range(len(places)):
            update, own = work.stack[at : at + len(places) - i], places[i:]
            for j in range(len(update)):
                matrix[_at(own[0], own[j], size)] += update[j]
            at += len(update)
    for i in range(size):
        place[work.members[i]] = -1


@helper
def _at(i: int, j: int, size: int) -> np.uint64:
    return np.uint64(min(i, j) * size + max(i, j))


@helper
def _push(depth: int, count: int, summed: int, size: int, work: Work) -> bool:
    shapes, left = work.stack_shapes, size - count
    at, members_at = shapes[depth, NUMBERS], shapes[depth, MEMBERS]
    if at + left * (left + 1) // 2 > len(work.stack) or members_at + left > len(work.stack_members):
        return False
    for i in range(count, size):
        work.stack_members[members_at + i - count] = work.members[i]
        source, target = work.front[i * size + i : (i + 1) * size], work.stack[at:]
        for j in range(len(source)):
            target[j] = source[j]
        at += len(source)
    shapes[depth, DELAYED] = summed - count
    shapes[depth + 1, NUMBERS], shapes[depth + 1, MEMBERS] = at, members_at + left
    return True


@helper
def _largest(matrix: Floats, size: int, start: int, stop: int, j: int, skipped: int) -> tuple[float, int]:
    """The largest entry off the diagonal in column j, among these rows."""
    largest, found = 0.0, -1
    for i in range(start, stop):
        entry = abs(matrix[_at(i, j, size)])
        if entry > largest and i != j and i != skipped:
            largest, found = entry, i
    return largest, found


@helper
def _try_pivot(matrix: Floats, size: int, k: int, summed: int, reach: int, j: int, threshold: float) -> int:
    """j for a stable 1 × 1 pivot, its partner for a 2 × 2 one, or −1."""
    a = matrix[_at(j, j, size)]
    near, partner = _largest(matrix, size, k, summed, j, -1)
    largest = max(near, _largest(matrix, size, summed, reach, j, -1)[0])
    if largest <= NEGLIGIBLE or abs(a) >= threshold * largest:
        return j
    if partner < 0:
        return -1
    b, c = matrix[_at(j, partner, size)], matrix[_at(partner, partner, size)]
    determinant = abs(a * c - b * b)
    own, other = (
        _largest(matrix, size, k, reach, j, partner)[0],
        _largest(matrix, size, k, reach, partner, j)[0],
    )
    growth = max(abs(c) * own + near * other, near * own + abs(a) * other)
    stable = determinant > 0.5 * max(b * b, abs(a * c)) and determinant >= threshold * growth
    return partner if stable and near > NEGLIGIBLE else -1


@helper
def _swap(size: int, k: int, i: int, j: int, work: Work) -> None:
    """Exchanges two rows, and their columns, in what is left of the front from row k on."""
    if i == j:
        return
    matrix = work.front
    for other in range(k, size):
        if other != j:
            first, second = _at(other, i, size), _at(j if other == i else other, j, size)
            matrix[first], matrix[second] = matrix[second], matrix[first]
    work.members[i], work.members[j] = work.members[j], work.members[i]


@helper
def _eliminate(
    size: int,
    summed: int,
    last: bool,
    threshold: float,
    kept: int,
    out: Factors,
    block: int,
    done: int,
    work: Work,
) -> int:
    """Returns how many pivots were taken, or −1 if L has no room. The last front must take them all."""
    matrix, reach = work.front, summed if last else size
    k = j = failures = 0
    while k < summed and (last or failures < summed - k):
        j = j if k <= j < summed else k
        partner = j if failures >= summed - k else _try_pivot(matrix, size, k, summed, reach, j, threshold)
        if partner < 0:
            j, failures = j + 1, failures + 1
            continue
        width = 1 if partner == j else 2
        _swap(size, k, k, min(j, partner), work)
        if width == 2:
            _swap(size, k, k + 1, max(j, partner), work)
        _invert_pivot(matrix, size, k, width, out, block, done + k)
        if not _update(size, k, width, kept, out, block, done + k, work):
            return -1
        k, j, failures = k + width, j + 1, 0
    return k


@helper
def _invert_pivot(matrix: Floats, size: int, k: int, width: int, out: Factors, block: int, at: int) -> None:
    a = matrix[_at(k, k, size)]
    if width == 1:
        zero = not abs(a) > NEGLIGIBLE
        out.inverse[block, at], out.coupling[block, at] = 0.0 if zero else 1 / a, 0.0
        out.zeros[block] += zero
        out.negatives[block] += a < 0 and not zero
        return
    b, c = matrix[_at(k, k + 1, size)], matrix[_at(k + 1, k + 1, size)]
    determinant = a * c - b * b
    out.inverse[block, at], out.inverse[block, at + 1] = c / determinant, a / determinant
    out.coupling[block, at], out.coupling[block, at + 1] = -b / determinant, 0.0
    out.negatives[block] += 1 if determinant < 0 else 2 * (a < 0)


@helper
def _update(size: int, k: int, width: int, kept: int, out: Factors, block: int, at: int, work: Work) -> bool:
    """Stores the pivot's columns of L, without the kept rows, and subtracts them from the rest."""
    matrix, indices, numbers = work.front, out.indices[block], out.numbers[block]
    used, coupling = np.int64(out.starts[block, at]), out.coupling[block, at]
    for own in range(width):
        row = matrix[(k + own) * size : (k + own + 1) * size]
        other = matrix[(k + width - 1 - own) * size : (k + width - own) * size]
        inverse = out.inverse[block, at + own]
        for i in range(k + width, size):
            multiplier = inverse * row[np.uint64(i)] + coupling * other[np.uint64(i)]
            if multiplier != 0:
                target, source = matrix[i * size + i : (i + 1) * size], row[i:]
                for j in range(len(source)):
                    target[j] -= multiplier * source[j]
                if work.members[i] >= kept:
                    if used == len(numbers):
                        return False
                    indices[used], numbers[used] = work.members[i], multiplier
                    used += 1
        out.order[block, at + own], out.starts[block, at + own + 1] = work.members[k + own], used
    return True


@kernel
def solve(
    tree: Tree, values: Floats, out: Factors, rhs: Floats, x: Floats, errors: Floats, work: Work
) -> None:
    """Solves for all but the kept entries of x, which are given, with iterative refinement.

    The kept rows of `rhs` become their residuals, and `errors` the relative residuals of the others.
    """
    residual, kept = work.vector, tree.kept
    for block in range(len(rhs)):
        own, scale = x[block], out.scale[block]
        previous = error = math.inf
        for attempt in range(MAX_REFINEMENTS + 2):
            for i in range(len(own)):
                residual[i] = rhs[block, i]
            if attempt or kept:
                _subtract_product(tree, values[block], own, residual)
            largest = size = 0.0
            for i in range(kept, len(own)):
                largest = max(largest, abs(residual[i]) * scale[i])
                size = max(size, abs(rhs[block, i]) * scale[i], abs(own[i]) / scale[i])
            previous, error = error, largest / size if size > 0 else largest
            if attempt and (
                error <= REFINED or attempt > MAX_REFINEMENTS or (attempt > 1 and error > previous / 2)
            ):
                break
            _substitute(out, block, kept, residual)
            for i in range(kept, len(own)):
                own[i] += residual[i]
        errors[block] = error
        for i in range(kept):
            rhs[block, i] = residual[i]


@helper
def _subtract_product(tree: Tree, values: Floats, x: Floats, residual: Floats) -> None:
    for entry in range(len(values)):
        i, j = np.uint64(tree.rows[entry]), np.uint64(tree.columns[entry])
        residual[i] -= values[entry] * x[j]
        if i != j:
            residual[j] -= values[entry] * x[i]


@helper
def _substitute(out: Factors, block: int, kept: int, x: Floats) -> None:
    order, starts, indices, numbers = (
        out.order[block],
        out.starts[block],
        out.indices[block],
        out.numbers[block],
    )
    scale, inverse, coupling = out.scale[block], out.inverse[block], out.coupling[block]
    for i in range(kept, len(x)):
        x[i] *= scale[i]
    carried = 0.0
    for k in range(len(order)):
        value = x[np.uint32(order[k])]
        for at in range(np.uint32(starts[k]), np.uint32(starts[k + 1])):
            x[np.uint32(indices[at])] -= numbers[at] * value
        x[np.uint32(order[k])] = inverse[k] * value + carried
        carried = coupling[k] * value
        if coupling[k] != 0:
            x[np.uint32(order[k])] += coupling[k] * x[np.uint32(order[k + 1])]
    for k in range(len(order) - 1, -1, -1):
        value = x[np.uint32(order[k])]
        for at in range(np.uint32(starts[k]), np.uint32(starts[k + 1])):
            value -= numbers[at] * x[np.uint32(indices[at])]
        x[np.uint32(order[k])] = value
    for i in range(kept, len(x)):
        x[i] *= scale[i]
