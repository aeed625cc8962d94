"""Lemke's method for a batch of mixed LCPs, each started from its own last basis.

The equations are w − (M + δI) z − d t = r. From any complementary basis, a covering vector d makes the basic
variables feasible at some t > 0, and complementary pivots bring t to zero. For a monotone M this ends at a
solution, or at a ray if there is none. d is random, which rules out ties while t > 0, and so cycling.

A free z never leaves the basis. The w of an equation is held at zero, and leaves as soon as it would move.

Variables are numbered: wᵢ is i, zᵢ is n + i, and t is 2n or more. A slot is one of the n positions in the
basis. The basis is held as an LU factorisation, and an eta vector for each pivot since (the product form).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.core.compiled import helper, kernel

Unsigned = NDArray[np.uint32]  # spares each access the test for a negative index

# A basis says for each index i which variable is basic: wᵢ, zᵢ, or t in place of both.
Basis = NDArray[np.int8]
_W, _Z, _T = 0, 1, 2
NO_BASIS = -1  # as the first entry, for a scenario that has not been solved yet

# The kinds of basic variable.
_NON_NEGATIVE = 0
_HELD_AT_ZERO = 1  # the w of an equation
_FREE = 2

MAX_UPDATES = 48  # pivots between factorisations
MAX_CACHED_NUMBERS = 2**18  # in the solved columns that scenarios share
BASE_PIVOTS, PIVOTS_PER_ROW = 200, 50  # which make up the limit on one attempt

FEASIBILITY_TOL = 2e-13  # a negative value that counts as zero
RESIDUAL_TOL = 1e-10  # the relative natural residual at which a solution is accepted
REFINE_ABOVE = 1e-14  # the relative natural residual above which a solution gets one step of refinement
PIVOT_TOL = 1e-10  # the least pivot in the ratio test, relative to the largest entry of its column
EQUATION_PIVOT_FACTOR = 100  # by which a pivot must exceed that, to move the w of an equation out
SINGULAR_TOL = 1e-11  # the least pivot in a factorisation
DIAGONAL_THRESHOLD = 0.05  # a diagonal pivot is kept if it is this share of its column's largest entry

# The first attempt starts from the scenario's last basis, and the second goes on from where the first ended,
# with new factors. Then come these two, and then attempts from random bases.
_ATTEMPT_FROM_FREE_Z = 2  # the free z are basic, and elsewhere w
_ATTEMPT_FROM_ALL_W = 3
MIN_COVERING, MAX_COVERING = 1, 2  # the range of the random entries of a covering vector
_MEDIAN_COVERING = (MIN_COVERING + MAX_COVERING) / 2

# The rows of `Workspace.vectors`.
_COVERING = 0  # d
_SCRATCH = 1
_RIGHT_SIDE = 2  # r
_VALUES = 3  # of the basic variables, by slot
_COLUMN = 4  # of the entering variable, in terms of the basis
_ROW_SIZES = 5  # the sizes of the terms in each row, to which its residual is relative
_VECTOR_ROWS = 6

# The rows of `Workspace.indices`. The core of a basis is what is left without the rows and columns of its w.
_CORE_COLUMNS = 0  # the index j of each column of the core, or −1 − j where that is the column of t
_CORE_POSITIONS = 1  # each index's position in the core, or −1
_CORE_ROWS = 2  # the index of each row of the core, in the order of the pivots
_BASIC_VARIABLES = 3  # by slot
_PIVOT_SLOTS = 4  # of each eta vector
_NONZERO_ROWS = 5  # below the diagonal, in the column that is being eliminated
_KINDS = 6  # of the basic variables, by slot
_INDEX_ROWS = 7


class LcpLayout(NamedTuple):
    """Where the matrices and q lie in a scenario's flat array of data.

    The matrices are stored by columns: column j of M is the entries M[j] … M[j + 1] − 1, and so for N and W.
    """

    M: Unsigned
    N: Unsigned
    W: Unsigned
    q: int  # the first of its entries
    rows: Unsigned  # of every entry
    random_entries: Ints
    free: Flags  # the z that have no sign, and whose rows are equations
    M_is_fixed: bool  # the same in all scenarios
    M_and_N_are_fixed: bool


class LemkeWorkspace(NamedTuple):
    """The kernel's memory, since a kernel cannot allocate any.

    Where M is fixed, scenarios that start from one basis share its factors and its solved columns.
    """

    lu: Floats  # the factors of the core, row by row, with the reciprocals of the pivots on the diagonal
    etas: Floats
    vectors: Floats
    indices: Ints
    factored_basis: Basis  # that of `lu`; one that holds t is never reused
    cached_columns: Floats  # those of w, z and f, solved by `lu`
    is_cached: Flags  # which of them are at hand

    @classmethod
    def allocate(cls, n: int, f_size: int, for_pivoting: bool) -> "LemkeWorkspace":
        """Return a workspace for LCPs of n rows. One that is not for pivoting has no room for factors."""
        order = n if for_pivoting else 0
        column_count = 2 * n + f_size
        if n * column_count > MAX_CACHED_NUMBERS:
            column_count = 0
        return cls(
            lu=np.zeros(order * order),
            etas=np.zeros((MAX_UPDATES, order)),
            vectors=np.zeros((_VECTOR_ROWS, n)),
            indices=np.zeros((_INDEX_ROWS, n + MAX_UPDATES), np.int64),
            factored_basis=np.zeros(n, np.int8),
            cached_columns=np.zeros((column_count, n)),
            is_cached=np.zeros(column_count, bool),
        )


@helper
def _factorise(layout: LcpLayout, data: Floats, delta: float, basis: Basis, space: LemkeWorkspace) -> int:
    """Find the LU factors of a basis's core, and return its order k, or −1 if it is singular."""
    n = len(basis)
    lu = space.lu
    d = space.vectors[_COVERING]
    core_columns = space.indices[_CORE_COLUMNS]
    position = space.indices[_CORE_POSITIONS]
    core_rows = space.indices[_CORE_ROWS]
    basic = space.indices[_BASIC_VARIABLES]
    nonzero_rows = space.indices[_NONZERO_ROWS]

    # List the basic variables, and see whether the factors at hand are theirs.
    k = 0
    reusable = layout.M_is_fixed
    for i in range(n):
        basic[i] = i + n * basis[i]
        k += basis[i] != _W
        reusable &= basis[i] == space.factored_basis[i] and basis[i] != _T
        space.factored_basis[i] = basis[i]
    if reusable:
        return k
    for j in range(len(space.is_cached)):
        space.is_cached[j] = False

    # Gather the core into a dense matrix.
    k = 0
    for i in range(n):
        position[i] = -1
        if basis[i] != _W:
            core_columns[k] = i
            core_rows[k] = i
            position[i] = k
            k += 1
    for e in range(k * k):
        lu[e] = 0.0
    for c in range(k):
        j = core_columns[c]
        if basis[j] == _T:
            core_columns[c] = -1 - j
            for r in range(k):
                lu[r * k + c] = -d[core_rows[r]]
        else:
            lu[c * k + c] = -delta
            for e in range(layout.M[j], layout.M[j + 1]):
                if position[layout.rows[e]] >= 0:
                    lu[position[layout.rows[e]] * k + c] -= data[e]

    # Eliminate, with threshold pivoting.
    for c in range(k):
        best_row = c
        largest = abs(lu[c * k + c])
        nonzeros = 0
        for r in range(c + 1, k):
            nonzero_rows[nonzeros] = r  # kept only if the count moves on, which needs no branch
            nonzeros += lu[np.uint64(r * k + c)] != 0
        for e in range(nonzeros):
            if abs(lu[nonzero_rows[e] * k + c]) > largest:
                best_row = nonzero_rows[e]
                largest = abs(lu[nonzero_rows[e] * k + c])
        if not largest > SINGULAR_TOL:
            space.factored_basis[0] = _T
            return -1
        if abs(lu[c * k + c]) < DIAGONAL_THRESHOLD * largest:  # swapping rows fills in zeros
            core_rows[c], core_rows[best_row] = core_rows[best_row], core_rows[c]
            for j in range(k):
                lu[c * k + j], lu[best_row * k + j] = lu[best_row * k + j], lu[c * k + j]
        pivot_row = lu[c * k + c + 1 : c * k + k]
        inverse = 1 / lu[c * k + c]
        for e in range(nonzeros):
            start = nonzero_rows[e] * k + c
            factor = lu[start] * inverse
            row = lu[start + 1 : start + k - c]
            lu[start] = factor
            for j in range(len(row)):
                row[j] -= factor * pivot_row[j]
        lu[c * k + c] = inverse
    return k


