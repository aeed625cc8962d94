"""A dual simplex kernel for batches of LPs, with bunching.

With slacks s = −Wy the constraints are [W I](y, s) = 0 and bounds. A basis inverse is a product of eta
matrices: a sparse LU factorisation, and then one more for each pivot.

Scenarios that share d and W share their dual-feasible bases. A batch keeps its recent optimal bases in a
pool, and each scenario first tries the one of highest dual value: if any in the pool is optimal, that one
is. Otherwise it pivots from that basis or from its own last one, whichever has the higher dual value.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL

Index = NDArray[np.uint32]  # unsigned, so that indexing needs no test for negative values
Sides = NDArray[np.int8]  # 0 basic, +1 at the lower bound, −1 at the upper, or FREE
FREE = 2

ARTIFICIAL_BOUND = 1e5  # stands in for an infinite bound, so that any basis can be made dual feasible
DUAL_SLACK, MIN_PIVOT, NEGLIGIBLE = 1e-10, 1e-9, 1e-14
MAX_UPDATES = 40
_REFACTORISE = -1


class Matrix(NamedTuple):
    """[W I], by column and by row."""

    starts: Index
    rows: Index
    values: Floats
    row_starts: Index
    columns: Index
    row_values: Floats


class Variation(NamedTuple):
    """Where a batch's values go."""

    entries: Ints  # the flat vector (cost, lower, upper, values, row_values) ...
    slots: Ints  # ... takes these rows of the values
    rows: Ints  # whose bounds differ between scenarios
    bounds: Ints  # the positions in (lower, upper) of all bounds that do


class Bases(NamedTuple):
    """One basis per slot, along the first axis of each array but the last two."""

    sizes: Ints  # etas, their entries, and pivots since the factorisation
    etas: Index  # start and stop in `places` and `value`, whose first entry is the pivot's row and reciprocal
    places: Index
    value: Floats
    head: Index
    sides: Sides
    reduced: Floats
    duals: Floats
    keys: Ints
    dual_values: Floats  # bounds × slots: a basis's dual value is linear in them; the last row is constant
    scores: Floats


@helper
def _ftran(etas: Index, count: int, index: Index, value: Floats, v: Floats) -> None:
    """v ← B⁻¹v."""
    for e in range(count):
        start = etas[e, 0]
        t = v[index[start]]
        if abs(t) > NEGLIGIBLE:
            t *= value[start]
            v[index[start]] = t
            for p in range(np.uint64(start + 1), np.uint64(etas[e, 1])):
                v[index[p]] -= value[p] * t


@helper
def _btran(etas: Index, count: int, index: Index, value: Floats, v: Floats) -> None:
    """v ← B⁻ᵀv."""
    for e in range(count - 1, -1, -1):
        start = etas[e, 0]
        t = v[index[start]]
        p, stop = np.uint64(start + 1), np.uint64(etas[e, 1])
        while p < stop and t == t:  # the second test keeps this short loop from being vectorised
            t -= value[p] * v[index[p]]
            p += np.uint64(1)
        v[index[start]] = t * value[start]


@helper
def _level(side: int, lower: float, upper: float) -> float:
    """The value of a nonbasic variable; zero for a basic one."""
    if side == 1:
        return lower if lower > -np.inf else min(upper, 0.0) - ARTIFICIAL_BOUND
    if side == -1:
        return upper if upper < np.inf else max(lower, 0.0) + ARTIFICIAL_BOUND
    return 0.0


