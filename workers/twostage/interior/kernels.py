"""The vector work of a primal-dual interior-point iteration, on packs of scenarios. See `layout` for terms.

Let w be a quantity's multiplier: the sum of sign × z over its inequalities, or its equality's multiplier. An
inequality has the residual r = sign × (q − bound) − s. With a dual regularisation δ, its Newton equations are

    ds = sign × dq + r + δ dz / max(z, 1),    z ds + s dz = c,

where c is the change that is wanted in the product sz. The division lets the huge multipliers of bounds that
leave almost no interior come down again. An equality has  dq + δ dw = bound − q. Either way
dw = g − Θ dq, for numbers g and Θ ≥ 0. With a primal regularisation ρ, that leaves the quasi-definite system

    [ D + Θ + ρ    W'   ] [  dy ]   [ g − (Dy + d − W'w − w) ]
    [ W          −1 / Θ ] [ −dw ] = [ g / Θ − T dx           ]

whose first block row is for the variables, and its second for the rows. A bound that is infinite in some
scenarios has z = 0 and s = 1 there, and those never change.

Step lengths, μ, ρ, δ and results come as one pack for each pack of scenarios, or as one that serves them all.
"""

from typing import Any, NamedTuple, TypeAlias

from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.compiled import helper, kernel
from scenarist.workers.linalg.lanes import Lanes, Packed, lanes, maximum, minimum, repeated, total, where
from scenarist.workers.twostage.interior.layout import BlockLayout, Entries

# A number, if the scenarios are parts of one problem. If each is a problem of its own, an array of shape
# (packs, 1, LANES).
PerProblem: TypeAlias = Any

MIN_THETA = 1e-40  # for a row with no bounds

# The kinds of Newton direction.
NEWTON, CORRECTOR, CENTRALITY = range(3)

# The rows of the array of results that `measure` and `recover_direction` fill, with a value for each lane.
RESULT_ROWS = 7
OBJECTIVE, COMPLEMENTARITY, PRIMAL_RESIDUAL, DUAL_RESIDUAL, TERM_SIZES, HUGE_RESIDUAL, VIOLATION_COST = range(
    7
)
PRIMAL_RATIO, DUAL_RATIO, PRIMAL_CHANGE, DUAL_CHANGE, JOINT_CHANGE, PRIMAL_SIZE, DUAL_SIZE = range(7)


class PrimalDual(NamedTuple):
    """An iterate of some packs of scenarios, or a direction in which it moves."""

    quantities: Packed  # followed by the border
    slacks: Packed
    multipliers: Packed  # of the inequalities
    equality_multipliers: Packed


class Direction(NamedTuple):
    """A Newton direction, and the change in the products sz that it aims at."""

    step: PrimalDual
    targets: Packed  # c


class Aim(NamedTuple):
    """Says which change in the products sz a direction aims at. The later kinds correct the last direction.

    A NEWTON direction aims at `mu`, and is the predictor if that is zero. A CORRECTOR also allows for the
    product of the last ds and dz (Mehrotra, 1992). CENTRALITY looks at the products after steps of the given
    lengths, and moves those that lie outside the range from mu / spread to mu × spread back into it (Gondzio,
    1996).
    """

    kind: int
    mu: PerProblem = 0.0
    primal_step: PerProblem = 1.0
    dual_step: PerProblem = 1.0
    spread: float = 1.0


@helper
def _number(entries: Entries, values: Lanes, index: int) -> Lanes:
    """Return one number of the data in each scenario of a pack."""
    value_row = entries.value_rows[index]
    if value_row < 0:
        return repeated(entries.constants[index])
    return values[value_row]


@helper
def _of_pack(packs: Packed, pack: int) -> Lanes:
    """Return the vector that serves one pack of scenarios."""
    return lanes(packs[min(pack, len(packs) - 1)])


