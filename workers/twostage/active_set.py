"""A dual active-set kernel for batches of small QPs, after Goldfarb and Idnani (1983).

Stack the rows and the bounds as C = [W; I], and form the Gram matrix G = C H⁻¹ C' with H = D. Multipliers λ
then give the activities a = Cy = a₀ + Gλ, whose last n entries are y. The method keeps λ dual feasible, and
keeps an LDL' factorisation of G on the active set. It adds one violated constraint at a time, so it can stop
at any step.

Scenarios that share D and W share G, and each reuses the rows of the factor that it has in common with the
scenario before. If D is singular, H = D + ρI, and proximal steps remove the effect of ρ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, StageLayout, Statuses

Sides = NDArray[np.int8]  # where each constraint is, by the codes below
INACTIVE, AT_LOWER, AT_UPPER = 0, 1, -1  # side × multiplier ≥ 0 is dual feasibility

# These two are relative to the largest entry of D, or to one if that is more.
REGULARISATION = 1e-6  # ρ, which is added if D has a smaller pivot
WELL_CONDITIONED = 1e-4  # the least pivot of D for which solutions need no refinement
DEPENDENT = 1e-12  # a constraint with a smaller pivot, relative to its entry in G, depends on the active ones
MIN_RATE = 1e-11  # a multiplier that falls more slowly than this blocks no step
MAX_REFINEMENTS = 40
CHANGES_PER_CONSTRAINT = 20  # a scenario is given up after so many changes of its active set


class ActiveSetWorkspace(NamedTuple):
    """The arrays in which the kernels work, since they allocate nothing."""

    data: Floats  # the present scenario's flat vector; see `StageLayout`
    gram: Floats  # G
    cholesky: Floats  # R, where H = RR', with reciprocals on its diagonal
    gram_root: Floats  # R⁻¹C'
    factor: Floats  # the unit lower triangle of the LDL' factorisation of G on the active set
    pivots: Floats  # the diagonal of that factorisation
    active: Ints  # the active constraints, in the order of the factor's rows
    unconstrained_activity: Floats  # a₀
    activity: Floats  # a
    multipliers: Floats  # λ
    lower: Floats  # the bounds on a
    upper: Floats
    step: Floats  # a change in the active constraints' multipliers; also used as scratch
    scratch: Floats

    @classmethod
    def of(cls, layout: StageLayout) -> "ActiveSetWorkspace":
        """Return a workspace for QPs of this layout."""
        n = layout.n
        constraints = layout.m + n
        return cls(
            data=layout.base.copy(),
            gram=np.zeros((constraints, constraints)),
            cholesky=np.zeros((n, n)),
            gram_root=np.zeros((n, constraints)),
            factor=np.zeros((n + 1, n + 1)),  # n independent constraints, and one on trial
            pivots=np.zeros(n + 1),
            active=np.zeros(n + 1, np.int64),
            unconstrained_activity=np.zeros(constraints + 1),
            activity=np.zeros(constraints + 1),
            multipliers=np.zeros(constraints + 1),
            lower=np.zeros(constraints + 1),
            upper=np.zeros(constraints + 1),
            step=np.zeros(constraints + 1),
            scratch=np.zeros(constraints + 1),
        )


# The Gram matrix


@helper
def _cholesky(layout: StageLayout, data: Floats, shift: float, root: Floats) -> float:
    """Write the Cholesky factor of D + shift × I into `root`, with reciprocals on its diagonal.

    Returns the least pivot, or zero if the matrix is not positive definite.
    """
    n = layout.n
    least_pivot = np.inf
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
                least_pivot = min(least_pivot, total)
                root[i, i] = 1 / np.sqrt(total)
            else:
                return 0.0
    return least_pivot


@kernel
def build_gram(layout: StageLayout, space: ActiveSetWorkspace) -> bool:
    """Compute G for the scenario in `space.data`, and return whether its solutions need refinement."""
    n, m = layout.n, layout.m
    data = space.data
    cholesky = space.cholesky
    gram_root = space.gram_root
    gram = space.gram
    scale = 1.0
    for entry in range(layout.D, layout.end):
        scale = max(scale, data[entry])
    least_pivot = _cholesky(layout, data, 0.0, cholesky)
    if least_pivot < REGULARISATION * scale:
        _cholesky(layout, data, REGULARISATION * scale, cholesky)

    # R⁻¹C', by forward substitution on C'.
    for i in range(n):
        for j in range(m + n):
            gram_root[i, j] = 1.0 if j == m + i else 0.0
    for entry in range(layout.W, layout.D):
        gram_root[layout.columns[entry], layout.rows[entry]] = data[entry]
    for i in range(n):
        for k in range(i):
            weight = cholesky[i, k]
            if weight != 0:
                for j in range(m + i):
                    gram_root[i, j] -= weight * gram_root[k, j]
        for j in range(m + i + 1):
            gram_root[i, j] *= cholesky[i, i]

    # G = (R⁻¹C')'(R⁻¹C').
    for i in range(m + n):
        for j in range(i + 1):
            gram[i, j] = 0.0
        for k in range(max(i - m, 0), n):
            weight = gram_root[k, i]
            if weight != 0:
                for j in range(i + 1):
                    gram[i, j] += weight * gram_root[k, j]
        for j in range(i):
            gram[j, i] = gram[i, j]
    return least_pivot < WELL_CONDITIONED * scale


@helper
def _update_activity(gram: Floats, constraint: int, change: float, activity: Floats) -> None:
    """Add to the activities the effect of a change in one constraint's multiplier."""
    for j in range(gram.shape[1]):
        activity[j] += change * gram[constraint, j]