@helper
def _peel(starts: Index, rows: Index, sides: Sides, head: Index, work: Ints) -> tuple[int, int, int]:
    """Order a basis by its column singletons (the back) and row singletons (the front).

    Afterwards work[2] lists the pivot rows of the front and work[3] those of the back, work[4] the other
    columns, and work[0] each row's entries in them, or −1 if it has its pivot. Returns the three lengths.
    """
    m, n = len(head), len(sides) - len(head)
    counts, sums, front, back, rest = work[0], work[1], work[2], work[3], work[4]
    fronts = backs = left = 0
    for i in range(m):
        head[i], counts[i], sums[i] = n + i, -1 if sides[n + i] == 0 else 0, 0
    for j in range(n):
        rest[left] = j
        left += sides[j] == 0
    while True:
        kept = 0
        for k in range(left):
            j, free, row = rest[k], 0, 0
            for p in range(starts[j], starts[j + 1]):
                if counts[rows[p]] == 0:
                    free, row = free + 1, rows[p]
            if free == 1:
                head[row], counts[row], back[backs] = j, -1, row
                backs += 1
            else:
                rest[kept] = j
                kept += 1
        left, peeled = kept, left - kept
        if 8 * peeled <= left:
            break
    for k in range(left):
        for p in range(starts[rest[k]], starts[rest[k] + 1]):
            if counts[rows[p]] >= 0:
                counts[rows[p]] += 1
                sums[rows[p]] += k  # in a row of one entry, this names its column
    queued = 0
    for i in range(m):
        front[queued] = i
        queued += counts[i] == 1
    position = 0
    while position < queued:
        row = front[position]
        position += 1
        if counts[row] == 1:
            k = sums[row]
            j, rest[k] = rest[k], -1
            head[row], counts[row], front[fronts] = j, -1, row
            fronts += 1
            for p in range(starts[j], starts[j + 1]):
                if counts[rows[p]] > 0:
                    counts[rows[p]] -= 1
                    sums[rows[p]] -= k
                    front[queued] = rows[p]
                    queued += counts[rows[p]] == 1
    kept = 0
    for k in range(left):
        rest[kept] = rest[k]
        kept += rest[k] >= 0
    return fronts, backs, kept


@helper
def _factorise(
    starts: Index,
    rows: Index,
    values: Floats,
    sides: Sides,
    head: Index,
    etas: Index,
    index: Index,
    value: Floats,
    work: Ints,
    v: Floats,
) -> tuple[int, int]:
    """Write the etas in the order front, L, U, back. Slacks replace dependent columns.

    Returns the numbers of etas and entries, or (−1, 0) if the basis is too dense or has a zero pivot.
    """
    m, n = len(head), len(sides) - len(head)
    fronts, backs, left = _peel(starts, rows, sides, head, work)
    counts, bump, front, back, rest, upper = work[0], work[1], work[2], work[3], work[4], work[5]
    count, used, size, uppers = fronts, 0, 0, 0
    for i in range(m):
        v[i], bump[size] = 0.0, i
        size += counts[i] >= 0
        counts[i] = counts[i] if counts[i] >= 0 else -2  # −1 now marks the bump's own pivot rows
    for k in range(left):
        j = rest[k]
        if used + 2 * m + starts[-1] > len(index):
            return -1, 0
        # Rows of the back go straight to U.
        first = used
        used += 1
        for p in range(starts[j], starts[j + 1]):
            if counts[rows[p]] == -2:
                index[used], value[used] = rows[p], values[p]
                used += 1
            else:
                v[rows[p]] = values[p]
                counts[rows[p]] -= counts[rows[p]] > 0
        _ftran(etas[fronts:], count - fronts, index, value, v)
        largest, row = MIN_PIVOT, -1
        for b in range(size):
            if v[bump[b]] != 0 and counts[bump[b]] >= 0:
                largest = max(largest, abs(v[bump[b]]))
        listed = 0
        for b in range(size):
            i = bump[b]
            if v[i] != 0:
                work[6, listed] = i
                listed += 1
                if counts[i] >= 0 and abs(v[i]) >= 0.2 * largest and (row < 0 or counts[i] < counts[row]):
                    row = i
        if row < 0 or largest == MIN_PIVOT:
            sides[j], used = 1, first
        else:
            head[row], counts[row] = j, -1
            index[first], value[first] = row, 1 / v[row]
            for b in range(listed):
                i = work[6, b]
                if counts[i] < 0 and i != row:
                    index[used], value[used] = i, v[i]
                    used += 1
            upper[uppers], work[7, uppers] = first, used
            uppers += 1
            first, index[used], value[used] = used, row, 1.0
            used += 1
            for b in range(listed):
                i = work[6, b]
                if counts[i] >= 0:
                    index[used], value[used] = i, v[i] / v[row]
                    used += 1
            etas[count, 0], etas[count, 1] = first, used
            count += used > first + 1
        for b in range(listed):
            v[work[6, b]] = 0.0
    for b in range(size):
        if counts[bump[b]] >= 0:
            sides[n + bump[b]] = 0
    for k in range(uppers - 1, -1, -1):
        etas[count, 0], etas[count, 1] = upper[k], work[7, k]
        count += 1
    for k in range(fronts + backs):
        row, e = (front[k], k) if k < fronts else (back[k - fronts], count + backs - 1 - (k - fronts))
        first = used
        used += 1
        for p in range(starts[head[row]], starts[head[row] + 1]):
            if rows[p] != row:
                index[used], value[used] = rows[p], values[p]
                used += 1
            elif abs(values[p]) < MIN_PIVOT:
                return -1, 0
            else:
                index[first], value[first] = row, 1 / values[p]
        etas[e, 0], etas[e, 1] = first, used
    return count + backs, used


