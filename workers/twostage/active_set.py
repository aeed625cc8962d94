"""A dual active-set kernel for batches of small QPs, after Goldfarb and Idnani (1983).

Stack rows and bounds as C = [W; I], and let G = C H⁻¹ C' with H = D. Multipliers λ give the activities
a = Cy = a₀ + Gλ, whose last n entries are y. The method keeps λ dual feasible and an LDL' factor of G
on the active set, and brings in one violated constraint at a time, so it can stop at any step.

Scenarios that share D and W share G, and each starts from the factor rows it has in common with the one
before. If D is singular, H = D + ρI and proximal steps remove the effect of ρ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, Layout

Sides = NDArray[np.int8]  # +1 at the lower bound, −1 at the upper, 0 inactive

REGULARISATION = 1e-6
WELL_CONDITIONED = 1e-4  # least pivot of D, relative to the scale, that needs no refinement
DEPENDENT = 1e-12
MAX_REFINEMENTS = 40


class Workspace(NamedTuple):
    data: Floats  # the current scenario's flat vector
    gram: Floats
    root: Floats  # Cholesky factor of H
    half: Floats  # root⁻¹ C'
    factor: Floats  # unit lower triangle
    pivots: Floats
    active: Ints
    free_activity: Floats
    activity: Floats
    multipliers: Floats
    lower: Floats
    upper: Floats
    step: Floats
    spare: Floats

    @classmethod
    def of(cls, layout: Layout) -> "Workspace":
        n, size = layout.n, layout.n + layout.m
        gram, root, half, factor = map(np.zeros, ((size, size), (n, n), (n, size), (n + 1, n + 1)))
        active, vectors = np.zeros(n + 1, np.int64), np.zeros((7, size + 1))
        return cls(layout.base.copy(), gram, root, half, factor, np.zeros(n + 1), active, *vectors)


@helper
def _cholesky(layout: Layout, data: Floats, shift: float, root: Floats) -> float:
    """Factorise D + shift·I, storing reciprocals on the diagonal. Returns the least pivot."""
    n, least = layout.n, np.inf
    for i in range(n):
        for j in range(n):
            root[i, j] = shift if i == j else 0.0
    for entry in range(layout.D, layout.end):
        root[layout.rows[entry], layout.columns[entry]] += data[entry]
    for i in range(n):
        for j in range(i + 1):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = total * root[j, j]
            elif total > 0:
                least = min(least, total)
                root[i, i] = 1 / np.sqrt(total)
            else:
                return 0.0
    return least


@kernel
def build_gram(layout: Layout, space: Workspace) -> bool:
    """G for the scenario in `space.data`. Returns whether its solutions need refinement."""
    n, m, data, root, half, gram = layout.n, layout.m, space.data, space.root, space.half, space.gram
    scale = 1.0
    for entry in range(layout.D, layout.end):
        scale = max(scale, data[entry])
    least = _cholesky(layout, data, 0.0, root)
    if least < REGULARISATION * scale:
        _cholesky(layout, data, REGULARISATION * scale, root)
    for i in range(n):
        for j in range(m + n):
            half[i, j] = 1.0 if j == m + i else 0.0
    for entry in range(layout.W, layout.D):
        half[layout.columns[entry], layout.rows[entry]] = data[entry]
    for i in range(n):
        for k in range(i):
            weight = root[i, k]
            if weight != 0:
                for j in range(m + i):
                    half[i, j] -= weight * half[k, j]
        for j in range(m + i + 1):
            half[i, j] *= root[i, i]
    for i in range(m + n):
        for j in range(i + 1):
            gram[i, j] = 0.0
        for k in range(max(i - m, 0), n):
            weight = half[k, i]
            if weight != 0:
                for j in range(i + 1):
                    gram[i, j] += weight * half[k, j]
        for j in range(i):
            gram[j, i] = gram[i, j]
    return least < WELL_CONDITIONED * scale


@helper
def _move(gram: Floats, index: int, amount: float, activity: Floats) -> None:
    for j in range(gram.shape[1]):
        activity[j] += amount * gram[index, j]


@helper
def _forward(factor: Floats, count: int, v: Floats) -> None:
    for i in range(1, count):
        total = 0.0
        for j in range(i):
            total += factor[i, j] * v[j]
        v[i] -= total


@helper
def _backward(factor: Floats, count: int, v: Floats) -> None:
    for i in range(count - 1, 0, -1):
        weight = v[i]
        for j in range(i):
            v[j] -= weight * factor[i, j]


@helper
def _border(
    gram: Floats, factor: Floats, pivots: Floats, active: Ints, count: int, index: int, v: Floats
) -> bool:
    """Write row `count` of the factor for constraint `index`. Returns whether it is independent."""
    for i in range(count):
        v[i] = gram[index, active[i]]
    _forward(factor, count, v)
    pivot = gram[index, index]
    for i in range(count):
        factor[count, i] = v[i] / pivots[i]
        pivot -= v[i] * factor[count, i]
    pivots[count], active[count] = pivot, index
    return bool(pivot > DEPENDENT * gram[index, index] and count + 1 < len(active))


@helper
def _remove(
    factor: Floats, pivots: Floats, active: Ints, count: int, gone: int, p: Floats, beta: Floats
) -> None:
    """Delete a row and column by a rank-one update of the rows after it (Gill and others, 1974)."""
    alpha = pivots[gone]
    for i in range(gone, count - 1):
        w = factor[i + 1, gone]
        for j in range(gone):
            factor[i, j] = factor[i + 1, j]
        for j in range(gone, i):
            w -= p[j] * factor[i + 1, j + 1]
            factor[i, j] = factor[i + 1, j + 1] + beta[j] * w
        pivot = pivots[i + 1] + alpha * w * w
        p[i], beta[i] = w, alpha * w / pivot
        alpha *= pivots[i + 1] / pivot
        pivots[i], active[i] = pivot, active[i + 1]


@helper
def _settle(space: Workspace, sides: Sides, count: int) -> int:
    """Put the active constraints on their bounds, dropping those whose multipliers point the wrong way."""
    active, step, multipliers, lower, upper = (
        space.active,
        space.step,
        space.multipliers,
        space.lower,
        space.upper,
    )
    while True:
        for i in range(count):
            j = active[i]
            step[i] = (lower[j] if sides[j] > 0 else upper[j]) - space.activity[j]
        _forward(space.factor, count, step)
        for i in range(count):
            step[i] /= space.pivots[i]
        _backward(space.factor, count, step)
        worst, gone = 0.0, -1
        for i in range(count):
            j = active[i]
            signed = sides[j] * (multipliers[j] + step[i])
            if signed < worst and lower[j] != upper[j]:
                worst, gone = signed, i
        if gone < 0:
            break
        j = active[gone]
        if multipliers[j] != 0:
            _move(space.gram, j, -multipliers[j], space.activity)
        multipliers[j], sides[j] = 0.0, 0
        _remove(space.factor, space.pivots, active, count, gone, step, space.spare)
        count -= 1
    for i in range(count):
        multipliers[active[i]] += step[i]
        _move(space.gram, active[i], step[i], space.activity)
    return count


@helper
def _enter(space: Workspace, sides: Sides, count: int, index: int, side: int) -> tuple[int, bool]:
    """Raise a violated constraint's multiplier until it holds. If nothing stops it, the multipliers
    are replaced by the ray along which they grow. Returns the new count and whether it holds."""
    active, step, multipliers, activity = space.active, space.step, space.multipliers, space.activity
    bound = space.lower[index] if side > 0 else space.upper[index]
    while True:
        independent = _border(space.gram, space.factor, space.pivots, active, count, index, step)
        for i in range(count):
            step[i] = -side * space.factor[count, i]
        _backward(space.factor, count, step)
        length = side * (bound - activity[index]) / space.pivots[count] if independent else np.inf
        gone = -1
        for i in range(count):
            j = active[i]
            if sides[j] * step[i] < -1e-11 and space.lower[j] != space.upper[j]:
                ratio = max(-multipliers[j] / step[i], 0.0)
                if ratio < length:
                    length, gone = ratio, i
        if length == np.inf:
            for j in range(len(sides)):
                multipliers[j] = 0.0
        step[count] = side
        for i in range(count + 1):
            multipliers[active[i]] += step[i] if length == np.inf else length * step[i]
            if independent:
                _move(space.gram, active[i], length * step[i], activity)
        if gone < 0:
            if independent:
                sides[index] = side
            return count + independent, independent
        multipliers[active[gone]], sides[active[gone]] = 0.0, 0
        _remove(space.factor, space.pivots, active, count, gone, step, space.spare)
        count -= 1


@helper
def _recentre(layout: Layout, space: Workspace, tolerance: float) -> bool:
    """Take a proximal step on the true residual Dy + d − C'λ, unless that is small enough already."""
    n, m, data, activity, residual = layout.n, layout.m, space.data, space.activity, space.spare
    for j in range(n):
        residual[j] = data[layout.d + j] - space.multipliers[m + j]
    for entry in range(layout.D, layout.end):
        residual[layout.rows[entry]] += data[entry] * activity[m + layout.columns[entry]]
    for i in range(m):
        space.step[i] = 0.0
    for entry in range(layout.W, layout.D):
        i, j = layout.rows[entry], layout.columns[entry]
        residual[j] -= data[entry] * space.multipliers[i]
        space.step[i] += data[entry] * activity[m + j]
    worst = 0.0
    for i in range(m):
        worst = max(worst, abs(space.step[i] - activity[i]))
        activity[i] = space.step[i]
    for j in range(n):
        worst = max(worst, abs(residual[j]))
    if worst <= tolerance:
        return False
    for j in range(n):
        _move(space.gram, m + j, -residual[j], activity)
    return True


