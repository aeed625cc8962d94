"""Kernels that turn any solver's (y, z) into proven bounds and cuts, from the scenario's own data.

With r = Dy + d − W'z, weak duality (Dorn, 1960) gives, for every y, z and x,

    Q(x) ≥ −½y'Dy + Σᵢ zᵢ (hᵢ − (Tx)ᵢ) + Σⱼ rⱼ bⱼ,

where hᵢ and bⱼ are lower bounds under a positive multiplier and upper bounds under a negative one.
The slope in x is −T'z. Inner loops run over scenarios, so they vectorise.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import Layout

SCRATCH_ROWS = 4


@helper
def _load(layout: Layout, values: Floats, entry: int, out: Floats) -> None:
    slot, fixed = layout.slots[entry], layout.base[entry]
    if slot < 0:
        for s in range(len(out)):
            out[s] = fixed
    else:
        row = values[slot]
        for s in range(len(out)):
            out[s] = row[s]


@helper
def _add_term(
    layout: Layout, values: Floats, entry: int, sign: float, v: Floats, total: Floats, size: Floats
) -> None:
    """total += sign × entry × v, and size += |entry × v|."""
    slot, fixed = layout.slots[entry], sign * layout.base[entry]
    if slot < 0:
        for s in range(len(v)):
            term = fixed * v[s]
            total[s] += term
            size[s] += abs(term)
    else:
        row = values[slot]
        for s in range(len(v)):
            term = sign * row[s] * v[s]
            total[s] += term
            size[s] += abs(term)


@helper
def _fill(out: Floats, value: float) -> None:
    for s in range(len(out)):
        out[s] = value


@kernel
def shift_rows(layout: Layout, values: Floats, x: Floats, row_lower: Floats, row_upper: Floats) -> None:
    """The bounds on Wy: h − Tx."""
    for i in range(layout.m):
        _load(layout, values, layout.h_lower + i, row_lower[i])
        _load(layout, values, layout.h_upper + i, row_upper[i])
    for entry in range(layout.T, layout.W):
        lower, upper = row_lower[layout.rows[entry]], row_upper[layout.rows[entry]]
        slot, level = layout.slots[entry], x[layout.columns[entry]]
        if slot < 0:
            shift = layout.base[entry] * level
            for s in range(len(lower)):
                lower[s] -= shift
                upper[s] -= shift
        else:
            row = values[slot]
            for s in range(len(lower)):
                shift = row[s] * level
                lower[s] -= shift
                upper[s] -= shift


@kernel
def row_activity(layout: Layout, values: Floats, y: Floats, activity: Floats, size: Floats) -> None:
    """Wy and |W||y|."""
    for i in range(layout.m):
        _fill(activity[i], 0.0)
        _fill(size[i], 0.0)
    for entry in range(layout.W, layout.D):
        i = layout.rows[entry]
        _add_term(layout, values, entry, 1.0, y[layout.columns[entry]], activity[i], size[i])


@kernel
def dual_values(
    layout: Layout,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    y: Floats,
    z: Floats,
    priced: bool,
    limits: tuple[float, float, float, float, float, float],
    scratch: Floats,
    lower: Floats,
) -> None:
    """The bound above, −∞ if (y, z) is not dual feasible. Multipliers of absent bounds are zeroed in z.

    Unpriced, the costs count as zero and y must be zero: a positive value then proves infeasibility.
    """
    tiny, tolerance, floor, cap, rounding, far = limits
    reduced, size, low, high = scratch[0], scratch[1], scratch[2], scratch[3]
    if priced:
        _load(layout, values, layout.constant, lower)
    else:
        _fill(lower, 0.0)
    for i in range(layout.m):
        multiplier, below, above = z[i], row_lower[i], row_upper[i]
        for s in range(len(lower)):
            weight, under, over = multiplier[s], below[s], above[s]
            side = under if weight > 0 else over
            idle = (abs(side) == np.inf) | ((abs(weight) <= tiny) & (abs(side) > far))
            multiplier[s] = 0.0 if idle else weight
            lower[s] += 0.0 if idle else weight * side
    w, q = layout.W, layout.D
    for j in range(layout.n):
        level = y[j]
        _fill(reduced, 0.0)
        _fill(size, floor)
        while priced and q < layout.end and layout.columns[q] == j:
            _add_term(layout, values, q, 1.0, y[layout.rows[q]], reduced, size)
            q += 1
        if priced:
            _load(layout, values, layout.d + j, low)
            for s in range(len(lower)):
                lower[s] -= 0.5 * level[s] * reduced[s]
                reduced[s] += low[s]
                size[s] += abs(low[s])
        while w < layout.D and layout.columns[w] == j:
            _add_term(layout, values, w, -1.0, z[layout.rows[w]], reduced, size)
            w += 1
        _load(layout, values, layout.y_lower + j, low)
        _load(layout, values, layout.y_upper + j, high)
        for s in range(len(lower)):
            cost, at, under, over = reduced[s], level[s], low[s], high[s]
            side = under if cost > 0 else over
            allowed = tolerance * (size[s] if size[s] < cap else cap) + rounding * size[s]
            idle = (abs(cost) <= allowed) & (abs(side - at) > far * (1 + abs(at)))
            lower[s] += cost * (at if idle else side)


@kernel
def primal_values(
    layout: Layout,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    y: Floats,
    z: Floats,
    tolerance: float,
    activity: Floats,
    sizes: Floats,
    scratch: Floats,
    upper: Floats,
) -> None:
    """The cost of y, +∞ if it is infeasible. y is first moved within its bounds.

    A row breached within the tolerance is charged for at its multiplier.
    """
    half, unused, low, high = scratch[0], scratch[1], scratch[2], scratch[3]
    for j in range(layout.n):
        level = y[j]
        _load(layout, values, layout.y_lower + j, low)
        _load(layout, values, layout.y_upper + j, high)
        for s in range(len(upper)):
            at, under, over = level[s], low[s], high[s]
            level[s] = under if at < under else over if at > over else at
    _load(layout, values, layout.constant, upper)
    q = layout.D
    for j in range(layout.n):
        level = y[j]
        _load(layout, values, layout.d + j, half)
        while q < layout.end and layout.columns[q] == j:
            _add_term(layout, values, q, 0.5, y[layout.rows[q]], half, unused)
            q += 1
        for s in range(len(upper)):
            upper[s] += half[s] * level[s]
    row_activity(layout, values, y, activity, sizes)
    for i in range(layout.m):
        level, size, multiplier, below, above = activity[i], sizes[i], z[i], row_lower[i], row_upper[i]
        for s in range(len(upper)):
            short, excess = below[s] - level[s], level[s] - above[s]
            breach = short if short > excess else excess
            charge = abs(multiplier[s]) * (breach if breach > 0 else 0.0)
            upper[s] += charge if breach <= tolerance * (1 + size[s]) else np.inf


@kernel
def add_slopes(
    layout: Layout, values: Floats, z: Floats, weights: Floats, edges: Ints, slopes: Floats
) -> None:
    """slopes[g] −= Σ weight × T'z over scenarios edges[g] … edges[g + 1] − 1."""
    for g in range(len(edges) - 1):
        start, stop = edges[g], edges[g + 1]
        weight = weights[start:stop]
        for entry in range(layout.T, layout.W):
            multiplier, slot, total = z[layout.rows[entry], start:stop], layout.slots[entry], 0.0
            if slot < 0:
                for s in range(len(weight)):
                    total += weight[s] * multiplier[s]
                total *= layout.base[entry]
            else:
                row = values[slot, start:stop]
                for s in range(len(weight)):
                    total += weight[s] * multiplier[s] * row[s]
            slopes[g, layout.columns[entry]] -= total