# The LDL' factorisation of G on the `count` active constraints


@helper
def _forward_substitute(factor: Floats, count: int, v: Floats) -> None:
    """Replace v by L⁻¹v."""
    for i in range(1, count):
        total = 0.0
        for j in range(i):
            total += factor[i, j] * v[j]
        v[i] -= total


@helper
def _back_substitute(factor: Floats, count: int, v: Floats) -> None:
    """Replace v by L⁻ᵀv."""
    for i in range(count - 1, 0, -1):
        weight = v[i]
        for j in range(i):
            v[j] -= weight * factor[i, j]


@helper
def _append_row(
    gram: Floats, factor: Floats, pivots: Floats, active: Ints, count: int, constraint: int, scratch: Floats
) -> bool:
    """Write row `count` of the factorisation for one more constraint, by bordering.

    Returns whether the constraint is linearly independent of the active ones. The row joins the factorisation
    only if the caller then counts it.
    """
    for i in range(count):
        scratch[i] = gram[constraint, active[i]]
    _forward_substitute(factor, count, scratch)
    pivot = gram[constraint, constraint]
    for i in range(count):
        factor[count, i] = scratch[i] / pivots[i]
        pivot -= scratch[i] * factor[count, i]
    pivots[count] = pivot
    active[count] = constraint
    return bool(pivot > DEPENDENT * gram[constraint, constraint] and count + 1 < len(active))


@helper
def _delete_row(
    factor: Floats, pivots: Floats, active: Ints, count: int, row: int, p: Floats, beta: Floats
) -> None:
    """Delete a row and its column from the factorisation, by a rank-one update of the rows after it.

    The update is LDL' + αww' (Gill and others, 1974), where w is the deleted column of L and α its pivot.
    `p` and `beta` are scratch, for p = L⁻¹w and the multiples β of it that are added to L.
    """
    alpha = pivots[row]
    for i in range(row, count - 1):
        w = factor[i + 1, row]
        for j in range(row):
            factor[i, j] = factor[i + 1, j]
        for j in range(row, i):
            w -= p[j] * factor[i + 1, j + 1]
            factor[i, j] = factor[i + 1, j + 1] + beta[j] * w
        pivot = pivots[i + 1] + alpha * w * w
        p[i] = w
        beta[i] = alpha * w / pivot
        alpha *= pivots[i + 1] / pivot
        pivots[i] = pivot
        active[i] = active[i + 1]


# The steps of the method


@helper
def _make_dual_feasible(space: ActiveSetWorkspace, sides: Sides, count: int) -> int:
    """Solve the QP with the active constraints as equalities, and return how many of them stay active.

    While a multiplier would have the wrong sign, the constraint with the worst is dropped.
    """
    active = space.active
    step = space.step
    multipliers = space.multipliers
    lower, upper = space.lower, space.upper
    while True:
        # The step in the multipliers that puts each active constraint on its bound.
        for i in range(count):
            j = active[i]
            step[i] = (lower[j] if sides[j] > 0 else upper[j]) - space.activity[j]
        _forward_substitute(space.factor, count, step)
        for i in range(count):
            step[i] /= space.pivots[i]
        _back_substitute(space.factor, count, step)

        worst = 0.0
        dropped = -1
        for i in range(count):
            j = active[i]
            signed_multiplier = sides[j] * (multipliers[j] + step[i])
            if signed_multiplier < worst and lower[j] != upper[j]:
                worst = signed_multiplier
                dropped = i
        if dropped < 0:
            break
        j = active[dropped]
        if multipliers[j] != 0:
            _update_activity(space.gram, j, -multipliers[j], space.activity)
        multipliers[j] = 0.0
        sides[j] = INACTIVE
        _delete_row(space.factor, space.pivots, active, count, dropped, step, space.scratch)
        count -= 1
    for i in range(count):
        multipliers[active[i]] += step[i]
        _update_activity(space.gram, active[i], step[i], space.activity)
    return count


