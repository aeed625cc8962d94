"""A kernel for tiny QPs that share W and a positive definite D, which factorises each active set only once.

As in `active_set`, the constraints are C = [W; I], and multipliers λ give the activities Cy = a₀ + Gλ, where
G = C D⁻¹ C'. Sweeping G on an active set gives its response matrix. That maps the distances from a₀ to the
active constraints' bounds to their multipliers, and to the change in every other activity. A scenario then
costs one look-up and a few short vector sums for each active set that it tries.

Sets of constraints are bit masks, in which bit j stands for constraint j.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, OPTIMAL, StageLayout, Statuses

MAX_CONSTRAINTS = 16  # vectors are padded to this fixed length, which makes a sum a few vector instructions
CAPACITY = 2048  # response matrices; when the table is full, it is emptied
MAX_STEPS = 40  # active sets that a scenario may try
MIN_PIVOT = 1e-6  # relative to its entry in G; with a smaller one, an active set counts as dependent
MIN_RATE = 1e-9  # a multiplier that falls more slowly than this blocks no step
UNKNOWN, DEPENDENT = 0, -1  # stand in for the slot of an active set that has no response matrix


class ActiveSetTable(NamedTuple):
    """The response matrices of the active sets met so far, and the arrays in which the kernel works."""

    gram: Floats  # G, padded with zeros
    slots: NDArray[np.int32]  # of each active set, by its mask; the last entry counts the slots in use
    responses: Floats  # by slot; slot 0 keeps the matrix in use while the table is emptied
    data: Floats  # the present scenario's flat vector; see `StageLayout`
    scratch: Floats

    @classmethod
    def of(cls, layout: StageLayout, gram: Floats) -> "ActiveSetTable":
        """Return an empty table for QPs with this Gram matrix."""
        return cls(
            gram=np.pad(gram, (0, MAX_CONSTRAINTS - len(gram))),
            slots=np.zeros(2 ** len(gram) + 1, np.int32),
            responses=np.empty((CAPACITY + 1, MAX_CONSTRAINTS, MAX_CONSTRAINTS)),
            data=layout.base.copy(),
            scratch=np.zeros((4, MAX_CONSTRAINTS)),
        )


@helper
def _sweep(gram: Floats, active: int, response: Floats) -> bool:
    """Write an active set's response matrix, by a Gauss-Jordan step on G for each of its constraints.

    Row j becomes the response to a unit move of active constraint j. Returns False if the constraints are
    nearly dependent.
    """
    for i in range(MAX_CONSTRAINTS):
        for j in range(MAX_CONSTRAINTS):
            response[i, j] = gram[i, j]
    for k in range(MAX_CONSTRAINTS):
        if (active >> k) & 1:
            pivot = response[k, k]
            if not pivot > MIN_PIVOT * gram[k, k]:
                return False
            response[k, k] = 1.0
            for j in range(MAX_CONSTRAINTS):
                response[k, j] /= pivot
            for i in range(MAX_CONSTRAINTS):
                if i != k:
                    weight = response[i, k]
                    response[i, k] = 0.0
                    for j in range(MAX_CONSTRAINTS):
                        response[i, j] -= weight * response[k, j]
    return True


@kernel
def solve_batch(
    layout: StageLayout,
    table: ActiveSetTable,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    columns_vary: bool,
    allowed_violations: Floats,
    warm_starts: NDArray[np.int8],
    status: Statuses,
    y: Floats,
    z: Floats,
) -> int:
    """Solve each scenario by trying one active set after another, starting from its last one.

    Each step drops all the constraints whose multipliers have the wrong sign or, if none has, adds the most
    violated. That can cycle, and it proves no infeasibility, so such scenarios are left FAILED.

    A warm start has +1 for a constraint at its lower bound, −1 at its upper bound, and 0 if it is inactive.
    The results go into `status`, y, z and `warm_starts`. Returns the number of changes made to active sets.
    """
    n, m = layout.n, layout.m
    data = table.data
    gram = table.gram
    slots = table.slots
    responses = table.responses
    unconstrained = table.scratch[0]  # a₀
    solution = table.scratch[1]  # the multiplier of an active constraint, and a − a₀ for any other
    lower, upper = table.scratch[2], table.scratch[3]
    changes = 0
    for s in range(len(status)):
        # Load the scenario and its warm start.
        if s == 0 or columns_vary:
            for k in range(len(layout.positions)):
                data[layout.positions[k]] = values[k, s]
            for i in range(MAX_CONSTRAINTS):
                unconstrained[i] = 0.0
            for j in range(n):
                lower[m + j], upper[m + j] = data[layout.y_lower + j], data[layout.y_upper + j]
                cost = data[layout.d + j]
                for i in range(MAX_CONSTRAINTS):
                    unconstrained[i] -= cost * gram[m + j, i]
        active = 0
        at_upper = 0  # its bits mean something only for active constraints
        for j in range(MAX_CONSTRAINTS):
            if j < m:
                lower[j], upper[j] = row_lower[j, s], row_upper[j, s]
            if j == m + n:
                break
            active |= (warm_starts[s, j] != 0) << j
            at_upper |= (warm_starts[s, j] < 0) << j

        status[s] = FAILED
        added = -1  # the constraint that the last step added, if it added one
        slot = 0  # of the last active set that was solved
        for _ in range(MAX_STEPS):
            if slots[active] == UNKNOWN:
                if slots[-1] == CAPACITY:  # empty the table, but keep the matrix in use
                    for other in range(len(slots)):
                        slots[other] = UNKNOWN
                    for i in range(MAX_CONSTRAINTS):
                        for j in range(MAX_CONSTRAINTS):
                            responses[0, i, j] = responses[slot, i, j]
                    slot = 0
                if _sweep(gram, active, responses[slots[-1] + 1]):
                    slots[-1] += 1
                    slots[active] = slots[-1]
                else:
                    slots[active] = DEPENDENT

            if slots[active] == DEPENDENT:
                if added < 0:  # start again with no active constraints
                    active = 0
                else:
                    # The ratio test: drop the constraint whose multiplier the added one drives to zero first.
                    least_ratio = np.inf
                    blocking = -1
                    for j in range(m + n):
                        opposite_sides = ((at_upper >> j) ^ (at_upper >> added)) & 1
                        rate = responses[slot, j, added] * (1 - 2 * opposite_sides)
                        can_drop = (active >> j) & 1 == 1 and j != added and lower[j] < upper[j]
                        if can_drop and rate > MIN_RATE and abs(solution[j]) < least_ratio * rate:
                            least_ratio = abs(solution[j]) / rate
                            blocking = j
                    if blocking < 0:
                        break
                    active ^= 1 << blocking
                added = -1
                changes += 1
                continue

            # Solve the QP with the active constraints as equalities.
            slot = slots[active]
            for i in range(MAX_CONSTRAINTS):
                solution[i] = 0.0
            for j in range(MAX_CONSTRAINTS):
                if active >> j == 0:
                    break
                if (active >> j) & 1:
                    distance = (upper[j] if (at_upper >> j) & 1 else lower[j]) - unconstrained[j]
                    for i in range(MAX_CONSTRAINTS):
                        solution[i] += distance * responses[slot, j, i]

            # Find the multipliers of the wrong sign, and the most violated constraint.
            wrong_signs = 0
            worst = 0.0
            added = -1
            for j in range(m + n):
                is_active = (active >> j) & 1
                activity = unconstrained[j] + solution[j]
                signed_multiplier = -solution[j] if (at_upper >> j) & 1 else solution[j]
                wrong_signs |= (is_active & ((not signed_multiplier >= 0) & (lower[j] < upper[j]))) << j
                shortage = lower[j] - allowed_violations[0, j] - activity
                excess = activity - upper[j] - allowed_violations[1, j]
                violation = max(shortage, excess)
                violation = 0.0 if is_active else violation
                added = j if violation > worst else added
                worst = max(worst, violation)

            if wrong_signs:
                active ^= wrong_signs
                added = -1
                while wrong_signs:
                    wrong_signs &= wrong_signs - 1  # clears the lowest bit
                    changes += 1
            elif added >= 0:
                is_above = unconstrained[added] + solution[added] > upper[added]
                active |= 1 << added
                at_upper = (at_upper & ~(1 << added)) | (is_above << added)
                changes += 1
            else:
                status[s] = OPTIMAL
                break

        for j in range(MAX_CONSTRAINTS):
            if j == m + n:
                break
            is_active = (active >> j) & 1
            is_at_upper = (at_upper >> j) & 1
            warm_starts[s, j] = is_active * (1 - 2 * is_at_upper)  # the side, computed without a branch
            if j < m:
                z[j, s] = solution[j] if is_active else 0.0
            else:
                bound = upper[j] if is_at_upper else lower[j]
                y[j - m, s] = bound if is_active else unconstrained[j] + solution[j]
    return changes