@helper
def _price(
    row_starts: Index,
    columns: Index,
    row_values: Floats,
    duals: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    sides: Sides,
    reduced: Floats,
) -> None:
    """Reduced costs, with each nonbasic variable moved to the side that makes it dual feasible."""
    for j in range(len(sides)):
        reduced[j] = cost[j]
    for i in range(len(duals)):
        if duals[i] != 0:
            for p in range(row_starts[i], row_starts[i + 1]):
                reduced[columns[p]] -= duals[i] * row_values[p]
    for j in range(len(sides)):
        if sides[j] == 0:
            reduced[j] = 0.0
        elif abs(reduced[j]) > 10 * DUAL_SLACK:
            sides[j] = 1 if reduced[j] > 0 else -1
        elif not (sides[j] == -1 and upper[j] < np.inf):
            sides[j] = 1 if lower[j] > -np.inf else -1 if upper[j] < np.inf else FREE


@helper
def _nonbasic_part(
    starts: Index,
    rows: Index,
    values: Floats,
    lower: Floats,
    upper: Floats,
    sides: Sides,
    levels: Floats,
    v: Floats,
) -> None:
    """The nonbasic levels, and v = −N x_N."""
    n = len(sides) - len(v)
    for j in range(len(sides)):
        levels[j] = _level(sides[j], lower[j], upper[j])
    for i in range(len(v)):
        v[i] = -levels[n + i]
    for j in range(n):
        if levels[j] != 0:
            for p in range(starts[j], starts[j + 1]):
                v[rows[p]] -= values[p] * levels[j]


@helper
def _leaving(basic: Floats, low: Floats, high: Floats, weights: Floats) -> int:
    best, row = 0.0, -1
    for i in range(len(basic)):
        breach = max(low[i] - basic[i], basic[i] - high[i])
        if breach > 0 and breach * breach > best * weights[i]:
            best, row = breach * breach / weights[i], i
    return row


@helper
def _entering(
    alpha: Floats,
    touched: Ints,
    count: int,
    sign: float,
    sides: Sides,
    reduced: Floats,
    lower: Floats,
    upper: Floats,
) -> int:
    """Harris's (1973) ratio test: the largest pivot among those that nearly tie."""
    limit, candidates = np.inf, 0
    for k in range(count):
        j = touched[k]
        rate = abs(alpha[j]) if sides[j] == FREE else -sign * sides[j] * alpha[j]
        if rate > MIN_PIVOT and lower[j] < upper[j]:
            room = 0.0 if sides[j] == FREE else max(sides[j] * reduced[j], 0.0)
            if room <= limit * rate:
                limit = min(limit, (room + DUAL_SLACK) / rate)
                touched[k], touched[candidates] = touched[candidates], j
                candidates += 1
    largest, column = 0.0, -1
    for k in range(candidates):
        j = touched[k]
        if abs(alpha[j]) > largest and (sides[j] == FREE or sides[j] * reduced[j] <= limit * abs(alpha[j])):
            largest, column = abs(alpha[j]), j
    return column