@helper
def _solve_factored(layout: LcpLayout, data: Floats, space: LemkeWorkspace, k: int, v: Floats) -> None:
    """Overwrite v with the inverse of the factored basis times v. k is the order of the factors."""
    lu = space.lu
    d = space.vectors[_COVERING]
    y = space.vectors[_SCRATCH]
    core_columns = space.indices[_CORE_COLUMNS]
    core_rows = space.indices[_CORE_ROWS]
    for r in range(k):  # forward substitution
        total = 0.0
        row = lu[r * k : r * k + r]
        for j in range(len(row)):
            total += row[j] * y[j]
        y[r] = v[core_rows[r]] - total
    for r in range(k - 1, -1, -1):  # back substitution
        total = 0.0
        row = lu[r * k + r + 1 : r * k + k]
        known = y[r + 1 : k]
        for j in range(len(row)):
            total += row[j] * known[j]
        y[r] = (y[r] - total) * lu[r * k + r]
    for c in range(k):  # the basic w follow from the core's variables
        if core_columns[c] < 0:
            for i in range(len(v)):
                v[i] += d[i] * y[c]
        elif y[c] != 0:
            for e in range(layout.M[core_columns[c]], layout.M[core_columns[c] + 1]):
                v[layout.rows[e]] += data[e] * y[c]
    for c in range(k):
        slot = core_columns[c] if core_columns[c] >= 0 else -1 - core_columns[c]
        v[slot] = y[c]