@kernel
def solve_batch(
    layout: Layout,
    space: Workspace,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    varies: tuple[bool, bool],
    refine: bool,
    tolerance: float,
    slacks: Floats,
    all_sides: Sides,
    status: Sides,
    y: Floats,
    z: Floats,
) -> int:
    """Solve each scenario from its own active set.

    A scenario stops once no constraint is violated by more than its `slacks`. Returns the number of
    changes made to active sets.
    """
    n, m, data, activity = layout.n, layout.m, space.data, space.activity
    lower, upper, multipliers, active = space.lower, space.upper, space.multipliers, space.active
    gram_varies, cost_varies = varies
    count = work = 0
    for s in range(len(status)):
        sides = all_sides[s]
        for slot in range(len(layout.positions)):
            data[layout.positions[slot]] = values[slot, s]
        if gram_varies:
            refine, count = build_gram(layout, space), 0
        if s == 0 or gram_varies or cost_varies:
            for j in range(m + n):
                space.free_activity[j] = 0.0
            for j in range(n):
                _move(space.gram, m + j, -data[layout.d + j], space.free_activity)
        for i in range(m):
            lower[i], upper[i] = row_lower[i, s], row_upper[i, s]
        for j in range(n):
            lower[m + j], upper[m + j] = data[layout.y_lower + j], data[layout.y_upper + j]

        shared, count = count, 0
        for j in range(m + n):
            activity[j], multipliers[j] = space.free_activity[j], 0.0
            if sides[j] == 0:
                continue
            if abs(lower[j] if sides[j] > 0 else upper[j]) == np.inf:
                sides[j] = 0
            elif count < shared and active[count] == j:
                count += 1
            else:
                shared = 0
                if _border(space.gram, space.factor, space.pivots, active, count, j, space.step):
                    count += 1
                else:
                    sides[j] = 0

        status[s] = FAILED
        budget = work + 20 * (m + n)
        for _ in range(MAX_REFINEMENTS):
            before, count = count, _settle(space, sides, count)
            work += before - count
            holds = True
            while holds and work < budget:
                worst, index, side = 0.0, -1, 0
                for j in range(m + n):
                    if sides[j] == 0:
                        if lower[j] - activity[j] > max(worst, slacks[0, j]):
                            worst, index, side = lower[j] - activity[j], j, 1
                        elif activity[j] - upper[j] > max(worst, slacks[1, j]):
                            worst, index, side = activity[j] - upper[j], j, -1
                if index < 0:
                    break
                before = count
                count, holds = _enter(space, sides, count, index, side)
                work += before + 2 - count
            if not holds or work >= budget:
                status[s] = FAILED if holds else INFEASIBLE
                break
            if not (refine and _recentre(layout, space, tolerance)):
                status[s] = OPTIMAL
                break
        for i in range(m):
            z[i, s] = multipliers[i]
        for j in range(n):
            y[j, s] = activity[m + j]
    return work


