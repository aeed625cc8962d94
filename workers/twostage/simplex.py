"""A dual simplex kernel for batches of LPs, with bunching.

With slacks s = −Wy, the constraints are [W I](y, s) = 0 and bounds on all n + m variables. A basis inverse is
a product of eta matrices: those of a sparse LU factorisation, and then one more for each pivot.

Scenarios that share d and W share their dual-feasible bases. Bunching keeps a batch's recent optimal bases in
a pool, and each scenario first tries the one of highest dual objective: if any in the pool is optimal, that
one is. Otherwise the scenario pivots from that basis or from its last one, whichever has the higher dual
objective.

The factorisation is in this file too, since a kernel can call no other file's helpers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, Statuses

Indices = NDArray[np.uint32]  # unsigned, so that indexing needs no test for negative values
Sides = NDArray[np.int8]  # where each variable is, by the codes below
BASIC, AT_LOWER, AT_UPPER, FREE = 0, 1, -1, 2  # at a bound, side × reduced cost ≥ 0 is dual feasibility

ARTIFICIAL_BOUND = 1e5  # stands in for an infinite bound, so that any basis can be made dual feasible
HARRIS_TOLERANCE = 1e-10  # the dual infeasibility that the ratio test accepts for the sake of a larger pivot
ZERO_REDUCED_COST = 10 * HARRIS_TOLERANCE  # up to this size, its sign does not choose a variable's bound
MIN_PIVOT = 1e-9
PIVOT_THRESHOLD = 0.2  # a pivot of the LU factorisation is at least this share of the largest candidate
PIVOT_AGREEMENT = 1e-7  # the relative difference allowed between a pivot computed by row and by column
DROP_TOLERANCE = 1e-14  # smaller entries of a vector count as zero
TINY = 1e-300  # replaces a sum that has cancelled, where zero would mean that nothing was added yet
MIN_EDGE_WEIGHT = 0.1  # a floor on the updated steepest-edge weights
MAX_UPDATES = 40  # pivots between factorisations
SINGLETON_YIELD = 8  # the search for column singletons ends with a pass that finds at most one per this many
PIVOTS_PER_ROW, EXTRA_PIVOTS = 20, 1000  # a scenario is given up after this many
COST_FLOOR = 0.1  # added to the size of a cost, so that zero costs are perturbed too

ROW_SCRATCH, VARIABLE_SCRATCH, INDEX_SCRATCH = 6, 3, 8  # how many work vectors of each kind are needed
_ETAS, _ENTRIES, _UPDATES = range(3)  # the columns of `BasisPool.sizes`
_REFACTORISE = -1  # a status beside OPTIMAL and INFEASIBLE
_PIVOTED, _OUTSIDE_BUMP = -1, -2  # marks that replace a row's count of entries


class ConstraintMatrix(NamedTuple):
    """The matrix [W I], in compressed sparse form by column and by row."""

    column_starts: Indices
    rows: Indices
    column_values: Floats
    row_starts: Indices
    columns: Indices
    row_values: Floats


class RandomEntries(NamedTuple):
    """What differs between scenarios in the flat vector (costs, lower, upper, column_values, row_values)."""

    targets: Ints  # the places in the flat vector that take a batch's values
    value_rows: Ints  # the row of the values that each of those takes
    rows: Ints  # the rows of W whose bounds differ
    bounds: Ints  # the places in (lower, upper) of all the bounds that differ


class BasisPool(NamedTuple):
    """Factorised bases. Each has a slot, along the first axis of every array but `dual_coefficients`."""

    sizes: Ints  # the numbers of etas, of their entries, and of pivots since the factorisation
    # An eta matrix is an identity but for one column. Its span is the start and stop of that column in
    # `eta_rows` and `eta_values`, where the first entry is the pivot's row and its reciprocal.
    eta_spans: Indices
    eta_rows: Indices
    eta_values: Floats
    basis: Indices  # the basic variable of each row
    sides: Sides
    reduced_costs: Floats
    duals: Floats
    hashes: Ints  # of the sides
    # A basis's dual objective is affine in the random bounds. Its column here holds their coefficients, and
    # then the constant.
    dual_coefficients: Floats
    dual_objectives: Floats  # in the present scenario

    @classmethod
    def empty(cls, slots: int, n: int, m: int, matrix_entries: int, random_bounds: int) -> "BasisPool":
        """Return a pool with room for `slots` bases of an LP with n variables and m rows."""
        # Fill-in and updates get room to be dense, or if that is less, a multiple of the matrix's size.
        fill_in = min(m * (m + MAX_UPDATES), 20 * matrix_entries + 40 * m)
        capacity = matrix_entries + 4 * m + 8 + fill_in
        return cls(
            sizes=np.zeros((slots, 3), np.int64),
            eta_spans=np.zeros((slots, 2 * m + MAX_UPDATES + 1, 2), np.uint32),
            eta_rows=np.empty((slots, capacity), np.uint32),
            eta_values=np.empty((slots, capacity)),
            basis=np.zeros((slots, m), np.uint32),
            sides=np.zeros((slots, n + m), np.int8),
            reduced_costs=np.zeros((slots, n + m)),
            duals=np.zeros((slots, m)),
            hashes=np.zeros(slots, np.int64),
            dual_coefficients=np.zeros((random_bounds + 1, slots)),
            dual_objectives=np.zeros(slots),
        )


# The basis inverse


@helper
def _ftran(eta_spans: Indices, count: int, eta_rows: Indices, eta_values: Floats, v: Floats) -> None:
    """Replace v by B⁻¹v, applying the first `count` etas in order (the forward transformation)."""
    for e in range(count):
        start = eta_spans[e, 0]
        t = v[eta_rows[start]]
        if abs(t) > DROP_TOLERANCE:
            t *= eta_values[start]
            v[eta_rows[start]] = t
            for p in range(np.uint64(start + 1), np.uint64(eta_spans[e, 1])):
                v[eta_rows[p]] -= eta_values[p] * t


@helper
def _btran(eta_spans: Indices, count: int, eta_rows: Indices, eta_values: Floats, v: Floats) -> None:
    """Replace v by B⁻ᵀv, applying the first `count` etas in reverse (the backward transformation)."""
    for e in range(count - 1, -1, -1):
        start = eta_spans[e, 0]
        t = v[eta_rows[start]]
        p, stop = np.uint64(start + 1), np.uint64(eta_spans[e, 1])
        while p < stop and t == t:  # the second test keeps this short loop from being vectorised
            t -= eta_values[p] * v[eta_rows[p]]
            p += np.uint64(1)
        v[eta_rows[start]] = t * eta_values[start]


@helper
def _find_singletons(
    column_starts: Indices, rows: Indices, sides: Sides, basis: Indices, scratch: Ints
) -> tuple[int, int, int]:
    """Pivot on the singletons of a basis, which cause no fill-in, and note them in `basis`.

    Row singletons form the front of the ordering, and column singletons the back. What remains is the bump.
    Afterwards scratch[2] lists the pivot rows of the front, scratch[3] those of the back, and scratch[4] the
    columns of the bump. Returns the lengths of those lists. scratch[0] holds each row's number of entries in
    the bump, or _PIVOTED.
    """
    m = len(basis)
    n = len(sides) - m
    row_counts = scratch[0]
    column_sums = scratch[1]  # over a row's entries; in a row of one entry, this names its column
    front = scratch[2]
    back = scratch[3]
    remaining = scratch[4]
    front_size = back_size = remaining_size = 0
    for i in range(m):
        basis[i] = n + i
        row_counts[i] = _PIVOTED if sides[n + i] == BASIC else 0
        column_sums[i] = 0
    for j in range(n):
        remaining[remaining_size] = j
        remaining_size += sides[j] == BASIC  # here and below, an entry is kept by counting it

    # Column singletons have one entry in the rows that have no pivot yet.
    while True:
        kept = 0
        for k in range(remaining_size):
            j = remaining[k]
            entries = 0
            row = 0
            for p in range(column_starts[j], column_starts[j + 1]):
                if row_counts[rows[p]] == 0:
                    entries += 1
                    row = rows[p]
            if entries == 1:
                basis[row] = j
                row_counts[row] = _PIVOTED
                back[back_size] = row
                back_size += 1
            else:
                remaining[kept] = j
                kept += 1
        found = remaining_size - kept
        remaining_size = kept
        if SINGLETON_YIELD * found <= remaining_size:
            break

    # Row singletons have one entry in the remaining columns. The unused end of `front` is their queue.
    for k in range(remaining_size):
        for p in range(column_starts[remaining[k]], column_starts[remaining[k] + 1]):
            if row_counts[rows[p]] >= 0:
                row_counts[rows[p]] += 1
                column_sums[rows[p]] += k
    queued = 0
    for i in range(m):
        front[queued] = i
        queued += row_counts[i] == 1
    position = 0
    while position < queued:
        row = front[position]
        position += 1
        if row_counts[row] == 1:
            k = column_sums[row]
            j = remaining[k]
            remaining[k] = -1
            basis[row] = j
            row_counts[row] = _PIVOTED
            front[front_size] = row
            front_size += 1
            for p in range(column_starts[j], column_starts[j + 1]):
                if row_counts[rows[p]] > 0:
                    row_counts[rows[p]] -= 1
                    column_sums[rows[p]] -= k
                    front[queued] = rows[p]
                    queued += row_counts[rows[p]] == 1

    bump_size = 0
    for k in range(remaining_size):
        remaining[bump_size] = remaining[k]
        bump_size += remaining[k] >= 0
    return front_size, back_size, bump_size


@helper
def _factorise(
    column_starts: Indices,
    rows: Indices,
    column_values: Floats,
    sides: Sides,
    basis: Indices,
    eta_spans: Indices,
    eta_rows: Indices,
    eta_values: Floats,
    scratch: Ints,
    v: Floats,
) -> tuple[int, int]:
    """Factorise the basis that `sides` marks, and write its etas in the order front, L, U, back.

    The bump gets a left-looking LU factorisation with threshold pivoting, in which slacks replace dependent
    columns. Returns the numbers of etas and of their entries, or (−1, 0) if the basis is too dense or has a
    zero pivot.
    """
    m = len(basis)
    n = len(sides) - m
    front_size, back_size, bump_size = _find_singletons(column_starts, rows, sides, basis, scratch)
    row_counts = scratch[0]
    bump_rows = scratch[1]
    front = scratch[2]
    back = scratch[3]
    bump_columns = scratch[4]
    u_starts, u_stops = scratch[5], scratch[6]  # the spans of the etas of U
    nonzeros = scratch[7]  # the rows in which v is not zero
    count = front_size  # of etas; those of the front are written last, but come first
    used = 0  # entries of etas
    bump_height = 0
    u_count = 0
    for i in range(m):
        v[i] = 0.0
        bump_rows[bump_height] = i
        bump_height += row_counts[i] >= 0
        row_counts[i] = row_counts[i] if row_counts[i] >= 0 else _OUTSIDE_BUMP

    for k in range(bump_size):
        j = bump_columns[k]
        if used + 2 * m + column_starts[-1] > len(eta_rows):
            return -1, 0
        # Entries in rows of the back go straight to U. The others go into v, and through L.
        first = used
        used += 1
        for p in range(column_starts[j], column_starts[j + 1]):
            if row_counts[rows[p]] == _OUTSIDE_BUMP:
                eta_rows[used] = rows[p]
                eta_values[used] = column_values[p]
                used += 1
            else:
                v[rows[p]] = column_values[p]
                row_counts[rows[p]] -= row_counts[rows[p]] > 0
        _ftran(eta_spans[front_size:], count - front_size, eta_rows, eta_values, v)

        # The pivot is in the sparsest row among those whose entry is large enough.
        largest = MIN_PIVOT
        row = -1
        for b in range(bump_height):
            if v[bump_rows[b]] != 0 and row_counts[bump_rows[b]] >= 0:
                largest = max(largest, abs(v[bump_rows[b]]))
        nonzero_count = 0
        for b in range(bump_height):
            i = bump_rows[b]
            if v[i] != 0:
                nonzeros[nonzero_count] = i
                nonzero_count += 1
                is_candidate = row_counts[i] >= 0 and abs(v[i]) >= PIVOT_THRESHOLD * largest
                if is_candidate and (row < 0 or row_counts[i] < row_counts[row]):
                    row = i

        if row < 0 or largest == MIN_PIVOT:  # the column is dependent, and leaves the basis
            sides[j] = AT_LOWER
            used = first
        else:
            basis[row] = j
            row_counts[row] = _PIVOTED
            # The column of U has the rows that were pivoted on before.
            eta_rows[first] = row
            eta_values[first] = 1 / v[row]
            for b in range(nonzero_count):
                i = nonzeros[b]
                if row_counts[i] < 0 and i != row:
                    eta_rows[used] = i
                    eta_values[used] = v[i]
                    used += 1
            u_starts[u_count], u_stops[u_count] = first, used
            u_count += 1
            # The column of L has the other rows, and is kept only if there are some.
            first = used
            eta_rows[used] = row
            eta_values[used] = 1.0
            used += 1
            for b in range(nonzero_count):
                i = nonzeros[b]
                if row_counts[i] >= 0:
                    eta_rows[used] = i
                    eta_values[used] = v[i] / v[row]
                    used += 1
            eta_spans[count, 0], eta_spans[count, 1] = first, used
            count += used > first + 1
        for b in range(nonzero_count):
            v[nonzeros[b]] = 0.0

    for b in range(bump_height):
        if row_counts[bump_rows[b]] >= 0:  # a row that is left without a pivot takes its slack
            sides[n + bump_rows[b]] = BASIC
    for k in range(u_count - 1, -1, -1):
        eta_spans[count, 0], eta_spans[count, 1] = u_starts[k], u_stops[k]
        count += 1

    # The eta of a singleton is its column as it stands. Those of the back go in reverse order.
    for k in range(front_size + back_size):
        if k < front_size:
            row = front[k]
            e = k
        else:
            row = back[k - front_size]
            e = count + back_size - 1 - (k - front_size)
        first = used
        used += 1
        for p in range(column_starts[basis[row]], column_starts[basis[row] + 1]):
            if rows[p] != row:
                eta_rows[used] = rows[p]
                eta_values[used] = column_values[p]
                used += 1
            elif abs(column_values[p]) < MIN_PIVOT:
                return -1, 0
            else:
                eta_rows[first] = row
                eta_values[first] = 1 / column_values[p]
        eta_spans[e, 0], eta_spans[e, 1] = first, used
    return count + back_size, used


# The steps of the dual simplex method


@helper
def _nonbasic_value(side: int, lower: float, upper: float) -> float:
    """Return the value of a variable at its bound, or at an artificial one. It is zero if basic or free."""
    if side == AT_LOWER:
        return lower if lower > -np.inf else min(upper, 0.0) - ARTIFICIAL_BOUND
    if side == AT_UPPER:
        return upper if upper < np.inf else max(lower, 0.0) + ARTIFICIAL_BOUND
    return 0.0


@helper
def _price(
    row_starts: Indices,
    columns: Indices,
    row_values: Floats,
    duals: Floats,
    costs: Floats,
    lower: Floats,
    upper: Floats,
    sides: Sides,
    reduced_costs: Floats,
) -> None:
    """Compute the reduced costs, and move each nonbasic variable to the bound that makes it dual feasible."""
    for j in range(len(sides)):
        reduced_costs[j] = costs[j]
    for i in range(len(duals)):
        if duals[i] != 0:
            for p in range(row_starts[i], row_starts[i + 1]):
                reduced_costs[columns[p]] -= duals[i] * row_values[p]
    for j in range(len(sides)):
        if sides[j] == BASIC:
            reduced_costs[j] = 0.0
        elif abs(reduced_costs[j]) > ZERO_REDUCED_COST:
            sides[j] = AT_LOWER if reduced_costs[j] > 0 else AT_UPPER
        elif not (sides[j] == AT_UPPER and upper[j] < np.inf):  # any bound will do, so choose a finite one
            if lower[j] > -np.inf:
                sides[j] = AT_LOWER
            elif upper[j] < np.inf:
                sides[j] = AT_UPPER
            else:
                sides[j] = FREE


@helper
def _basic_right_side(
    column_starts: Indices,
    rows: Indices,
    column_values: Floats,
    lower: Floats,
    upper: Floats,
    sides: Sides,
    point: Floats,
    right_side: Floats,
) -> None:
    """Write the nonbasic values x_N into `point`, and −N x_N, which equals B x_B, into `right_side`."""
    n = len(sides) - len(right_side)
    for j in range(len(sides)):
        point[j] = _nonbasic_value(sides[j], lower[j], upper[j])
    for i in range(len(right_side)):
        right_side[i] = -point[n + i]
    for j in range(n):
        if point[j] != 0:
            for p in range(column_starts[j], column_starts[j + 1]):
                right_side[rows[p]] -= column_values[p] * point[j]


@helper
def _leaving_row(basic_values: Floats, basic_lower: Floats, basic_upper: Floats, edge_weights: Floats) -> int:
    """Return the row of greatest violation² / weight (dual steepest edge), or −1 if none is violated."""
    best = 0.0
    row = -1
    for i in range(len(basic_values)):
        violation = max(basic_lower[i] - basic_values[i], basic_values[i] - basic_upper[i])
        if violation > 0 and violation * violation > best * edge_weights[i]:
            best = violation * violation / edge_weights[i]
            row = i
    return row


@helper
def _entering_variable(
    pivot_row: Floats,
    nonzeros: Ints,
    count: int,
    sign: float,
    sides: Sides,
    reduced_costs: Floats,
    lower: Floats,
    upper: Floats,
) -> int:
    """Return the variable that Harris's (1973) ratio test chooses, or −1 if the dual step has no limit.

    The first pass finds the longest step that keeps every reduced cost within a tolerance of its right sign.
    The second takes the largest pivot among the variables whose ratio is within that step.

    The first `count` of `nonzeros` list the entries of the pivot row, and are reordered. `sign` is +1 if the
    leaving variable is below its lower bound, and −1 if it is above its upper bound.
    """
    longest_step = np.inf
    candidates = 0
    for k in range(count):
        j = nonzeros[k]
        rate = abs(pivot_row[j]) if sides[j] == FREE else -sign * sides[j] * pivot_row[j]
        if rate > MIN_PIVOT and lower[j] < upper[j]:
            dual_slack = 0.0 if sides[j] == FREE else max(sides[j] * reduced_costs[j], 0.0)
            if dual_slack <= longest_step * rate:
                longest_step = min(longest_step, (dual_slack + HARRIS_TOLERANCE) / rate)
                nonzeros[k], nonzeros[candidates] = nonzeros[candidates], j
                candidates += 1
    largest = 0.0
    entering = -1
    for k in range(candidates):
        j = nonzeros[k]
        size = abs(pivot_row[j])
        if size > largest and (sides[j] == FREE or sides[j] * reduced_costs[j] <= longest_step * size):
            largest = size
            entering = j
    return entering


@helper
def _iterate(
    matrix: ConstraintMatrix,
    sizes: Ints,
    eta_spans: Indices,
    eta_rows: Indices,
    eta_values: Floats,
    basis: Indices,
    sides: Sides,
    reduced_costs: Floats,
    lower: Floats,
    upper: Floats,
    allowed_violations: Floats,
    row_scratch: Floats,
    pivot_row: Floats,
    nonzeros: Ints,
) -> int:
    """Make dual simplex pivots with steepest-edge pricing (Forrest and Goldfarb, 1992), from unit weights.

    Returns OPTIMAL, INFEASIBLE with a Farkas ray in row_scratch[4], or _REFACTORISE if the etas are too many
    or too inaccurate. `pivot_row` is all zeros before and after.
    """
    basic_values = row_scratch[0]
    basic_lower, basic_upper = row_scratch[1], row_scratch[2]  # widened by the allowed violations
    edge_weights = row_scratch[3]
    rho = row_scratch[4]  # the leaving row of B⁻¹
    pivot_column = row_scratch[5]
    m = len(basis)
    while True:
        row = _leaving_row(basic_values, basic_lower, basic_upper, edge_weights)
        if row < 0:
            return OPTIMAL
        if sizes[_UPDATES] >= MAX_UPDATES or sizes[_ENTRIES] + m >= len(eta_rows):
            return _REFACTORISE
        sign = 1.0 if basic_values[row] < basic_lower[row] else -1.0

        # The pivot row is ρ'[W I], over the nonbasic variables.
        for i in range(m):
            rho[i] = pivot_column[i] = 0.0
        rho[row] = 1.0
        _btran(eta_spans, sizes[_ETAS], eta_rows, eta_values, rho)
        count = 0
        squared_norm = 0.0
        for i in range(m):
            if abs(rho[i]) > DROP_TOLERANCE:
                squared_norm += rho[i] * rho[i]
                for p in range(matrix.row_starts[i], matrix.row_starts[i + 1]):
                    j = matrix.columns[p]
                    nonzeros[count] = j
                    count += (pivot_row[j] == 0) & (sides[j] != BASIC)  # kept on the first visit
                    total = pivot_row[j] + rho[i] * matrix.row_values[p]
                    marked = total if total != 0 else TINY
                    pivot_row[j] = 0.0 if sides[j] == BASIC else marked

        # The ratio test, and the pivot column B⁻¹a, which must agree with the pivot row.
        entering = _entering_variable(pivot_row, nonzeros, count, sign, sides, reduced_costs, lower, upper)
        stable = False
        if entering >= 0:
            for p in range(matrix.column_starts[entering], matrix.column_starts[entering + 1]):
                pivot_column[matrix.rows[p]] = matrix.column_values[p]
            _ftran(eta_spans, sizes[_ETAS], eta_rows, eta_values, pivot_column)
            stable = abs(pivot_column[row] - pivot_row[entering]) <= PIVOT_AGREEMENT * abs(pivot_column[row])

        # The dual step, which Harris's tolerance could otherwise turn backwards.
        dual_step = reduced_costs[entering] / pivot_row[entering] if stable else 0.0
        dual_step = 0.0 if dual_step * sign > 0 else dual_step
        for k in range(count):
            reduced_costs[nonzeros[k]] -= dual_step * pivot_row[nonzeros[k]]
            pivot_row[nonzeros[k]] = 0.0
        if entering < 0:
            for i in range(m):
                rho[i] *= -sign
            return INFEASIBLE
        if not stable:
            return _REFACTORISE

        # The primal step, the new eta, and the new weights, for which ρ is replaced by B⁻¹ρ.
        _ftran(eta_spans, sizes[_ETAS], eta_rows, eta_values, rho)
        reciprocal = 1 / pivot_column[row]
        step = (basic_values[row] - (lower[basis[row]] if sign > 0 else upper[basis[row]])) * reciprocal
        used = sizes[_ENTRIES]
        eta_spans[sizes[_ETAS], 0] = used
        eta_rows[used] = row
        eta_values[used] = reciprocal
        used += 1
        pivot_column[row] = 0.0
        for i in range(m):
            if abs(pivot_column[i]) > DROP_TOLERANCE:
                eta_rows[used] = i
                eta_values[used] = pivot_column[i]
                used += 1
                basic_values[i] -= step * pivot_column[i]
                ratio = pivot_column[i] * reciprocal
                updated = edge_weights[i] + ratio * (ratio * squared_norm - 2 * rho[i])
                edge_weights[i] = max(updated, MIN_EDGE_WEIGHT, MIN_EDGE_WEIGHT * ratio * ratio)
        eta_spans[sizes[_ETAS], 1] = used
        sizes[_ETAS] += 1
        sizes[_ENTRIES] = used
        sizes[_UPDATES] += 1

        # The change of basis.
        basic_values[row] = _nonbasic_value(sides[entering], lower[entering], upper[entering]) + step
        basic_lower[row] = lower[entering] - allowed_violations[0, entering]
        basic_upper[row] = upper[entering] + allowed_violations[1, entering]
        edge_weights[row] = squared_norm * reciprocal * reciprocal
        leaving = basis[row]
        sides[leaving] = AT_LOWER if sign > 0 else AT_UPPER
        reduced_costs[leaving] = -dual_step
        basis[row] = entering
        sides[entering] = BASIC
        reduced_costs[entering] = 0.0


# The pool of bases


@helper
def _copy(source: NDArray[np.generic], target: NDArray[np.generic], count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _copy_basis(pool: BasisPool, source: int, target: int) -> None:
    """Copy a basis, its factorisation and its reduced costs from one slot to another."""
    _copy(pool.sizes[source], pool.sizes[target], pool.sizes.shape[1])
    for e in range(pool.sizes[source, _ETAS]):
        pool.eta_spans[target, e, 0] = pool.eta_spans[source, e, 0]
        pool.eta_spans[target, e, 1] = pool.eta_spans[source, e, 1]
    _copy(pool.eta_rows[source], pool.eta_rows[target], pool.sizes[source, _ENTRIES])
    _copy(pool.eta_values[source], pool.eta_values[target], pool.sizes[source, _ENTRIES])
    _copy(pool.basis[source], pool.basis[target], pool.basis.shape[1])
    _copy(pool.sides[source], pool.sides[target], pool.sides.shape[1])
    _copy(pool.reduced_costs[source], pool.reduced_costs[target], pool.sides.shape[1])


@helper
def _hash(sides: Sides, hash_weights: Ints) -> int:
    """Return a number by which a basis is recognised."""
    total = 0
    for j in range(len(sides)):
        total += sides[j] * hash_weights[j]
    return total


@helper
def _best_in_pool(
    dual_coefficients: Floats, random_bounds: Ints, bounds: Floats, filled: int, dual_objectives: Floats
) -> int:
    """Compute the dual objectives of the first `filled` bases for these bounds, and return the best slot."""
    _copy(dual_coefficients[len(random_bounds)], dual_objectives, filled)
    for k in range(len(random_bounds)):
        bound = bounds[random_bounds[k]]
        coefficients = dual_coefficients[k]
        if abs(bound) < np.inf:
            for slot in range(filled):
                dual_objectives[slot] += bound * coefficients[slot]
    best = 0
    for slot in range(filled):
        best = slot if dual_objectives[slot] > dual_objectives[best] else best
    return best


@kernel
def solve_batch(
    matrix: ConstraintMatrix,
    data: Floats,
    random: RandomEntries,
    pool: BasisPool,
    perturbation: Floats,
    hash_weights: Ints,
    row_scratch: Floats,
    variable_scratch: Floats,
    index_scratch: Ints,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    bunching: bool,
    allowed_violations: Floats,
    cold: bool,
    warm_starts: Sides,
    status: Statuses,
    y: Floats,
    z: Floats,
) -> int:
    """Solve each scenario until no bound is violated by more than is allowed. Return the number of pivots.

    `data` is the flat vector of `RandomEntries`, of which the matrix's values are views. Pivoting uses costs
    shifted by `perturbation`, which breaks ties; the multipliers returned are those of the true costs.
    If `cold`, only the first scenario has a warm start. The results go into `status`, y, z and `warm_starts`.
    """
    m, n = len(z), len(y)
    variables = n + m
    slots = len(pool.hashes)
    costs = data[:variables]
    bounds = data[variables : 3 * variables]
    lower, upper = bounds[:variables], bounds[variables:]
    basic_values = row_scratch[0]
    basic_lower, basic_upper = row_scratch[1], row_scratch[2]
    edge_weights = row_scratch[3]
    ray = row_scratch[4]
    point = variable_scratch[0]
    pivot_row = variable_scratch[1]
    perturbed_costs = variable_scratch[2]
    pivot_limit = PIVOTS_PER_ROW * m + EXTRA_PIVOTS
    pivots = 0
    filled = 0  # how many slots hold pooled bases
    next_slot = 0  # the one to overwrite
    for s in range(len(status)):
        # Load the scenario. After the first, only what is random changes.
        for k in range(len(random.targets)):
            data[random.targets[k]] = values[random.value_rows[k], s]
        for k in range(m if s == 0 else len(random.rows)):
            i = k if s == 0 else random.rows[k]
            lower[n + i], upper[n + i] = -row_upper[i, s], -row_lower[i, s]
        if s == 0 or not bunching:
            for j in range(variables):
                perturbed_costs[j] = costs[j] + perturbation[j] * (COST_FLOOR + abs(costs[j]))

        best = -1
        if filled:
            best = _best_in_pool(pool.dual_coefficients, random.bounds, bounds, filled, pool.dual_objectives)
        slot = best
        needs_factorising = False
        comparing = False  # whether the slot holds the warm start, which has yet to be compared with `best`
        budget = pivots + pivot_limit
        outcome = FAILED
        while pivots < budget:
            if slot >= 0:
                sizes = pool.sizes[slot]
                eta_spans = pool.eta_spans[slot]
                eta_rows = pool.eta_rows[slot]
                eta_values = pool.eta_values[slot]
                basis = pool.basis[slot]
                sides = pool.sides[slot]
                reduced_costs = pool.reduced_costs[slot]
                duals = pool.duals[slot]
                if needs_factorising:
                    sizes[_ETAS], sizes[_ENTRIES] = _factorise(
                        matrix.column_starts,
                        matrix.rows,
                        matrix.column_values,
                        sides,
                        basis,
                        eta_spans,
                        eta_rows,
                        eta_values,
                        index_scratch,
                        ray,
                    )
                    sizes[_UPDATES] = 0
                    if sizes[_ETAS] < 0:  # start again from the basis of slacks
                        for j in range(variables):
                            sides[j] = AT_LOWER if j < n else BASIC
                        budget -= pivot_limit // 2
                        continue
                    needs_factorising = False
                    for i in range(m):
                        duals[i] = perturbed_costs[basis[i]]
                    _btran(eta_spans, sizes[_ETAS], eta_rows, eta_values, duals)
                    _price(
                        matrix.row_starts,
                        matrix.columns,
                        matrix.row_values,
                        duals,
                        perturbed_costs,
                        lower,
                        upper,
                        sides,
                        reduced_costs,
                    )

                # The basis is dual feasible, so it is optimal if its basic solution is feasible.
                _basic_right_side(
                    matrix.column_starts,
                    matrix.rows,
                    matrix.column_values,
                    lower,
                    upper,
                    sides,
                    point,
                    basic_values,
                )
                _ftran(eta_spans, sizes[_ETAS], eta_rows, eta_values, basic_values)
                feasible = True
                for i in range(m):
                    basic = basis[i]
                    low = lower[basic] - allowed_violations[0, basic]
                    high = upper[basic] + allowed_violations[1, basic]
                    basic_lower[i], basic_upper[i] = low, high
                    feasible &= max(basic_lower[i] - basic_values[i], basic_values[i] - basic_upper[i]) <= 0
                if feasible:
                    outcome = OPTIMAL
                    break

                # Pivot, unless this is the pooled basis itself, or a warm start that is worse than that.
                is_worse = comparing and _dot(reduced_costs, point) < pool.dual_objectives[best]
                if slot != best and not is_worse:
                    comparing = False
                    updates_before = sizes[_UPDATES]
                    outcome = _iterate(
                        matrix,
                        sizes,
                        eta_spans,
                        eta_rows,
                        eta_values,
                        basis,
                        sides,
                        reduced_costs,
                        lower,
                        upper,
                        allowed_violations,
                        row_scratch,
                        pivot_row,
                        index_scratch[0],
                    )
                    pivots += sizes[_UPDATES] - updates_before
                    if outcome == INFEASIBLE or (outcome == _REFACTORISE and sizes[_UPDATES] == 0):
                        break
                    needs_factorising = outcome == _REFACTORISE
                    outcome = FAILED  # until the basic solution, computed afresh, confirms optimality
                    budget -= 1
                    continue

            # No pooled basis is optimal. Fill another slot with the warm start, unless that is in the pool or
            # has just proved worse, and otherwise with a copy of the best pooled basis.
            use_warm_start = not comparing and (best < 0 or not cold)
            if use_warm_start and best >= 0:
                warm_start_hash = _hash(warm_starts[s], hash_weights)
                for other in range(filled):
                    use_warm_start &= pool.hashes[other] != warm_start_hash
            if not comparing:
                if next_slot == best:
                    next_slot = (next_slot + 1) % slots
                slot = next_slot
                for i in range(m):
                    edge_weights[i] = 1.0
            if use_warm_start:
                source = s - 1 if cold and s > 0 else s
                _copy(warm_starts[source], pool.sides[slot], variables)
            else:
                _copy_basis(pool, best, slot)
            needs_factorising = use_warm_start
            comparing = use_warm_start and best >= 0

        basis = pool.basis[slot]
        sides = pool.sides[slot]
        reduced_costs = pool.reduced_costs[slot]
        duals = pool.duals[slot]
        status[s] = FAILED if outcome == _REFACTORISE else outcome
        if slot != best and status[s] == FAILED:
            filled = next_slot = 0  # the slot held a pooled basis, and now holds nothing sound
        elif slot != best:
            # The basis is new. Find its multipliers for the true costs, and add it to the pool.
            for i in range(m):
                duals[i] = costs[basis[i]]
            eta_count = pool.sizes[slot, _ETAS]
            _btran(pool.eta_spans[slot], eta_count, pool.eta_rows[slot], pool.eta_values[slot], duals)
            if bunching:
                constant = 0.0  # the dual objective, less the terms of the random bounds
                for j in range(variables):
                    if sides[j] != BASIC and lower[j] == upper[j]:
                        sides[j] = AT_LOWER if reduced_costs[j] > 0 else AT_UPPER
                    constant += reduced_costs[j] * _nonbasic_value(sides[j], lower[j], upper[j])
                for k in range(len(random.bounds)):
                    j = random.bounds[k] % variables
                    side = AT_LOWER if random.bounds[k] < variables else AT_UPPER
                    bound = bounds[random.bounds[k]]
                    pool.dual_coefficients[k, slot] = reduced_costs[j] if sides[j] == side else 0.0
                    constant -= pool.dual_coefficients[k, slot] * bound if abs(bound) < np.inf else 0.0
                pool.dual_coefficients[len(random.bounds), slot] = constant
                pool.hashes[slot] = _hash(sides, hash_weights)
                filled = max(filled, slot + 1)
                next_slot = (slot + 1) % slots

        _copy(sides, warm_starts[s], variables)
        for i in range(m):
            point[basis[i]] = basic_values[i]
            z[i, s] = ray[i] if outcome == INFEASIBLE else duals[i]
        for j in range(n):
            y[j, s] = point[j]
    return pivots