@helper
def _apply_etas(etas: Floats, pivot_slots: Ints, updates: int, v: Floats) -> None:
    """Carry a vector that the factors have solved through the pivots made since."""
    for update in range(updates):
        eta = etas[update]
        slot = pivot_slots[update]
        if v[slot] != 0:
            step = v[slot] / eta[slot]
            for i in range(len(v)):
                v[i] -= step * eta[i]
            v[slot] = step


@helper
def _add_column(
    layout: LcpLayout, data: Floats, delta: float, variable: int, multiple: float, v: Floats
) -> None:
    """Add to v a multiple of the column that a w or a z has in the equations."""
    n = len(v)
    if variable < n:
        v[variable] += multiple
    else:
        v[variable - n] -= multiple * delta
        for e in range(layout.M[variable - n], layout.M[variable - n + 1]):
            v[layout.rows[e]] -= multiple * data[e]


@helper
def _set_tableau_column(
    layout: LcpLayout, data: Floats, delta: float, space: LemkeWorkspace, k: int, updates: int, variable: int
) -> None:
    """Set the workspace's column to that of a variable, in terms of the current basis.

    Here the number 2n + j stands for fⱼ, whose column is that of N.
    """
    column = space.vectors[_COLUMN]
    n = len(layout.free)
    is_fixed = layout.M_and_N_are_fixed if variable >= 2 * n else layout.M_is_fixed
    uses_cache = len(space.is_cached) > 0 and is_fixed
    if uses_cache and space.is_cached[variable]:
        cached = space.cached_columns[variable]
        for i in range(n):
            column[i] = cached[i]
    else:
        for i in range(n):
            column[i] = 0.0
        if variable < 2 * n:
            _add_column(layout, data, delta, variable, 1.0, column)
        else:
            for e in range(layout.N[variable - 2 * n], layout.N[variable - 2 * n + 1]):
                column[layout.rows[e]] = data[e]
        _solve_factored(layout, data, space, k, column)
        if uses_cache:
            space.is_cached[variable] = True
            for i in range(n):
                space.cached_columns[variable, i] = column[i]
    _apply_etas(space.etas, space.indices[_PIVOT_SLOTS], updates, column)


