"""Lemke's method for a batch of mixed LCPs, each started from its own last basis.

The equations are w − (M + δI) z − d t = r. From any complementary basis, a covering vector d makes the basic
variables feasible at some t > 0, and complementary pivots bring t to zero. For a monotone M this ends at a
solution, or at a ray if there is none. d is random, which rules out ties while t > 0, and so cycling.

A free z never leaves the basis. The w of an equation is held at zero, and leaves as soon as it would move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.core.compiled import helper, kernel

Unsigned = NDArray[np.uint32]  # spares each access the test for a negative index
Sides = NDArray[np.int8]  # per index, which of its variables is basic
_W, _Z, _T = 0, 1, 2
_SIGNED, _EQUATION, _FREE = 0, 1, 2  # a basic variable must stay non-negative, stay zero, or neither
MAX_UPDATES, MAX_KEPT = 48, 2**18
FEASIBLE, ACCEPTED = 2e-13, 1e-10  # a negative value that counts as zero; an answer's relative residual
PIVOT, SINGULAR, KEEP_DIAGONAL = 1e-10, 1e-11, 0.05


class Layout(NamedTuple):
    """Where M, N and W lie in the flat data, column by column, and where q starts."""

    M: Unsigned
    N: Unsigned
    W: Unsigned
    q: int
    rows: Unsigned  # of every entry
    positions: Ints  # of the random entries
    free: Flags
    fixed: Flags  # whether M, and whether N too, is the same in all scenarios


class Workspace(NamedTuple):
    """Where M is fixed, scenarios that start from one basis share its factors and its solved columns."""

    lu: Floats
    etas: Floats
    vectors: Floats
    indices: Ints
    factored: Sides  # the basis of `lu`
    columns: Floats  # solved by `lu`: those of w, z and f
    known: Flags  # which of them are

    @classmethod
    def of(cls, n: int, first: int, pivoting: bool) -> "Workspace":
        size, columns = n * pivoting, (2 * n + first) * (n * (2 * n + first) <= MAX_KEPT)
        floats = np.zeros(size * size), np.zeros((MAX_UPDATES, size)), np.zeros((6, n))
        indices = np.zeros((7, n + MAX_UPDATES), np.int64)
        return cls(*floats, indices, np.zeros(n, np.int8), np.zeros((columns, n)), np.zeros(columns, bool))


@helper
def _factorise(layout: Layout, data: Floats, delta: float, sides: Sides, space: Workspace) -> int:
    """LU of the basis without its unit columns. Returns its order, or −1 if it is singular."""
    n, lu, d = len(sides), space.lu, space.vectors[0]
    active, place, order, head = space.indices[0], space.indices[1], space.indices[2], space.indices[3]
    k, same, below = 0, layout.fixed[0], space.indices[5]
    for i in range(n):
        head[i], k = i + n * sides[i], k + (sides[i] != _W)
        same &= sides[i] == space.factored[i] and sides[i] != _T
        space.factored[i] = sides[i]
    if same:
        return k
    for j in range(len(space.known)):
        space.known[j] = False
    k = 0
    for i in range(n):
        place[i] = -1
        if sides[i] != _W:
            active[k], order[k], place[i] = i, i, k
            k += 1
    for e in range(k * k):
        lu[e] = 0.0
    for c in range(k):
        j = active[c]
        if sides[j] == _T:
            active[c] = -1 - j
            for r in range(k):
                lu[r * k + c] = -d[order[r]]
        else:
            lu[c * k + c] = -delta
            for e in range(layout.M[j], layout.M[j + 1]):
                if place[layout.rows[e]] >= 0:
                    lu[place[layout.rows[e]] * k + c] -= data[e]
    for c in range(k):
        best, largest, count = c, abs(lu[c * k + c]), 0
        for r in range(c + 1, k):
            below[count] = r
            count += lu[np.uint64(r * k + c)] != 0
        for e in range(count):
            if abs(lu[below[e] * k + c]) > largest:
                best, largest = below[e], abs(lu[below[e] * k + c])
        if not largest > SINGULAR:
            space.factored[0] = _T
            return -1
        if abs(lu[c * k + c]) < KEEP_DIAGONAL * largest:  # swapping rows fills in zeros
            order[c], order[best] = order[best], order[c]
            for j in range(k):
                lu[c * k + j], lu[best * k + j] = lu[best * k + j], lu[c * k + j]
        pivot_row, inverse = lu[c * k + c + 1 : c * k + k], 1 / lu[c * k + c]
        for e in range(count):
            start = below[e] * k + c
            factor, row = lu[start] * inverse, lu[start + 1 : start + k - c]
            lu[start] = factor
            for j in range(len(row)):
                row[j] -= factor * pivot_row[j]
        lu[c * k + c] = inverse
    return k


@helper
def _solve(layout: Layout, data: Floats, space: Workspace, k: int, v: Floats) -> None:
    """Overwrites v with the inverse of the factored basis times v."""
    lu, d, y = space.lu, space.vectors[0], space.vectors[1]
    active, order = space.indices[0], space.indices[2]
    for r in range(k):
        total, row = 0.0, lu[r * k : r * k + r]
        for j in range(len(row)):
            total += row[j] * y[j]
        y[r] = v[order[r]] - total
    for r in range(k - 1, -1, -1):
        total, row, known = 0.0, lu[r * k + r + 1 : r * k + k], y[r + 1 : k]
        for j in range(len(row)):
            total += row[j] * known[j]
        y[r] = (y[r] - total) * lu[r * k + r]
    for c in range(k):
        if active[c] < 0:
            for i in range(len(v)):
                v[i] += d[i] * y[c]
        elif y[c] != 0:
            for e in range(layout.M[active[c]], layout.M[active[c] + 1]):
                v[layout.rows[e]] += data[e] * y[c]
    for c in range(k):
        v[active[c] if active[c] >= 0 else -1 - active[c]] = y[c]


@helper
def _update(etas: Floats, slots: Ints, updates: int, v: Floats) -> None:
    """Carries a solved v through the pivots made since."""
    for update in range(updates):
        eta, slot = etas[update], slots[update]
        if v[slot] != 0:
            step = v[slot] / eta[slot]
            for i in range(len(v)):
                v[i] -= step * eta[i]
            v[slot] = step


@helper
def _add_column(layout: Layout, data: Floats, delta: float, variable: int, times: float, v: Floats) -> None:
    """v += times × the column of w[variable], or of z[variable − n]."""
    n = len(v)
    if variable < n:
        v[variable] += times
    else:
        v[variable - n] -= times * delta
        for e in range(layout.M[variable - n], layout.M[variable - n + 1]):
            v[layout.rows[e]] -= times * data[e]


@helper
def _set_column(
    layout: Layout, data: Floats, delta: float, space: Workspace, k: int, updates: int, variable: int
) -> None:
    """The column of w[variable], z[variable − n] or f[variable − 2n], in terms of the current basis."""
    column, n = space.vectors[4], len(layout.free)
    keeps = len(space.known) > 0 and layout.fixed[np.int64(variable >= 2 * n)]
    if keeps and space.known[variable]:
        kept = space.columns[variable]
        for i in range(n):
            column[i] = kept[i]
    else:
        for i in range(n):
            column[i] = 0.0
        if variable < 2 * n:
            _add_column(layout, data, delta, variable, 1.0, column)
        else:
            for e in range(layout.N[variable - 2 * n], layout.N[variable - 2 * n + 1]):
                column[layout.rows[e]] = data[e]
        _solve(layout, data, space, k, column)
        if keeps:
            space.known[variable] = True
            for i in range(n):
                space.columns[variable, i] = column[i]
    _update(space.etas, space.indices[4], updates, column)


@helper
def _cover(layout: Layout, space: Workspace, sides: Sides, random: Floats) -> tuple[int, float]:
    """Puts the covering vector, in basic variables, into the column. Returns the slot that t takes, or −1 if
    the basis is feasible, and t."""
    x, column, free = space.vectors[3], space.vectors[4], layout.free
    slot, t, equation, breach = -1, 0.0, -1, FEASIBLE
    for i in range(len(sides)):
        if not free[i]:
            if x[i] < -FEASIBLE and -x[i] > t * random[i]:
                slot, t = i, -x[i] / random[i]
        elif sides[i] == _W and abs(x[i]) > breach:
            equation, breach = i, abs(x[i])
    if equation >= 0 and breach > t:
        slot, t = equation, breach
    if slot >= 0:
        for i in range(len(sides)):
            column[i] = -random[i] if not free[i] else x[i] / t if sides[i] == _W else 0.0
    return slot, t


@helper
def _ratio_test(kinds: Ints, head: Ints, x: Floats, column: Floats, sign: float) -> tuple[int, float]:
    """The slot that blocks, or −1 on a ray, and the step. Among near ties, t goes first, then size."""
    n, largest = len(x), 1.0
    for i in range(n):
        largest = max(largest, abs(column[i]))
    least, limit, slot, size = PIVOT * largest, np.inf, -1, 0.0
    for i in range(n):
        rate = sign * column[i]
        if kinds[i] == _EQUATION and abs(rate) > max(size, 100 * least):
            slot, size = i, abs(rate)
        blocks = (rate > least) & (kinds[i] == _SIGNED)
        limit = min(limit, (max(x[i], 0.0) + FEASIBLE) / rate if blocks else np.inf)
    if slot >= 0:
        return slot, 0.0
    for i in range(n):
        rate = sign * column[i]
        if (x[i] <= limit * rate) & (rate > least) & (kinds[i] == _SIGNED):
            if head[i] >= 2 * n:
                return i, max(x[i], 0.0) / rate
            if rate > size:
                slot, size = i, rate
    return slot, max(x[slot], 0.0) / size if slot >= 0 else 0.0


@helper
def _lemke(
    layout: Layout, data: Floats, delta: float, sides: Sides, space: Workspace, random: Floats
) -> tuple[int, int, int]:
    """Returns the order of the factors (−1 on failure), their updates, and the pivots made."""
    n, head, slots, kinds = len(sides), space.indices[3], space.indices[4], space.indices[6]
    d, r, x, column = space.vectors[0], space.vectors[2], space.vectors[3], space.vectors[4]
    k, updates, pivots, entering, sign = 0, MAX_UPDATES, 0, -1, 1.0
    while pivots < 50 * n + 200:
        if updates == MAX_UPDATES:
            k, updates = _factorise(layout, data, delta, sides, space), 0
            if k < 0:
                break
            for i in range(n):
                x[i] = r[i]
                kinds[i] = _SIGNED if sides[i] == _T or not layout.free[i] else _EQUATION + sides[i]
            _solve(layout, data, space, k, x)
        if entering < 0:
            slot, step = _cover(layout, space, sides, random)
            if slot < 0:
                return k, updates, pivots
            for i in range(n):
                d[i] = 0.0
            for i in range(n):
                _add_column(layout, data, delta, head[i], -column[i], d)
            entering, rising = 2 * n, x[slot] < 0
        else:
            _set_column(layout, data, delta, space, k, updates, entering)
            slot, step = _ratio_test(kinds, head, x, column, sign)
            if slot < 0:
                return k, updates, pivots  # t may be zero but for rounding; the caller's check will tell
            rising = sign * column[slot] > 0
            sides[entering % n] = entering // n
        eta = space.etas[updates]
        for i in range(n):
            x[i] -= sign * step * column[i]
            eta[i] = column[i]
        leaving = head[slot]
        head[slot], x[slot], slots[updates] = entering, sign * step, slot
        kinds[slot] = _FREE if entering < 2 * n and layout.free[entering % n] else _SIGNED
        updates, pivots = updates + 1, pivots + 1
        if leaving >= 2 * n:
            return k, updates, pivots
        index = leaving % n
        sides[index], entering = _T, index + n * (leaving < n)
        sign = -1.0 if layout.free[index] and not rising else 1.0
    return -1, updates, pivots


@helper
def _read_off(layout: Layout, data: Floats, delta: float, space: Workspace, z: Floats, w: Floats) -> float:
    """Sets z from the basis, and w = (M + δI) z + r. Returns their largest relative natural residual."""
    n, head, r, x, sizes = len(z), space.indices[3], space.vectors[2], space.vectors[3], space.vectors[5]
    for i in range(n):
        z[i], w[i], sizes[i] = 0.0, r[i], 1 + abs(r[i])
    for slot in range(n):
        j = head[slot] - n
        if 0 <= j < n:
            z[j] = x[slot] if layout.free[j] else max(x[slot], 0.0)
            w[j] += delta * z[j]
            for e in range(layout.M[j], layout.M[j + 1]):
                w[layout.rows[e]] += data[e] * z[j]
                sizes[layout.rows[e]] += abs(data[e] * z[j])
    worst = 0.0
    for i in range(n):
        breach = abs(w[i] if layout.free[i] or w[i] < z[i] else z[i]) / sizes[i]
        worst = max(worst, breach) if breach < np.inf else np.inf
    return worst


@kernel
def solve_batch(
    layout: Layout,
    data: Floats,
    space: Workspace,
    values: Floats,
    f: Floats,
    delta: float,
    centres: Floats,
    chosen: Flags,
    randoms: Floats,
    reference: Sides,
    bases: Sides,
    responses: Floats,
    weights: Floats,
    jacobian: Floats,
    solved: Flags,
    z: Floats,
    w: Floats,
    wz: Floats,
) -> int:
    """Solves the chosen scenarios with q − δ × centre, and sets w = Mz + Nf + q and Wz for all of them.

    There is an attempt per row of `randoms`. A basis that starts with −1 is replaced by `reference`.
    Adds weight × W dz/df to `jacobian`, unless that is empty. `responses`, unless empty, keeps dz/df, and
    gives it for scenarios that are `solved` already. Returns the number of pivots.
    """
    n, pivots, space.factored[0] = len(layout.free), 0, _T
    r, x, column, head = space.vectors[2], space.vectors[3], space.vectors[4], space.indices[3]
    for s in range(len(chosen)):
        for e in range(len(layout.positions)):
            data[layout.positions[e]] = values[e, s]
        for i in range(n):
            r[i] = data[layout.q + i] - delta * centres[s, i]
        for j in range(len(f)):
            for e in range(layout.N[j], layout.N[j + 1]):
                r[layout.rows[e]] += data[e] * f[j]
        sides, own, k, updates = bases[s], z[s], 0, 0
        for attempt in range(len(randoms) if chosen[s] else 0):
            if attempt == 0 and sides[0] < 0:
                for i in range(n):
                    sides[i] = reference[i]
            elif attempt >= 2:  # the second attempt goes on from where the first ended, with new factors
                for i in range(n):
                    sides[i] = attempt != 3 and (
                        layout.free[i] or (attempt > 3 and randoms[attempt - 1, i] > 1.5)
                    )
            k, updates, made = _lemke(layout, data, delta, sides, space, randoms[attempt])
            pivots += made
            for i in range(n):
                sides[i] = sides[i] == _Z
            error = np.inf
            for refinement in range(2 if k >= 0 else 0):
                error = _read_off(layout, data, delta, space, own, w[s])
                if error <= 1e-14 or refinement:
                    break
                for slot in range(n):
                    if head[slot] < n:
                        w[s, head[slot]] -= x[slot]
                _solve(layout, data, space, k, w[s])
                _update(space.etas, space.indices[4], updates, w[s])
                for slot in range(n):
                    x[slot] += w[s, slot]
            solved[s] = error <= ACCEPTED
            if solved[s]:
                break

        for i in range(n):
            w[s, i] = r[i] + delta * centres[s, i]
        for j in range(n):
            if own[j] != 0:
                for e in range(layout.M[j], layout.M[j + 1]):
                    w[s, layout.rows[e]] += data[e] * own[j]
                for e in range(layout.W[j], layout.W[j + 1]):
                    wz[s, layout.rows[e]] += data[e] * own[j]
        for j in range(len(jacobian) if solved[s] else 0):
            response = responses[s, j] if len(responses) else space.vectors[1]
            if chosen[s]:
                _set_column(layout, data, delta, space, k, updates, 2 * n + j)
                for i in range(n):
                    response[i] = 0.0
                for slot in range(n):
                    if n <= head[slot] < 2 * n:
                        response[head[slot] - n] = column[slot]
            for i in range(n):
                for e in range(layout.W[i], layout.W[i + 1]):
                    jacobian[layout.rows[e], j] += weights[s] * data[e] * response[i]
    return pivots