@kernel
def move(point: PrimalDual, step: PrimalDual, primal_length: Packed, dual_length: Packed) -> None:
    """Add a multiple of a direction to the iterate."""
    _add_multiple(point.quantities, primal_length, step.quantities)
    _add_multiple(point.slacks, primal_length, step.slacks)
    _add_multiple(point.multipliers, dual_length, step.multipliers)
    _add_multiple(point.equality_multipliers, dual_length, step.equality_multipliers)


@helper
def _add_multiple(vectors: Packed, factors: Packed, others: Packed) -> None:
    for pack in range(len(vectors)):
        vector, other = lanes(vectors[pack]), lanes(others[pack])
        factor = _of_pack(factors, pack)[0]
        for i in range(vectors.shape[1]):
            vector[i] += where(factor > 0.0, factor * other[i], 0.0)  # a lane at rest may hold NaN


@kernel
def measure(
    layout: BlockLayout,
    values: Packed,
    weights: Packed,
    point: PrimalDual,
    huge_value: float,
    gradients: Packed,
    border_gradient: Floats,
    results: Packed,
) -> None:
    """Evaluate the rows and the gradient of the Lagrangian at an iterate, and sum up its residuals.

    The rows' values go into the iterate. `gradients` gets Dy + d − W'w − w for each variable, and −w for each
    row. The weighted sum of −T'w is added to `border_gradient`.
    """
    size = layout.size
    for pack in range(len(weights)):
        result = _of_pack(results, pack)
        value, weight = lanes(values[pack]), lanes(weights[pack])[0]
        q, gradient = lanes(point.quantities[pack]), lanes(gradients[pack])
        s, z = lanes(point.slacks[pack]), lanes(point.multipliers[pack])
        w = lanes(point.equality_multipliers[pack])
        for i in range(size + layout.border):
            gradient[i] = 0.0
            if i < size and layout.is_row[i]:
                q[i] = 0.0
        for b in range(len(layout.signs)):
            gradient[layout.inequalities.quantities[b]] -= layout.signs[b] * z[b]
        for b in range(len(layout.equalities.quantities)):
            gradient[layout.equalities.quantities[b]] -= w[b]
        for entry in range(len(layout.jacobian_columns)):
            i, j = layout.jacobian.quantities[entry], layout.jacobian_columns[entry]
            coefficient = _number(layout.jacobian, value, entry)
            q[i] += coefficient * q[j]
            gradient[j] += coefficient * gradient[i]
        for j in range(layout.border):
            border_gradient[j] += total(weight * gradient[size + j])

        objective = term_sizes = huge_residual = repeated(0.0)
        for entry in range(len(layout.hessian_columns)):
            i, j = layout.hessian.quantities[entry], layout.hessian_columns[entry]
            term = _number(layout.hessian, value, entry) * q[j]
            gradient[i] += term
            objective += 0.5 * term * q[i]
            term_sizes += abs(term * q[i])
        dual_residual = result[DUAL_RESIDUAL]
        for entry in range(len(layout.costs.quantities)):
            j = layout.costs.quantities[entry]
            cost = _number(layout.costs, value, entry)
            gradient[j] += cost
            objective += cost * q[j]
            term_sizes += abs(cost * q[j])
            huge_residual += where(abs(q[j]) > huge_value, abs(gradient[j] * q[j]), 0.0)
            dual_residual = maximum(abs(gradient[j]), dual_residual)

        complementarity = violation_cost = repeated(0.0)
        primal_residual = result[PRIMAL_RESIDUAL]
        for b in range(len(layout.signs)):
            quantity = q[layout.inequalities.quantities[b]]
            bound = _number(layout.inequalities, value, b)
            residual = where(z[b] > 0.0, layout.signs[b] * (quantity - bound) - s[b], 0.0)
            primal_residual = maximum(abs(residual) / (1.0 + abs(quantity) + s[b]), primal_residual)
            complementarity += s[b] * z[b]
            violation_cost += abs(residual) * z[b]
        for b in range(len(layout.equalities.quantities)):
            quantity = q[layout.equalities.quantities[b]]
            residual = _number(layout.equalities, value, b) - quantity
            primal_residual = maximum(abs(residual) / (1.0 + abs(quantity)), primal_residual)
            violation_cost += abs(residual * w[b])

        result[OBJECTIVE] += weight * objective
        result[TERM_SIZES] += weight * term_sizes
        result[HUGE_RESIDUAL] += weight * huge_residual
        result[VIOLATION_COST] += weight * violation_cost
        result[COMPLEMENTARITY] += weight * complementarity
        result[PRIMAL_RESIDUAL] = primal_residual
        result[DUAL_RESIDUAL] = dual_residual