@helper
def _set_covering_column(
    layout: LcpLayout, space: LemkeWorkspace, basis: Basis, covering: Floats
) -> tuple[int, float]:
    """Set the workspace's column to that of t, in terms of the basis, such that t can make it feasible.

    Return the slot at which t enters, or −1 if the basis is feasible already, and the value of t.
    """
    x = space.vectors[_VALUES]
    column = space.vectors[_COLUMN]
    free = layout.free
    slot = -1
    t = 0.0
    worst_equation = -1
    violation = FEASIBILITY_TOL  # of that equation
    for i in range(len(basis)):
        if not free[i]:
            if x[i] < -FEASIBILITY_TOL and -x[i] > t * covering[i]:
                slot = i
                t = -x[i] / covering[i]
        elif basis[i] == _W and abs(x[i]) > violation:
            worst_equation = i
            violation = abs(x[i])
    if worst_equation >= 0 and violation > t:
        slot = worst_equation
        t = violation
    if slot >= 0:
        for i in range(len(basis)):
            if not free[i]:
                column[i] = -covering[i]
            elif basis[i] == _W:
                column[i] = x[i] / t
            else:
                column[i] = 0.0
    return slot, t


@helper
def _ratio_test(kinds: Ints, basic: Ints, x: Floats, column: Floats, sign: float) -> tuple[int, float]:
    """Return the slot that blocks the entering variable, or −1 on a ray, and the length of the step.

    The entering variable moves in the direction `sign`. The w of an equation blocks at once. Among near ties
    of the others, t leaves first, and otherwise the variable with the largest pivot.
    """
    n = len(x)
    largest = 1.0
    for i in range(n):
        largest = max(largest, abs(column[i]))
    min_pivot = PIVOT_TOL * largest
    max_step = np.inf
    slot = -1
    pivot = 0.0
    for i in range(n):
        rate = sign * column[i]
        if kinds[i] == _HELD_AT_ZERO and abs(rate) > max(pivot, EQUATION_PIVOT_FACTOR * min_pivot):
            slot = i
            pivot = abs(rate)
        blocks = (rate > min_pivot) & (kinds[i] == _NON_NEGATIVE)
        max_step = min(max_step, (max(x[i], 0.0) + FEASIBILITY_TOL) / rate if blocks else np.inf)
    if slot >= 0:
        return slot, 0.0
    for i in range(n):
        rate = sign * column[i]
        if (x[i] <= max_step * rate) & (rate > min_pivot) & (kinds[i] == _NON_NEGATIVE):
            if basic[i] >= 2 * n:
                return i, max(x[i], 0.0) / rate
            if rate > pivot:
                slot = i
                pivot = rate
    if slot < 0:
        return slot, 0.0
    return slot, max(x[slot], 0.0) / pivot


