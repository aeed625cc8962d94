"""A kernel for very small QPs that share a positive definite D and W: each active set is factorised once.

With G as in `active_set`, sweeping G on an active set S gives one matrix that maps the distances of S's
constraints from their bounds to S's multipliers and to the change in every other activity. A scenario
then costs a look-up and a few short vector sums per active set that it tries.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, OPTIMAL, Layout

WIDTH = 16  # the most constraints; a fixed length makes each sum a few vector instructions
SLOTS = 2048
UNKNOWN, DEPENDENT = 0, -1
MAX_STEPS = 40


class Table(NamedTuple):
    gram: Floats
    slots: NDArray[np.int32]  # by the bit mask of an active set; the last counts those in use
    maps: Floats
    data: Floats
    vectors: Floats

    @classmethod
    def of(cls, layout: Layout, gram: Floats) -> "Table":
        slots, maps = np.zeros(2 ** len(gram) + 1, np.int32), np.empty((SLOTS + 1, WIDTH, WIDTH))
        return cls(
            np.pad(gram, (0, WIDTH - len(gram))), slots, maps, layout.base.copy(), np.zeros((4, WIDTH))
        )


@helper
def _sweep(gram: Floats, mask: int, out: Floats) -> bool:
    """Row j of `out` becomes the response to active constraint j. False if the set is nearly dependent."""
    for i in range(WIDTH):
        for j in range(WIDTH):
            out[i, j] = gram[i, j]
    for k in range(WIDTH):
        if mask >> k & 1:
            pivot = out[k, k]
            if not pivot > 1e-6 * gram[k, k]:
                return False
            out[k, k] = 1.0
            for j in range(WIDTH):
                out[k, j] /= pivot
            for i in range(WIDTH):
                if i != k:
                    weight, out[i, k] = out[i, k], 0.0
                    for j in range(WIDTH):
                        out[i, j] -= weight * out[k, j]
    return True


@kernel
def solve_batch(
    layout: Layout,
    table: Table,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    columns_vary: bool,
    slacks: Floats,
    all_sides: NDArray[np.int8],
    status: NDArray[np.int8],
    y: Floats,
    z: Floats,
) -> int:
    """Drop the constraints whose multipliers point the wrong way or, if none does, add the most violated.

    That can cycle, and it proves no infeasibility: such scenarios are left FAILED. Returns the number of
    changes made to active sets.
    """
    n, m, data, gram, slots, maps = layout.n, layout.m, table.data, table.gram, table.slots, table.maps
    free, out, lower, upper = table.vectors[0], table.vectors[1], table.vectors[2], table.vectors[3]
    work = 0
    for s in range(len(status)):
        if s == 0 or columns_vary:
            for slot in range(len(layout.positions)):
                data[layout.positions[slot]] = values[slot, s]
            for i in range(WIDTH):
                free[i] = 0.0
            for j in range(n):
                lower[m + j], upper[m + j], cost = (
                    data[layout.y_lower + j],
                    data[layout.y_upper + j],
                    data[layout.d + j],
                )
                for i in range(WIDTH):
                    free[i] -= cost * gram[m + j, i]
        mask = high = 0
        for j in range(WIDTH):
            if j < m:
                lower[j], upper[j] = row_lower[j, s], row_upper[j, s]
            if j == m + n:
                break
            mask |= (all_sides[s, j] != 0) << j
            high |= (all_sides[s, j] < 0) << j

        status[s], entered, slot = FAILED, -1, 0
        for _ in range(MAX_STEPS):
            if slots[mask] == UNKNOWN:
                if slots[-1] == SLOTS:  # full: keep only the map in use
                    for other in range(len(slots)):
                        slots[other] = UNKNOWN
                    for i in range(WIDTH):
                        for j in range(WIDTH):
                            maps[0, i, j] = maps[slot, i, j]
                    slot = 0
                slots[mask] = slots[-1] + 1 if _sweep(gram, mask, maps[slots[-1] + 1]) else DEPENDENT
                slots[-1] += slots[mask] > 0
            if slots[mask] == DEPENDENT:
                # The newcomer replaces the constraint whose multiplier it would drive to zero first.
                least, gone = np.inf, -1
                for j in range(m + n if entered >= 0 else 0):
                    rate = maps[slot, j, entered] * (1 - 2 * ((high >> j ^ high >> entered) & 1))
                    if (
                        mask >> j & 1
                        and j != entered
                        and rate > 1e-9
                        and lower[j] < upper[j]
                        and abs(out[j]) < least * rate
                    ):
                        least, gone = abs(out[j]) / rate, j
                if gone < 0 and entered >= 0:
                    break
                mask, entered, work = (mask ^ 1 << gone) if gone >= 0 else 0, -1, work + 1
                continue
            slot = slots[mask]
            for i in range(WIDTH):
                out[i] = 0.0
            for j in range(WIDTH):
                if mask >> j == 0:
                    break
                if mask >> j & 1:
                    distance = (upper[j] if high >> j & 1 else lower[j]) - free[j]
                    for i in range(WIDTH):
                        out[i] += distance * maps[slot, j, i]
            wrong, worst, entered = 0, 0.0, -1
            for j in range(m + n):
                active, level = mask >> j & 1, free[j] + out[j]
                signed = -out[j] if high >> j & 1 else out[j]
                wrong |= (active & ((not signed >= 0) & (lower[j] < upper[j]))) << j
                breach = max(lower[j] - slacks[0, j] - level, level - upper[j] - slacks[1, j])
                breach = 0.0 if active else breach
                entered, worst = j if breach > worst else entered, max(worst, breach)
            if wrong:
                mask, entered = mask ^ wrong, -1
                while wrong:
                    wrong, work = wrong & (wrong - 1), work + 1
            elif entered >= 0:
                mask, work = mask | 1 << entered, work + 1
                high = high & ~(1 << entered) | (free[entered] + out[entered] > upper[entered]) << entered
            else:
                status[s] = OPTIMAL
                break
        for j in range(WIDTH):
            if j == m + n:
                break
            active = mask >> j & 1
            all_sides[s, j] = active * (1 - 2 * (high >> j & 1))
            if j < m:
                z[j, s] = out[j] if active else 0.0
            else:
                y[j - m, s] = (upper[j] if high >> j & 1 else lower[j]) if active else free[j] + out[j]
    return work