@helper
def _pivot(
    matrix: Matrix,
    sizes: Ints,
    etas: Index,
    index: Index,
    value: Floats,
    head: Index,
    sides: Sides,
    reduced: Floats,
    lower: Floats,
    upper: Floats,
    slacks: Floats,
    vectors: Floats,
    alpha: Floats,
    touched: Ints,
) -> int:
    """Dual steepest-edge pivots (Forrest and Goldfarb, 1992), from weights of one.

    Returns OPTIMAL, INFEASIBLE with the ray in vectors[4], or _REFACTORISE.
    """
    basic, low, high, weights, rho, column = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    m = len(head)
    while True:
        row = _leaving(basic, low, high, weights)
        if row < 0:
            return OPTIMAL
        if sizes[2] >= MAX_UPDATES or sizes[1] + m >= len(index):
            return _REFACTORISE
        sign = 1.0 if basic[row] < low[row] else -1.0
        for i in range(m):
            rho[i] = column[i] = 0.0
        rho[row] = 1.0
        _btran(etas, sizes[0], index, value, rho)
        count, norm = 0, 0.0
        for i in range(m):
            if abs(rho[i]) > NEGLIGIBLE:
                norm += rho[i] * rho[i]
                for p in range(matrix.row_starts[i], matrix.row_starts[i + 1]):
                    j = matrix.columns[p]
                    touched[count] = j
                    count += (alpha[j] == 0) & (sides[j] != 0)
                    total = alpha[j] + rho[i] * matrix.row_values[p]
                    alpha[j] = 0.0 if sides[j] == 0 else total if total != 0 else 1e-300
        entering = _entering(alpha, touched, count, sign, sides, reduced, lower, upper)
        stable = False
        if entering >= 0:
            for p in range(matrix.starts[entering], matrix.starts[entering + 1]):
                column[matrix.rows[p]] = matrix.values[p]
            _ftran(etas, sizes[0], index, value, column)
            stable = abs(column[row] - alpha[entering]) <= 1e-7 * abs(column[row])
        step = reduced[entering] / alpha[entering] if stable else 0.0
        step = 0.0 if step * sign > 0 else step
        for k in range(count):
            reduced[touched[k]] -= step * alpha[touched[k]]
            alpha[touched[k]] = 0.0
        if entering < 0:
            for i in range(m):
                rho[i] *= -sign
            return INFEASIBLE
        if not stable:
            return _REFACTORISE

        _ftran(etas, sizes[0], index, value, rho)
        inverse = 1 / column[row]
        move = (basic[row] - (lower[head[row]] if sign > 0 else upper[head[row]])) * inverse
        used = sizes[1]
        etas[sizes[0], 0], index[used], value[used] = used, row, inverse
        used += 1
        column[row] = 0.0
        for i in range(m):
            if abs(column[i]) > NEGLIGIBLE:
                index[used], value[used] = i, column[i]
                used += 1
                basic[i] -= move * column[i]
                ratio = column[i] * inverse
                weights[i] = max(weights[i] + ratio * (ratio * norm - 2 * rho[i]), 0.1, 0.1 * ratio * ratio)
        etas[sizes[0], 1] = used
        sizes[0], sizes[1], sizes[2] = sizes[0] + 1, used, sizes[2] + 1
        basic[row] = _level(sides[entering], lower[entering], upper[entering]) + move
        low[row], high[row] = lower[entering] - slacks[0, entering], upper[entering] + slacks[1, entering]
        weights[row] = norm * inverse * inverse
        sides[head[row]], reduced[head[row]] = sign, -step
        head[row], sides[entering], reduced[entering] = entering, 0, 0.0