@kernel
def form_diagonal(
    layout: BlockLayout, values: Packed, point: PrimalDual, rhos: Packed, deltas: Packed, diagonals: Packed
) -> None:
    """Write the diagonal of the Newton matrix: Dⱼⱼ + Θ + ρ for a variable, and −1 / Θ for a row."""
    for pack in range(len(diagonals)):
        rho, delta = _of_pack(rhos, pack)[0], _of_pack(deltas, pack)[0]
        value, diagonal = lanes(values[pack]), lanes(diagonals[pack])
        s, z = lanes(point.slacks[pack]), lanes(point.multipliers[pack])
        for i in range(layout.size):
            diagonal[i] = repeated(MIN_THETA) if layout.is_row[i] else rho
        for b in range(len(layout.signs)):
            diagonal[layout.inequalities.quantities[b]] += z[b] / (s[b] + delta * minimum(z[b], 1.0))
        for b in range(len(layout.equalities.quantities)):
            diagonal[layout.equalities.quantities[b]] += 1.0 / delta
        for entry in range(len(layout.hessian_columns)):
            j = layout.hessian_columns[entry]
            if layout.hessian.quantities[entry] == j:
                diagonal[j] += _number(layout.hessian, value, entry)
        for i in range(layout.size):
            if layout.is_row[i]:
                diagonal[i] = -1.0 / diagonal[i]


@kernel
def form_right_hand_side(
    layout: BlockLayout,
    values: Packed,
    point: PrimalDual,
    gradients: Packed,
    diagonals: Packed,
    deltas: Packed,
    aim: Aim,
    last: Direction,
    new: Direction,
    right_hand_sides: Packed,
) -> None:
    """Write the Newton system's right-hand side, but for T dx, and begin the `new` direction.

    That gets its targets c, each row's g / Θ in the place of its dq, and bound − q in the place of each dw.
    """
    for pack in range(len(diagonals)):
        delta = _of_pack(deltas, pack)[0]
        value, q = lanes(values[pack]), lanes(point.quantities[pack])
        s, z = lanes(point.slacks[pack]), lanes(point.multipliers[pack])
        ds, dz = lanes(last.step.slacks[pack]), lanes(last.step.multipliers[pack])
        last_targets, targets = lanes(last.targets[pack]), lanes(new.targets[pack])
        rhs = lanes(right_hand_sides[pack])
        mu = _of_pack(aim.mu, pack)[0]
        primal_step, dual_step = _of_pack(aim.primal_step, pack)[0], _of_pack(aim.dual_step, pack)[0]
        for i in range(layout.size):
            rhs[i] = 0.0
        for b in range(len(layout.signs)):
            if aim.kind == NEWTON:
                target = mu - s[b] * z[b]
            elif aim.kind == CORRECTOR:
                target = mu - s[b] * z[b] - ds[b] * dz[b]
            else:
                product = (s[b] + primal_step * ds[b]) * (z[b] + dual_step * dz[b])
                in_range = minimum(maximum(product, mu / aim.spread), mu * aim.spread)
                target = last_targets[b] + maximum(in_range - product, -mu * aim.spread)
            targets[b] = target
            i, sign = layout.inequalities.quantities[b], layout.signs[b]
            residual = sign * (q[i] - _number(layout.inequalities, value, b)) - s[b]
            rhs[i] += where(
                z[b] > 0.0, sign * (target - z[b] * residual) / (s[b] + delta * minimum(z[b], 1.0)), 0.0
            )
        dw = lanes(new.step.equality_multipliers[pack])
        for b in range(len(layout.equalities.quantities)):
            i = layout.equalities.quantities[b]
            dw[b] = _number(layout.equalities, value, b) - q[i]
            rhs[i] += dw[b] * (1.0 / delta)

        gradient, diagonal = lanes(gradients[pack]), lanes(diagonals[pack])
        dq = lanes(new.step.quantities[pack])
        for i in range(layout.size):
            if layout.is_row[i]:
                rhs[i] = -rhs[i] * diagonal[i]
                dq[i] = rhs[i]
            else:
                rhs[i] -= gradient[i]