@kernel
def add_curvature(
    layout: Layout,
    space: Workspace,
    values: Floats,
    gram_varies: bool,
    all_sides: Sides,
    weights: Floats,
    responses: Floats,
    curvature: Floats,
) -> None:
    """Add weight × T_S' G_SS⁻¹ T_S, the Hessian in x of a scenario whose active set is S."""
    data, place = space.data, space.spare
    for s in range(len(weights)):
        if weights[s] == 0:
            continue
        for slot in range(len(layout.positions)):
            data[layout.positions[slot]] = values[slot, s]
        if gram_varies:
            build_gram(layout, space)
        count = 0
        for j in range(layout.m + layout.n):
            place[j] = -1
            if all_sides[s, j] and _border(
                space.gram, space.factor, space.pivots, space.active, count, j, space.step
            ):
                place[j], count = count, count + 1
        entry = layout.T
        for a in range(len(responses)):
            response = responses[a]
            for i in range(count):
                response[i] = 0.0
            while entry < layout.W and layout.columns[entry] == a:
                if place[layout.rows[entry]] >= 0:
                    response[int(place[layout.rows[entry]])] = data[entry]
                entry += 1
            _forward(space.factor, count, response)
            for b in range(a + 1):
                total = 0.0
                for i in range(count):
                    total += response[i] * responses[b, i] / space.pivots[i]
                curvature[a, b] = curvature[b, a] = curvature[a, b] + weights[s] * total