@helper
def _add_constraint(
    space: ActiveSetWorkspace, sides: Sides, count: int, constraint: int, side: int
) -> tuple[int, bool]:
    """Raise a violated constraint's multiplier until it holds, while the active constraints stay active.

    A full step makes it active. A partial step ends where another multiplier reaches zero, and drops that
    constraint. If nothing limits the step, the QP is infeasible, and the multipliers are replaced by the ray
    along which they grow. Returns the new number of active constraints, and whether this one holds.
    """
    active = space.active
    step = space.step
    multipliers = space.multipliers
    activity = space.activity
    bound = space.lower[constraint] if side > 0 else space.upper[constraint]
    while True:
        independent = _append_row(space.gram, space.factor, space.pivots, active, count, constraint, step)
        for i in range(count):
            step[i] = -side * space.factor[count, i]
        _back_substitute(space.factor, count, step)

        # The full step, which a dependent constraint does not have, and the ratio test.
        length = side * (bound - activity[constraint]) / space.pivots[count] if independent else np.inf
        blocking = -1
        for i in range(count):
            j = active[i]
            if sides[j] * step[i] < -MIN_RATE and space.lower[j] != space.upper[j]:
                ratio = max(-multipliers[j] / step[i], 0.0)
                if ratio < length:
                    length = ratio
                    blocking = i

        if length == np.inf:
            for j in range(len(sides)):
                multipliers[j] = 0.0
        step[count] = side
        for i in range(count + 1):
            multipliers[active[i]] += step[i] if length == np.inf else length * step[i]
            if independent:
                _update_activity(space.gram, active[i], length * step[i], activity)
        if blocking < 0:
            if independent:
                sides[constraint] = side
                count += 1
            return count, independent
        multipliers[active[blocking]] = 0.0
        sides[active[blocking]] = INACTIVE
        _delete_row(space.factor, space.pivots, active, count, blocking, step, space.scratch)
        count -= 1


@helper
def _proximal_step(layout: StageLayout, space: ActiveSetWorkspace, tolerance: float) -> bool:
    """Correct the activities for the true KKT residual Dy + d − C'λ, and for their drift from Wy.

    Returns False, and takes no step, if both are within the tolerance already.
    """
    n, m = layout.n, layout.m
    data = space.data
    activity = space.activity
    residual = space.scratch
    row_activity = space.step  # Wy, computed afresh
    for j in range(n):
        residual[j] = data[layout.d + j] - space.multipliers[m + j]
    for entry in range(layout.D, layout.end):
        residual[layout.rows[entry]] += data[entry] * activity[m + layout.columns[entry]]
    for i in range(m):
        row_activity[i] = 0.0
    for entry in range(layout.W, layout.D):
        i, j = layout.rows[entry], layout.columns[entry]
        residual[j] -= data[entry] * space.multipliers[i]
        row_activity[i] += data[entry] * activity[m + j]

    error = 0.0
    for i in range(m):
        error = max(error, abs(row_activity[i] - activity[i]))
        activity[i] = row_activity[i]
    for j in range(n):
        error = max(error, abs(residual[j]))
    if error <= tolerance:
        return False
    for j in range(n):
        _update_activity(space.gram, m + j, -residual[j], activity)
    return True


