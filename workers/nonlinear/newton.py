"""The primal-dual Newton step of a batch of blocks, each of which is a scenario or the first stage.

A block is  min cost(v)  subject to  c(v) = 0  and  d(v) ≥ 0,  where d holds the distances from the bounds.
The multipliers of c are y, and those of d are z; see `standard_form`.

    [ H + Σ  J' ] [Δv]     [ ∇cost + J'y + μ∇barrier ]
    [ J      0  ] [Δy] = − [ c                       ]        Σ = z/d on each bound's variable

It is found in two halves. `condense` reduces the scenarios' systems to a Schur complement in the first-stage
variables that they depend on, the *linked* variables. Once the first stage has solved for those, `expand`
substitutes back.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.products import add_product, scatter
from scenarist.workers.nonlinear.blocks import Blocks, KktSolver, NewtonSystem, max_norm
from scenarist.workers.nonlinear.iterate import NO_ROWS, Direction
from scenarist.workers.nonlinear.kkt_matrix import (
    PROXIMAL_DUAL,
    PROXIMAL_PRIMAL,
    assemble,
    eliminate_fixed_variables,
    expected_schur_complement,
)
from scenarist.workers.nonlinear.messages import (
    BarrierParameters,
    MeritTerms,
    SchurComplement,
    SearchPath,
    StepSummary,
)
from scenarist.workers.nonlinear.trial_points import merit_terms_at

MIN_FRACTION_TO_BOUNDARY = 0.99  # τ = max(this, 1 − μ) is the share of d or z that a step may use up
MAX_ESTIMATED_MULTIPLIER = 1e3  # a larger least-squares estimate is discarded


def condense(
    blocks: Blocks, parameters: BarrierParameters, from_scenarios: SchurComplement | None = None
) -> SchurComplement:
    """Solve the Newton systems with the linked variables fixed, and return the Schur complement in those.

    A first stage is given what its scenarios returned.
    """
    c = blocks.linearisation(parameters).c
    solver: KktSolver = blocks.direct_solver
    primal_shift: Floats | float = 0.0
    dual_shift = 0.0
    if parameters.restoration_penalty:  # Levenberg and Marquardt's step
        primal_shift = parameters.damping / np.maximum(blocks.iterate.point.v**2, 1)
        dual_shift = parameters.restoration_penalty
        c = np.zeros(c.shape)
    elif parameters.mu == 0:  # with no barrier, proximal terms keep the matrix nonsingular
        primal_shift, dual_shift = PROXIMAL_PRIMAL, PROXIMAL_DUAL
    elif blocks.iterative_solver and not blocks.iterate.active.any():
        solver = blocks.iterative_solver

    schur = None if from_scenarios is None else from_scenarios.matrix
    matrix = assemble(blocks, parameters, primal_shift, dual_shift, schur)
    rhs = _right_side(blocks, barrier_gradient(blocks, parameters), c, from_scenarios)
    solution, linked_residual = solver.solve_new(matrix, rhs, parameters.mu)
    blocks.newton = NewtonSystem(matrix, rhs, solution, solver)
    blocks.uncorrected_direction = None
    return _schur_complement(blocks, linked_residual)


def barrier_gradient(blocks: Blocks, parameters: BarrierParameters) -> Floats:
    """Return ∇cost + J'y + μ∇barrier."""
    form = blocks.form
    iterate = blocks.iterate
    gradient = blocks.linearisation(parameters).lagrangian_gradient.copy()
    gradient_in_d = (form.barrier_damping - 1 / iterate.point.d) * iterate.has_barrier
    scatter(gradient, form.bound_variables, gradient_in_d * (parameters.mu * form.bound_signs))
    return gradient


def _right_side(
    blocks: Blocks, gradient: Floats, c: Floats, from_scenarios: SchurComplement | None = None
) -> Floats:
    if from_scenarios is not None:
        gradient = gradient.copy()
        gradient[:, : len(from_scenarios.rhs)] -= from_scenarios.rhs
    return -np.hstack([blocks.free_part(gradient), c])


def _schur_complement(blocks: Blocks, linked_residual: Floats) -> SchurComplement:
    matrix = expected_schur_complement(blocks) if blocks.form.linked else NO_ROWS
    return SchurComplement(matrix, blocks.weights.dot(linked_residual))


def back_substitute(blocks: Blocks, linked_step: Floats | None) -> Floats:
    """Return (Δv, Δy) of the condensed systems. Scenarios are given the first stage's step."""
    newton = blocks.newton
    if linked_step is None:
        return newton.solution
    solution, _ = newton.solver.solve(newton.rhs, linked_step)
    return solution


def expand(
    blocks: Blocks, parameters: BarrierParameters, path: SearchPath, linked_step: Floats | None = None
) -> StepSummary:
    """Set the search direction from the condensed systems, and return what a line search needs of it."""
    set_direction(blocks, parameters, back_substitute(blocks, linked_step), path)
    iterate = blocks.iterate
    direction = blocks.direction
    solver = blocks.newton.solver
    return StepSummary(
        current=merit_terms_at(blocks, parameters, iterate, blocks.linearisation(parameters).c, path),
        slope=directional_derivatives(blocks, parameters, direction, path),
        longest=float(direction.longest.min()),
        mean_longest=blocks.total(direction.longest) if blocks.form.linked else 0.0,
        max_relative_change=max_norm(direction.v / (1 + np.abs(iterate.point.v))),
        max_shift=float(solver.shifts.max()),
        cg_iterations=solver.cg_iterations,
    )


