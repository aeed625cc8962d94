"""Kernels that turn any solver's solution y and row multipliers z into proven bounds and cuts.

With reduced costs r = Dy + d − W'z, weak duality (Dorn, 1960) bounds the recourse cost for every y, z and x:

    Q(x) ≥ −½y'Dy + Σᵢ zᵢ (hᵢ − (Tx)ᵢ) + Σⱼ rⱼ bⱼ,

where hᵢ and bⱼ are the bounds of row i and variable j: the lower one under a positive multiplier, and the
upper one under a negative multiplier. The slope in x is −T'z.

Inner loops run over the scenarios s, so that they vectorise.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import StageLayout

SCRATCH_ROWS = 4  # of the kernels' work arrays, which have a column for each scenario


class DualTolerances(NamedTuple):
    """When a multiplier or a reduced cost counts as zero, so that a distant bound is not charged for it."""

    multiplier: float
    # For a reduced cost whose terms add up to t in absolute value, let size = floor + t. Its limit is
    # reduced_cost × min(size, cap) + rounding × size.
    reduced_cost: float
    floor: float
    cap: float
    rounding: float
    far_bound: float  # the distance from which a bound counts as distant


@helper
def _load_entry(layout: StageLayout, values: Floats, entry: int, out: Floats) -> None:
    """Write one entry of the flat vector into `out`, for each scenario."""
    value_row = layout.value_rows[entry]
    fixed = layout.base[entry]
    if value_row < 0:
        for s in range(len(out)):
            out[s] = fixed
    else:
        random = values[value_row]
        for s in range(len(out)):
            out[s] = random[s]


@helper
def _add_term(
    layout: StageLayout, values: Floats, entry: int, factor: float, v: Floats, total: Floats, size: Floats
) -> None:
    """Add factor × entry × v to `total`, and its absolute value to `size`, for each scenario."""
    value_row = layout.value_rows[entry]
    fixed = factor * layout.base[entry]
    if value_row < 0:
        for s in range(len(v)):
            term = fixed * v[s]
            total[s] += term
            size[s] += abs(term)
    else:
        random = values[value_row]
        for s in range(len(v)):
            term = factor * random[s] * v[s]
            total[s] += term
            size[s] += abs(term)


@helper
def _fill(out: Floats, value: float) -> None:
    for s in range(len(out)):
        out[s] = value


@kernel
def shift_row_bounds(
    layout: StageLayout, values: Floats, x: Floats, row_lower: Floats, row_upper: Floats
) -> None:
    """Write the bounds on Wy, which are h − Tx, into `row_lower` and `row_upper`."""
    for i in range(layout.m):
        _load_entry(layout, values, layout.h_lower + i, row_lower[i])
        _load_entry(layout, values, layout.h_upper + i, row_upper[i])
    for entry in range(layout.T, layout.W):
        lower, upper = row_lower[layout.rows[entry]], row_upper[layout.rows[entry]]
        value_row = layout.value_rows[entry]
        x_j = x[layout.columns[entry]]
        if value_row < 0:
            shift = layout.base[entry] * x_j
            for s in range(len(lower)):
                lower[s] -= shift
                upper[s] -= shift
        else:
            random = values[value_row]
            for s in range(len(lower)):
                shift = random[s] * x_j
                lower[s] -= shift
                upper[s] -= shift


@kernel
def row_activity(
    layout: StageLayout, values: Floats, y: Floats, activity: Floats, term_sizes: Floats
) -> None:
    """Write Wy into `activity`, and |W||y| into `term_sizes`."""
    for i in range(layout.m):
        _fill(activity[i], 0.0)
        _fill(term_sizes[i], 0.0)
    for entry in range(layout.W, layout.D):
        i = layout.rows[entry]
        _add_term(layout, values, entry, 1.0, y[layout.columns[entry]], activity[i], term_sizes[i])


@kernel
def dual_objectives(
    layout: StageLayout,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    y: Floats,
    z: Floats,
    with_costs: bool,
    tolerances: DualTolerances,
    block_of_variable: Ints,
    block_of_row: Ints,
    scratch: Floats,
    block_objectives: Floats,
) -> None:
    """Add the weak-duality bound on Q(x) to `block_objectives`, or −∞ where (y, z) is not dual feasible.

    That array starts at zero, with a row for each independent block of the recourse.
    Multipliers of absent bounds are set to zero in z. Unless `with_costs`, the costs count as zero and y must
    be zero. A positive value then proves the scenario infeasible, by Farkas's lemma.
    """
    zero_multiplier = tolerances.multiplier
    zero_cost = tolerances.reduced_cost
    cap = tolerances.cap
    rounding = tolerances.rounding
    far_bound = tolerances.far_bound
    reduced_costs = scratch[0]
    size = scratch[1]
    y_lower, y_upper = scratch[2], scratch[3]
    d_j = scratch[2]  # shares its row with y_lower, which is loaded later
    if with_costs:
        _load_entry(layout, values, layout.constant, block_objectives[0])

    # The rows' terms, zᵢ (hᵢ − (Tx)ᵢ).
    for i in range(layout.m):
        objectives = block_objectives[block_of_row[i]]
        z_i = z[i]
        lower_i, upper_i = row_lower[i], row_upper[i]
        for s in range(len(objectives)):
            multiplier = z_i[s]
            lower, upper = lower_i[s], upper_i[s]
            bound = lower if multiplier > 0 else upper
            is_absent = abs(bound) == np.inf
            ignored = is_absent | ((abs(multiplier) <= zero_multiplier) & (abs(bound) > far_bound))
            z_i[s] = 0.0 if ignored else multiplier
            objectives[s] += 0.0 if ignored else multiplier * bound

    # The variables' terms, −½ yⱼ (Dy)ⱼ + rⱼ bⱼ.
    w_entry = layout.W
    d_entry = layout.D
    for j in range(layout.n):
        objectives = block_objectives[block_of_variable[j]]
        y_j = y[j]
        _fill(reduced_costs, 0.0)
        _fill(size, tolerances.floor)
        while with_costs and d_entry < layout.end and layout.columns[d_entry] == j:
            _add_term(layout, values, d_entry, 1.0, y[layout.rows[d_entry]], reduced_costs, size)
            d_entry += 1
        if with_costs:
            _load_entry(layout, values, layout.d + j, d_j)
            for s in range(len(objectives)):
                objectives[s] -= 0.5 * y_j[s] * reduced_costs[s]
                reduced_costs[s] += d_j[s]
                size[s] += abs(d_j[s])
        while w_entry < layout.D and layout.columns[w_entry] == j:
            _add_term(layout, values, w_entry, -1.0, z[layout.rows[w_entry]], reduced_costs, size)
            w_entry += 1
        _load_entry(layout, values, layout.y_lower + j, y_lower)
        _load_entry(layout, values, layout.y_upper + j, y_upper)
        for s in range(len(objectives)):
            reduced_cost = reduced_costs[s]
            value = y_j[s]
            lower, upper = y_lower[s], y_upper[s]
            bound = lower if reduced_cost > 0 else upper
            allowed = zero_cost * (size[s] if size[s] < cap else cap) + rounding * size[s]
            ignored = (abs(reduced_cost) <= allowed) & (abs(bound - value) > far_bound * (1 + abs(value)))
            objectives[s] += reduced_cost * (value if ignored else bound)


@kernel
def primal_objectives(
    layout: StageLayout,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    y: Floats,
    z: Floats,
    tolerance: float,
    activity: Floats,
    term_sizes: Floats,
    scratch: Floats,
    objectives: Floats,
) -> None:
    """Move y within its bounds, and write its cost into `objectives`, or +∞ where it violates a row.

    A violation within the tolerance is accepted, and charged for at the row's multiplier.
    """
    unit_cost = scratch[0]  # dⱼ + ½(Dy)ⱼ
    unused_sizes = scratch[1]
    y_lower, y_upper = scratch[2], scratch[3]
    for j in range(layout.n):
        y_j = y[j]
        _load_entry(layout, values, layout.y_lower + j, y_lower)
        _load_entry(layout, values, layout.y_upper + j, y_upper)
        for s in range(len(objectives)):
            value = y_j[s]
            lower, upper = y_lower[s], y_upper[s]
            capped = upper if value > upper else value
            y_j[s] = lower if value < lower else capped

    _load_entry(layout, values, layout.constant, objectives)
    d_entry = layout.D
    for j in range(layout.n):
        y_j = y[j]
        _load_entry(layout, values, layout.d + j, unit_cost)
        while d_entry < layout.end and layout.columns[d_entry] == j:
            _add_term(layout, values, d_entry, 0.5, y[layout.rows[d_entry]], unit_cost, unused_sizes)
            d_entry += 1
        for s in range(len(objectives)):
            objectives[s] += unit_cost[s] * y_j[s]

    row_activity(layout, values, y, activity, term_sizes)
    for i in range(layout.m):
        activity_i = activity[i]
        size = term_sizes[i]
        z_i = z[i]
        lower_i, upper_i = row_lower[i], row_upper[i]
        for s in range(len(objectives)):
            shortage = lower_i[s] - activity_i[s]
            excess = activity_i[s] - upper_i[s]
            violation = shortage if shortage > excess else excess
            charge = abs(z_i[s]) * (violation if violation > 0 else 0.0)
            objectives[s] += charge if violation <= tolerance * (1 + size[s]) else np.inf


@kernel
def add_cut_slopes(
    layout: StageLayout,
    values: Floats,
    z: Floats,
    weights: Floats,
    edges: Ints,
    columns: Ints,
    slopes: Floats,
) -> None:
    """Add to slopes[g] the sum of −weight × T'z over the scenarios edges[g] … edges[g + 1] − 1.

    `columns` says where each entry of T adds.
    """
    for g in range(len(edges) - 1):
        start, stop = edges[g], edges[g + 1]
        weight = weights[start:stop]
        for entry in range(layout.T, layout.W):
            z_i = z[layout.rows[entry], start:stop]
            value_row = layout.value_rows[entry]
            total = 0.0
            if value_row < 0:
                for s in range(len(weight)):
                    total += weight[s] * z_i[s]
                total *= layout.base[entry]
            else:
                random = values[value_row, start:stop]
                for s in range(len(weight)):
                    total += weight[s] * z_i[s] * random[s]
            slopes[g, columns[entry - layout.T]] -= total