@helper
def _lemke(
    layout: LcpLayout, data: Floats, delta: float, basis: Basis, space: LemkeWorkspace, covering: Floats
) -> tuple[int, int, int]:
    """Pivot from a basis until t leaves it, or a ray is found, and leave the last basis in its place.

    Return the order of the factors (−1 on failure), the updates since they were found, and the pivots made.
    """
    n = len(basis)
    basic = space.indices[_BASIC_VARIABLES]
    pivot_slots = space.indices[_PIVOT_SLOTS]
    kinds = space.indices[_KINDS]
    d = space.vectors[_COVERING]
    r = space.vectors[_RIGHT_SIDE]
    x = space.vectors[_VALUES]
    column = space.vectors[_COLUMN]
    k = 0
    updates = MAX_UPDATES  # so that the first pass factorises
    pivots = 0
    entering = -1  # until t has entered
    sign = 1.0
    while pivots < PIVOTS_PER_ROW * n + BASE_PIVOTS:
        if updates == MAX_UPDATES:
            k = _factorise(layout, data, delta, basis, space)
            updates = 0
            if k < 0:
                break
            for i in range(n):
                x[i] = r[i]
                if basis[i] == _T or not layout.free[i]:
                    kinds[i] = _NON_NEGATIVE
                else:
                    kinds[i] = _HELD_AT_ZERO if basis[i] == _W else _FREE
            _solve_factored(layout, data, space, k, x)

        # Find the slot that the entering variable takes.
        if entering < 0:
            slot, step = _set_covering_column(layout, space, basis, covering)
            if slot < 0:
                return k, updates, pivots
            for i in range(n):
                d[i] = 0.0
            for i in range(n):
                _add_column(layout, data, delta, basic[i], -column[i], d)
            entering = 2 * n
            complement_rises = x[slot] < 0
        else:
            _set_tableau_column(layout, data, delta, space, k, updates, entering)
            slot, step = _ratio_test(kinds, basic, x, column, sign)
            if slot < 0:
                return k, updates, pivots  # t may be zero but for rounding; the caller's check will tell
            complement_rises = sign * column[slot] > 0
            basis[entering % n] = entering // n

        # Pivot.
        eta = space.etas[updates]
        for i in range(n):
            x[i] -= sign * step * column[i]
            eta[i] = column[i]
        leaving = basic[slot]
        basic[slot] = entering
        x[slot] = sign * step
        pivot_slots[updates] = slot
        kinds[slot] = _FREE if entering < 2 * n and layout.free[entering % n] else _NON_NEGATIVE
        updates += 1
        pivots += 1
        if leaving >= 2 * n:
            return k, updates, pivots

        # The complement of the leaving variable enters next. If that is a free z, it may have to fall.
        index = leaving % n
        basis[index] = _T
        entering = index + n if leaving < n else index
        sign = -1.0 if layout.free[index] and not complement_rises else 1.0
    return -1, updates, pivots


@helper
def _extract_solution(
    layout: LcpLayout, data: Floats, delta: float, space: LemkeWorkspace, z: Floats, w: Floats
) -> float:
    """Set z from the basis, and w = (M + δI) z + r. Return their largest relative natural residual."""
    n = len(z)
    basic = space.indices[_BASIC_VARIABLES]
    r = space.vectors[_RIGHT_SIDE]
    x = space.vectors[_VALUES]
    row_sizes = space.vectors[_ROW_SIZES]
    for i in range(n):
        z[i] = 0.0
        w[i] = r[i]
        row_sizes[i] = 1 + abs(r[i])
    for slot in range(n):
        j = basic[slot] - n
        if 0 <= j < n:
            z[j] = x[slot] if layout.free[j] else max(x[slot], 0.0)
            w[j] += delta * z[j]
            for e in range(layout.M[j], layout.M[j + 1]):
                w[layout.rows[e]] += data[e] * z[j]
                row_sizes[layout.rows[e]] += abs(data[e] * z[j])
    worst = 0.0
    for i in range(n):
        residual = abs(w[i] if layout.free[i] or w[i] < z[i] else z[i]) / row_sizes[i]
        worst = max(worst, residual) if residual < np.inf else np.inf  # NaN counts as infinite
    return worst