@helper
def _copy(source: NDArray[np.generic], target: NDArray[np.generic], count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@helper
def _key(sides: Sides, mixers: Ints) -> int:
    key = 0
    for j in range(len(sides)):
        key += sides[j] * mixers[j]
    return key


@helper
def _best_in_pool(dual_values: Floats, bounds: Ints, limits: Floats, filled: int, scores: Floats) -> int:
    _copy(dual_values[len(bounds)], scores, filled)
    for k in range(len(bounds)):
        level, weights = limits[bounds[k]], dual_values[k]
        if abs(level) < np.inf:
            for slot in range(filled):
                scores[slot] += level * weights[slot]
    best = 0
    for slot in range(filled):
        best = slot if scores[slot] > scores[best] else best
    return best


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def solve_batch(
    matrix: Matrix,
    data: Floats,
    variation: Variation,
    bases: Bases,
    perturbation: Floats,
    mixers: Ints,
    vectors: Floats,
    wide: Floats,
    work: Ints,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    pooled: bool,
    slacks: Floats,
    cold: bool,
    all_sides: Sides,
    status: Sides,
    y: Floats,
    z: Floats,
) -> int:
    """Solve each scenario until no bound is breached by more than its `slacks`. Returns the number of pivots.

    `data` is the flat vector of `Variation`, of which the matrix's values are views. Pivoting uses costs
    shifted by `perturbation`, which breaks ties; the multipliers returned are those of the true costs.
    If `cold`, only the first scenario has a basis of its own.
    """
    m, n = len(z), len(y)
    total, slots = n + m, len(bases.keys)
    cost, limits = data[:total], data[total : 3 * total]
    lower, upper = limits[:total], limits[total:]
    basic, low, high, weights, ray = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    levels, alpha, shifted = wide[0], wide[1], wide[2]
    pivots = filled = victim = 0
    for s in range(len(status)):
        for k in range(len(variation.entries)):
            data[variation.entries[k]] = values[variation.slots[k], s]
        for k in range(m if s == 0 else len(variation.rows)):
            i = k if s == 0 else variation.rows[k]
            lower[n + i], upper[n + i] = -row_upper[i, s], -row_lower[i, s]
        if s == 0 or not pooled:
            for j in range(total):
                shifted[j] = cost[j] + perturbation[j] * (0.1 + abs(cost[j]))

        best = (
            _best_in_pool(bases.dual_values, variation.bounds, limits, filled, bases.scores) if filled else -1
        )
        slot, stale, comparing, budget = best, False, False, pivots + 20 * m + 1000
        outcome = FAILED
        while pivots < budget:
            if slot >= 0:
                sizes, etas, index, value = (
                    bases.sizes[slot],
                    bases.etas[slot],
                    bases.places[slot],
                    bases.value[slot],
                )
                head, sides, reduced, duals = (
                    bases.head[slot],
                    bases.sides[slot],
                    bases.reduced[slot],
                    bases.duals[slot],
                )
                if stale:
                    sizes[0], sizes[1] = _factorise(
                        matrix.starts, matrix.rows, matrix.values, sides, head, etas, index, value, work, ray
                    )
                    sizes[2], stale = 0, False
                    if sizes[0] < 0:  # start again from the slacks
                        for j in range(total):
                            sides[j] = j < n
                        stale, budget = True, budget - 10 * m - 500
                        continue
                    for i in range(m):
                        duals[i] = shifted[head[i]]
                    _btran(etas, sizes[0], index, value, duals)
                    _price(
                        matrix.row_starts,
                        matrix.columns,
                        matrix.row_values,
                        duals,
                        shifted,
                        lower,
                        upper,
                        sides,
                        reduced,
                    )
                _nonbasic_part(matrix.starts, matrix.rows, matrix.values, lower, upper, sides, levels, basic)
                _ftran(etas, sizes[0], index, value, basic)
                feasible = True
                for i in range(m):
                    low[i], high[i] = lower[head[i]] - slacks[0, head[i]], upper[head[i]] + slacks[1, head[i]]
                    feasible &= max(low[i] - basic[i], basic[i] - high[i]) <= 0
                if feasible:
                    outcome = OPTIMAL
                    break
                if slot != best and not (comparing and _dot(reduced, levels) < bases.scores[best]):
                    before, comparing = sizes[2], False
                    outcome = _pivot(
                        matrix,
                        sizes,
                        etas,
                        index,
                        value,
                        head,
                        sides,
                        reduced,
                        lower,
                        upper,
                        slacks,
                        vectors,
                        alpha,
                        work[0],
                    )
                    pivots += sizes[2] - before
                    if outcome == INFEASIBLE or (outcome == _REFACTORISE and sizes[2] == 0):
                        break
                    stale, outcome = outcome == _REFACTORISE, FAILED
                    budget -= 1
                    continue

            # The pool's basis is not optimal. Work in a slot of this scenario's own.
            own = not comparing and (best < 0 or not cold)
            if own and best >= 0:
                key = _key(all_sides[s], mixers)
                for other in range(filled):
                    own &= bases.keys[other] != key
            if not comparing:
                victim = (victim + (victim == best)) % slots
                slot = victim
                for i in range(m):
                    weights[i] = 1.0
            if own:
                _copy(all_sides[s - 1 if cold and s > 0 else s], bases.sides[slot], total)
            else:
                _copy(bases.sizes[best], bases.sizes[slot], 3)
                for e in range(bases.sizes[best, 0]):
                    bases.etas[slot, e, 0], bases.etas[slot, e, 1] = (
                        bases.etas[best, e, 0],
                        bases.etas[best, e, 1],
                    )
                _copy(bases.places[best], bases.places[slot], bases.sizes[best, 1])
                _copy(bases.value[best], bases.value[slot], bases.sizes[best, 1])
                _copy(bases.head[best], bases.head[slot], m)
                _copy(bases.sides[best], bases.sides[slot], total)
                _copy(bases.reduced[best], bases.reduced[slot], total)
            stale, comparing = own, own and best >= 0

        head, sides, reduced, duals = (
            bases.head[slot],
            bases.sides[slot],
            bases.reduced[slot],
            bases.duals[slot],
        )
        status[s] = FAILED if outcome == _REFACTORISE else outcome
        if slot != best and status[s] == FAILED:
            filled = victim = 0  # the slot held a pooled basis, and now holds nothing sound
        elif slot != best:
            for i in range(m):
                duals[i] = cost[head[i]]
            _btran(bases.etas[slot], bases.sizes[slot, 0], bases.places[slot], bases.value[slot], duals)
            if pooled:
                constant = 0.0
                for j in range(total):
                    if sides[j] != 0 and lower[j] == upper[j]:
                        sides[j] = 1 if reduced[j] > 0 else -1
                    constant += reduced[j] * _level(sides[j], lower[j], upper[j])
                for k in range(len(variation.bounds)):
                    j, side = variation.bounds[k] % total, 1 if variation.bounds[k] < total else -1
                    level = limits[variation.bounds[k]]
                    bases.dual_values[k, slot] = reduced[j] if sides[j] == side else 0.0
                    constant -= bases.dual_values[k, slot] * level if abs(level) < np.inf else 0.0
                bases.dual_values[len(variation.bounds), slot], bases.keys[slot] = (
                    constant,
                    _key(sides, mixers),
                )
                filled, victim = max(filled, slot + 1), (slot + 1) % slots
        _copy(sides, all_sides[s], total)
        for i in range(m):
            levels[head[i]] = basic[i]
            z[i, s] = ray[i] if outcome == INFEASIBLE else duals[i]
        for j in range(n):
            y[j, s] = levels[j]
    return pivots