@kernel
def solve_batch(
    layout: StageLayout,
    space: ActiveSetWorkspace,
    values: Floats,
    row_lower: Floats,
    row_upper: Floats,
    gram_varies: bool,
    cost_varies: bool,
    refine: bool,
    tolerance: float,
    allowed_violations: Floats,
    warm_starts: Sides,
    status: Statuses,
    y: Floats,
    z: Floats,
) -> int:
    """Solve each scenario from its last active set, until no constraint is violated by more than is allowed.

    With `refine`, proximal steps follow until the KKT residual is within `tolerance`. If `gram_varies`, each
    scenario's D decides that instead. The results go into `status`, y, z and `warm_starts`. Returns the
    number of changes made to active sets.
    """
    n, m = layout.n, layout.m
    data = space.data
    activity = space.activity
    lower, upper = space.lower, space.upper
    multipliers = space.multipliers
    active = space.active
    count = 0  # of active constraints
    changes = 0
    for s in range(len(status)):
        # Load the scenario.
        sides = warm_starts[s]
        for k in range(len(layout.positions)):
            data[layout.positions[k]] = values[k, s]
        if gram_varies:
            refine = build_gram(layout, space)
            count = 0
        if s == 0 or gram_varies or cost_varies:
            for j in range(m + n):
                space.unconstrained_activity[j] = 0.0
            for j in range(n):
                _update_activity(space.gram, m + j, -data[layout.d + j], space.unconstrained_activity)
        for i in range(m):
            lower[i], upper[i] = row_lower[i, s], row_upper[i, s]
        for j in range(n):
            lower[m + j], upper[m + j] = data[layout.y_lower + j], data[layout.y_upper + j]

        # Factorise its warm start, reusing the previous scenario's rows for as long as they match.
        reusable = count
        count = 0
        for j in range(m + n):
            activity[j] = space.unconstrained_activity[j]
            multipliers[j] = 0.0
            if sides[j] == INACTIVE:
                continue
            if abs(lower[j] if sides[j] > 0 else upper[j]) == np.inf:
                sides[j] = INACTIVE
            elif count < reusable and active[count] == j:
                count += 1
            else:
                reusable = 0
                if _append_row(space.gram, space.factor, space.pivots, active, count, j, space.step):
                    count += 1
                else:
                    sides[j] = INACTIVE

        status[s] = FAILED
        budget = changes + CHANGES_PER_CONSTRAINT * (m + n)
        for _ in range(MAX_REFINEMENTS):
            count_before = count
            count = _make_dual_feasible(space, sides, count)
            changes += count_before - count
            feasible = True
            while feasible and changes < budget:
                # Add the most violated constraint.
                worst = 0.0
                violated = -1
                side = INACTIVE
                for j in range(m + n):
                    if sides[j] == INACTIVE:
                        if lower[j] - activity[j] > max(worst, allowed_violations[0, j]):
                            worst = lower[j] - activity[j]
                            violated = j
                            side = AT_LOWER
                        elif activity[j] - upper[j] > max(worst, allowed_violations[1, j]):
                            worst = activity[j] - upper[j]
                            violated = j
                            side = AT_UPPER
                if violated < 0:
                    break
                count_before = count
                count, feasible = _add_constraint(space, sides, count, violated, side)
                dropped = count_before + 1 - count
                changes += 1 + dropped
            if not feasible or changes >= budget:
                status[s] = FAILED if feasible else INFEASIBLE
                break
            if not (refine and _proximal_step(layout, space, tolerance)):
                status[s] = OPTIMAL
                break

        for i in range(m):
            z[i, s] = multipliers[i]
        for j in range(n):
            y[j, s] = activity[m + j]
    return changes


@kernel
def add_hessians(
    layout: StageLayout,
    space: ActiveSetWorkspace,
    values: Floats,
    gram_varies: bool,
    active_sets: Sides,
    weights: Floats,
    solved_columns: Floats,
    hessian: Floats,
) -> None:
    """Add to `hessian` each scenario's weight times the Hessian in x of its recourse cost.

    For an active set S, that Hessian is T_S' G_SS⁻¹ T_S. `solved_columns` is scratch, for the columns of
    L⁻¹T_S.
    """
    data = space.data
    factor_row = space.scratch  # of each constraint, or −1 if it is not active
    for s in range(len(weights)):
        if weights[s] == 0:
            continue
        for k in range(len(layout.positions)):
            data[layout.positions[k]] = values[k, s]
        if gram_varies:
            build_gram(layout, space)
        count = 0
        for j in range(layout.m + layout.n):
            factor_row[j] = -1
            if active_sets[s, j] == INACTIVE:
                continue
            if _append_row(space.gram, space.factor, space.pivots, space.active, count, j, space.step):
                factor_row[j] = count
                count += 1

        entry = layout.T
        for a in range(len(solved_columns)):
            column = solved_columns[a]
            for i in range(count):
                column[i] = 0.0
            while entry < layout.W and layout.columns[entry] == a:
                if factor_row[layout.rows[entry]] >= 0:
                    column[int(factor_row[layout.rows[entry]])] = data[entry]
                entry += 1
            _forward_substitute(space.factor, count, column)
            for b in range(a + 1):
                total = 0.0
                for i in range(count):
                    total += column[i] * solved_columns[b, i] / space.pivots[i]
                hessian[a, b] = hessian[b, a] = hessian[a, b] + weights[s] * total