@kernel
def solve_batch(
    layout: LcpLayout,
    data: Floats,
    space: LemkeWorkspace,
    values: Floats,
    f: Floats,
    delta: float,
    centres: Floats,
    chosen: Flags,
    coverings: Floats,
    default_basis: Basis,
    bases: Basis,
    sensitivities: Floats,
    weights: Floats,
    jacobian: Floats,
    solved: Flags,
    z: Floats,
    w: Floats,
    wz: Floats,
) -> int:
    """Solve the chosen scenarios' LCPs, with M + δI and q + Nf − δ × centre, and return the pivots made.

    data: the flat data, whose random entries are overwritten by each column of `values` in turn.
    coverings: a random covering vector for each attempt that a scenario may take.
    bases, solved, z: a row or an entry per scenario, which is updated if the scenario is chosen. One with
        NO_BASIS starts from `default_basis`.
    w, wz: receive Mz + Nf + q and Wz for all the scenarios, chosen or not. `wz` must start at zero.
    jacobian: unless it is empty, gains weight × W dz/df for each solved scenario.
    sensitivities: unless it is empty, keeps each dz/df, and supplies it for those that are `solved` already.
    """
    n = len(layout.free)
    pivots = 0
    space.factored_basis[0] = _T  # any factors at hand may be those of another δ
    r = space.vectors[_RIGHT_SIDE]
    x = space.vectors[_VALUES]
    column = space.vectors[_COLUMN]
    basic = space.indices[_BASIC_VARIABLES]
    for s in range(len(chosen)):
        # Set the scenario's data, and r = q − δ × centre + Nf.
        for e in range(len(layout.random_entries)):
            data[layout.random_entries[e]] = values[e, s]
        for i in range(n):
            r[i] = data[layout.q + i] - delta * centres[s, i]
        for j in range(len(f)):
            for e in range(layout.N[j], layout.N[j + 1]):
                r[layout.rows[e]] += data[e] * f[j]

        # Solve, from one starting basis after another.
        basis = bases[s]
        solution = z[s]
        k = 0
        updates = 0
        attempts = len(coverings) if chosen[s] else 0
        for attempt in range(attempts):
            if attempt == 0 and basis[0] == NO_BASIS:
                for i in range(n):
                    basis[i] = default_basis[i]
            elif attempt == _ATTEMPT_FROM_ALL_W:
                for i in range(n):
                    basis[i] = _W
            elif attempt >= _ATTEMPT_FROM_FREE_Z:
                for i in range(n):
                    at_random = attempt > _ATTEMPT_FROM_ALL_W and coverings[attempt - 1, i] > _MEDIAN_COVERING
                    basis[i] = _Z if layout.free[i] or at_random else _W
            k, updates, pivots_made = _lemke(layout, data, delta, basis, space, coverings[attempt])
            pivots += pivots_made
            for i in range(n):
                basis[i] = _Z if basis[i] == _Z else _W  # t may have been left in it
            residual = np.inf
            passes = 2 if k >= 0 else 0  # the second checks one step of iterative refinement
            for refinements in range(passes):
                residual = _extract_solution(layout, data, delta, space, solution, w[s])
                if residual <= REFINE_ABOVE or refinements:
                    break
                for slot in range(n):
                    if basic[slot] < n:
                        w[s, basic[slot]] -= x[slot]
                _solve_factored(layout, data, space, k, w[s])
                _apply_etas(space.etas, space.indices[_PIVOT_SLOTS], updates, w[s])
                for slot in range(n):
                    x[slot] += w[s, slot]
            solved[s] = residual <= RESIDUAL_TOL
            if solved[s]:
                break

        # Find w, without the terms in δ, and Wz.
        for i in range(n):
            w[s, i] = r[i] + delta * centres[s, i]
        for j in range(n):
            if solution[j] != 0:
                for e in range(layout.M[j], layout.M[j + 1]):
                    w[s, layout.rows[e]] += data[e] * solution[j]
                for e in range(layout.W[j], layout.W[j + 1]):
                    wz[s, layout.rows[e]] += data[e] * solution[j]

        # Add weight × W dz/dfⱼ to each column j of the Jacobian.
        jacobian_columns = len(jacobian) if solved[s] else 0
        for j in range(jacobian_columns):
            sensitivity = sensitivities[s, j] if len(sensitivities) else space.vectors[_SCRATCH]
            if chosen[s]:
                _set_tableau_column(layout, data, delta, space, k, updates, 2 * n + j)
                for i in range(n):
                    sensitivity[i] = 0.0
                for slot in range(n):
                    if n <= basic[slot] < 2 * n:
                        sensitivity[basic[slot] - n] = column[slot]
            for i in range(n):
                for e in range(layout.W[i], layout.W[i + 1]):
                    jacobian[layout.rows[e], j] += weights[s] * data[e] * sensitivity[i]
    return pivots