def set_direction(blocks: Blocks, parameters: BarrierParameters, solution: Floats, path: SearchPath) -> None:
    """Complete (Δv, Δy) to a search direction, with Δz from the linearisation of d z = μ."""
    form = blocks.form
    point, _, z, has_barrier, _ = blocks.iterate
    dv = np.ascontiguousarray(solution[:, : form.n])
    dd = dv.take(form.bound_variables, 1) * form.bound_signs * has_barrier
    dz = (parameters.mu * has_barrier - z * dd) / point.d - z
    tau = max(MIN_FRACTION_TO_BOUNDARY, 1 - parameters.mu)
    longest = _fraction_to_boundary(point.d, dd, tau)
    longest_dual = _fraction_to_boundary(z + (1 - has_barrier), dz, tau)  # the sum avoids 0/0
    if path is SearchPath.PRIMAL_DUAL:
        longest = np.minimum(longest, longest_dual)
    blocks.direction = Direction(dv, dd, solution[:, form.n :], dz, longest, longest_dual)


def _fraction_to_boundary(values: Floats, changes: Floats, tau: float) -> Floats:
    """Return for each block the longest step, up to one, that uses at most the share τ of any value."""
    # Counting each block's largest relative decrease as at least τ caps its step at one.
    largest_relative_decrease = -(changes / values).min(axis=1, initial=-tau)
    return tau / largest_relative_decrease


def directional_derivatives(
    blocks: Blocks, parameters: BarrierParameters, direction: Direction, path: SearchPath
) -> MeritTerms:
    """Return the derivatives of the merit terms along a direction. That of ‖c‖₁ is unused, and left zero."""
    form = blocks.form
    total = blocks.total
    point, _, z, has_barrier, _ = blocks.iterate
    linearisation = blocks.linearisation(parameters)

    jacobian = linearisation.jacobian
    if blocks.fixed_variables() is not None:
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
    dc = np.zeros(linearisation.c.shape)
    add_product(dc, form.jacobian.rows, jacobian, direction.v, form.jacobian.columns)

    relative_dd = direction.d / point.d
    product_sum = log_product_sum = 0.0
    if path is SearchPath.PRIMAL_DUAL:
        product_sum = total(z * direction.d + point.d * direction.z)
        log_product_sum = total(relative_dd + direction.z / (z + (1 - has_barrier)))
    return MeritTerms(
        cost=total(blocks.free_part(linearisation.gradient) * direction.v),
        barrier=total(form.barrier_damping * direction.d - relative_dd),
        violation=0.0,
        squared_violation=2 * total(linearisation.c * dc),
        y_dot_c=total(linearisation.y * dc),
        dy_dot_c=total(blocks.direction.y * dc),
        product_sum=product_sum,
        log_product_sum=log_product_sum,
    )


def condense_correction(
    blocks: Blocks, parameters: BarrierParameters, alpha: float, from_scenarios: SchurComplement | None = None
) -> SchurComplement:
    """Condense the systems of a second-order correction to the trial point of step length α.

    The matrices stay, and c is replaced by αc + c(trial point) (Wächter and Biegler, 2006, section 2.4).
    """
    newton = blocks.newton
    if blocks.uncorrected_direction is None:
        blocks.uncorrected_direction = blocks.direction
    c = blocks.constraints(blocks.trials[alpha].point, parameters)
    # The right side ends in −c, so subtracting it adds αc.
    c -= np.minimum(alpha, blocks.direction.longest)[:, None] * newton.rhs[:, blocks.form.n :]
    rhs = _right_side(blocks, barrier_gradient(blocks, parameters), c, from_scenarios)
    solution, linked_residual = newton.solver.solve(rhs)
    blocks.newton = NewtonSystem(newton.matrix, rhs, solution, newton.solver)
    return _schur_complement(blocks, linked_residual)


def drop_correction(blocks: Blocks) -> None:
    """Go back to the search direction as it was before any second-order correction."""
    if blocks.uncorrected_direction is not None:
        blocks.direction = blocks.uncorrected_direction


def estimate_multipliers(blocks: Blocks, parameters: BarrierParameters) -> None:
    """Set y to minimise the dual residual in least squares. This is for deterministic problems only."""
    form = blocks.form
    linearisation = blocks.linearisation(parameters)
    matrix = np.zeros((len(linearisation.c), len(form.kkt.rows)))  # [I J'; J 0]
    matrix[:, : form.n] = 1.0
    matrix[:, form.jacobian_start :] = linearisation.jacobian
    rhs = _right_side(blocks, blocks.dual_residual(parameters), np.zeros(linearisation.c.shape))
    solver = blocks.iterative_solver or blocks.direct_solver
    solution, _ = solver.solve_new(eliminate_fixed_variables(blocks, matrix), rhs, parameters.mu)
    y = blocks.iterate.y + solution[:, form.n :]
    moderate = np.abs(y).max(axis=1, initial=0, keepdims=True) <= MAX_ESTIMATED_MULTIPLIER
    blocks.iterate = blocks.iterate._replace(y=np.where(moderate, y, 0.0))