@kernel
def recover_direction(
    layout: BlockLayout,
    values: Packed,
    weights: Packed,
    point: PrimalDual,
    diagonals: Packed,
    deltas: Packed,
    solutions: Packed,
    new: Direction,
    results: Packed,
) -> None:
    """Complete the `new` direction from the solution (dy, −dw, dx) of the Newton system.

    The results are the largest of −ds / s and of −dz / z, the weighted sums of z ds, s dz and ds dz, and the
    largest change in a variable and in a multiplier.
    """
    for pack in range(len(weights)):
        result, delta = _of_pack(results, pack), _of_pack(deltas, pack)[0]
        value, q = lanes(values[pack]), lanes(point.quantities[pack])
        s, z = lanes(point.slacks[pack]), lanes(point.multipliers[pack])
        dq, dw = lanes(new.step.quantities[pack]), lanes(new.step.equality_multipliers[pack])
        ds, dz = lanes(new.step.slacks[pack]), lanes(new.step.multipliers[pack])
        targets, diagonal, solution = lanes(new.targets[pack]), lanes(diagonals[pack]), lanes(solutions[pack])
        primal_size, dual_size = result[PRIMAL_SIZE], result[DUAL_SIZE]
        for i in range(layout.size + layout.border):
            if i < layout.size and layout.is_row[i]:
                dq[i] -= solution[i] * diagonal[i]
            else:
                dq[i] = solution[i]
                primal_size = maximum(abs(solution[i]), primal_size)
        for b in range(len(layout.equalities.quantities)):
            i = layout.equalities.quantities[b]
            if layout.is_row[i]:
                dw[b] = -solution[i]
            else:
                dw[b] = (dw[b] - dq[i]) * (1.0 / delta)  # q + dq would round, and 1 / δ magnifies that
            dual_size = maximum(abs(dw[b]), dual_size)

        primal_ratio, dual_ratio = result[PRIMAL_RATIO], result[DUAL_RATIO]
        primal_change = dual_change = joint_change = repeated(0.0)
        for b in range(len(layout.signs)):
            i, sign = layout.inequalities.quantities[b], layout.signs[b]
            is_present = z[b] > 0.0
            residual = sign * (q[i] - _number(layout.inequalities, value, b)) - s[b]
            unregularised = sign * dq[i] + residual
            dz_b = where(
                is_present, (targets[b] - z[b] * unregularised) / (s[b] + delta * minimum(z[b], 1.0)), 0.0
            )
            relative_dz = dz_b / maximum(z[b], 1.0)
            ds_b = where(is_present, unregularised + delta * relative_dz, 0.0)
            ds[b] = ds_b
            dz[b] = dz_b
            primal_ratio = maximum(-ds_b / s[b], primal_ratio)
            dual_ratio = maximum(-dz_b / z[b], dual_ratio)
            dual_size = maximum(abs(relative_dz), dual_size)
            primal_change += z[b] * ds_b
            dual_change += s[b] * dz_b
            joint_change += ds_b * dz_b

        weight = lanes(weights[pack])[0]
        result[PRIMAL_RATIO] = primal_ratio
        result[DUAL_RATIO] = dual_ratio
        result[PRIMAL_SIZE] = primal_size
        result[DUAL_SIZE] = dual_size
        result[PRIMAL_CHANGE] += weight * primal_change
        result[DUAL_CHANGE] += weight * dual_change
        result[JOINT_CHANGE] += weight * joint_change
