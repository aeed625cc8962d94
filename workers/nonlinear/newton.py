"""The Newton step of a batch, in two halves: `condense` onto the first stage, then `expand` from its step.

[ H + Σ  J' ] [Δv]     [ ∇cost + J'y + μ∇barrier ]
[ J      0  ] [Δy] = − [ c                       ]        Σ = z/d on each side's variable
"""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.products import add_product, scatter
from scenarist.workers.nonlinear.blocks import Blocks, Direction, largest
from scenarist.workers.nonlinear.replies import Path, PresolvedModel, Step, Terms, Trial
from scenarist.workers.nonlinear.trials import longest_step, sums_at

# With no barrier these proximal terms keep the step near the iterate where the active set is degenerate.
PROXIMAL_PRIMAL, PROXIMAL_DUAL = 1e-10, 1e-12
MAX_ESTIMATED = 1e3


def assemble(
    blocks: Blocks, terms: Terms, diagonal: Floats | float, dual: float, below: Floats | None
) -> Floats:
    """The KKT matrices, with `diagonal` added to the Hessian and `dual` taken from the zero block."""
    form, linear, (point, _, z, _, _) = blocks.form, blocks.linear(terms), blocks.iterate
    model, main = form.model, np.zeros((len(z), form.size))
    scatter(main, form.side_of, z / point.d)
    main[:, : form.n] += diagonal
    main[:, : form.linked], main[:, form.n :] = 0.0, -dual
    sigma = 0.0 if terms.softness else form.scales.objective
    (hessian,) = form.evaluator.second(
        point.v[:, : model.n], blocks.xi, sigma, linear.y[:, : model.m] * form.scales.rows
    )
    if not np.isfinite(hessian).all():  # at a cusp; the search and the shifts must do without
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    weights = (
        linear.y[:, model.m :] if terms.relaxation else np.full((len(z), 1), terms.penalty * bool(sigma))
    )
    coupling = np.zeros((len(z), 0)) if below is None else below[form.coupling][None]
    return _masked(
        blocks, np.hstack([main, hessian, weights * form.pair_curvature, coupling, linear.jacobian])
    )


def _masked(blocks: Blocks, matrix: Floats) -> Floats:
    """The row and the column of a fixed variable become those of the identity."""
    form, fixed = blocks.form, blocks.fixed()
    if fixed is not None:
        wide = np.hstack([fixed, np.zeros((len(fixed), form.m), bool)])
        matrix[wide.take(form.kkt.rows, 1) | wide.take(form.kkt.columns, 1)] = 0.0
        matrix[:, : form.n] += fixed
    return matrix


def _right_side(blocks: Blocks, primal: Floats, c: Floats, below: PresolvedModel | None) -> Floats:
    if below:
        primal = primal.copy()
        primal[:, : len(below.rhs)] -= below.rhs
    return -np.hstack([blocks.free_part(primal), c])


def barrier_force(blocks: Blocks, terms: Terms) -> Floats:
    form, force = blocks.form, blocks.linear(terms).force.copy()
    scatter(
        force,
        form.side_of,
        (form.damping - 1 / blocks.iterate.point.d) * blocks.iterate.live * (terms.mu * form.sign),
    )
    return force


def condense(blocks: Blocks, terms: Terms, below: PresolvedModel | None = None) -> PresolvedModel:
    diagonal: Floats | float = 0.0 if terms.mu else PROXIMAL_PRIMAL
    c, dual = blocks.linear(terms).c, 0.0 if terms.mu else PROXIMAL_DUAL
    if terms.softness:  # Levenberg and Marquardt's step
        diagonal, dual = terms.damping / np.maximum(blocks.iterate.point.v**2, 1), terms.softness
        c = np.zeros(c.shape)
    blocks.matrix = assemble(blocks, terms, diagonal, dual, below and below.schur)
    blocks.rhs, blocks.uncorrected = _right_side(blocks, barrier_force(blocks, terms), c, below), None
    inexact = blocks.krylov if terms.mu and not terms.softness and not blocks.iterate.held.any() else None
    blocks.solver = inexact or blocks.direct
    return _condensed(blocks, *blocks.solver.first_solve(blocks.matrix, blocks.rhs, terms.mu))


def _condensed(blocks: Blocks, solution: Floats, left: Floats) -> PresolvedModel:
    blocks.solution, linked = solution, blocks.form.linked
    schur = np.tensordot(blocks.weights, blocks.direct.ldl.schur, 1) if linked else np.zeros((0, 0))
    return PresolvedModel(schur, blocks.weights.dot(left))


def solution_for(blocks: Blocks, link: Floats | None) -> Floats:
    return blocks.solution if link is None else blocks.solver.solve(blocks.rhs, link)[0]


def set_direction(blocks: Blocks, terms: Terms, solution: Floats, path: Path) -> None:
    form, (point, _, z, live, _) = blocks.form, blocks.iterate
    dv = np.ascontiguousarray(solution[:, : form.n])
    dd = dv.take(form.side_of, 1) * form.sign * live
    dz, reach = (terms.mu * live - z * dd) / point.d - z, max(0.99, 1 - terms.mu)
    limit, dual_limit = longest_step(point.d, dd, reach), longest_step(z + (1 - live), dz, reach)
    if path is Path.COMMON:
        limit = np.minimum(limit, dual_limit)
    blocks.direction = Direction(dv, dd, solution[:, form.n :], dz, limit, dual_limit)


def expand(blocks: Blocks, terms: Terms, path: Path, link: Floats | None = None) -> Step:
    set_direction(blocks, terms, solution_for(blocks, link), path)
    (point, _, z, _, _), dv, limit = blocks.iterate, blocks.direction.v, blocks.direction.limit
    return Step(
        sums_at(blocks, terms, point, blocks.linear(terms).c, z if path is Path.COMMON else None),
        slopes(blocks, terms, blocks.direction, path),
        float(limit.min()),
        blocks.total(limit) if blocks.form.linked else 0.0,
        largest(dv / (1 + np.abs(point.v))),
        float(blocks.solver.shifts.max()),
        blocks.solver.work,
    )


def slopes(blocks: Blocks, terms: Terms, direction: Direction, path: Path) -> Trial:
    form, linear, total = blocks.form, blocks.linear(terms), blocks.total
    point, _, z, live, _ = blocks.iterate
    change, jacobian = np.zeros(linear.c.shape), linear.jacobian
    if blocks.fixed() is not None:
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
    add_product(change, form.jacobian.rows, jacobian, direction.v, form.jacobian.columns)
    relative, common = direction.d / point.d, path is Path.COMMON
    return Trial(
        total(blocks.free_part(linear.gradient) * direction.v),
        total(form.damping * direction.d - relative),
        0.0,
        2 * total(linear.c * change),
        total(linear.y * change),
        total(blocks.direction.y * change),
        total(z * direction.d + point.d * direction.z) if common else 0.0,
        total(relative + direction.z / (z + (1 - live))) if common else 0.0,
    )


def condense_correction(
    blocks: Blocks, terms: Terms, alpha: float, below: PresolvedModel | None = None
) -> PresolvedModel:
    """A second-order correction: the same matrix, aimed at what the last trial point left of c."""
    blocks.uncorrected = blocks.uncorrected or blocks.direction
    c = blocks.constraints(blocks.trials[alpha].point, terms)
    c -= np.minimum(alpha, blocks.direction.limit)[:, None] * blocks.rhs[:, blocks.form.n :]
    blocks.rhs = _right_side(blocks, barrier_force(blocks, terms), c, below)
    return _condensed(blocks, *blocks.solver.solve(blocks.rhs))


def drop_correction(blocks: Blocks) -> None:
    blocks.direction = blocks.uncorrected or blocks.direction


def estimate_multipliers(blocks: Blocks, terms: Terms) -> None:
    """Those that fit the dual conditions best in least squares, for a block with no others above or below."""
    form, linear = blocks.form, blocks.linear(terms)
    matrix = np.zeros((len(linear.c), len(form.kkt.rows)))
    matrix[:, : form.n], matrix[:, form.jacobian_start :] = 1.0, linear.jacobian
    rhs = _right_side(blocks, blocks.dual_residual(terms, None), np.zeros(linear.c.shape), None)
    solution, _ = (blocks.krylov or blocks.direct).first_solve(_masked(blocks, matrix), rhs, terms.mu)
    y = blocks.iterate.y + solution[:, form.n :]
    moderate = np.abs(y).max(axis=1, initial=0, keepdims=True) <= MAX_ESTIMATED
    blocks.iterate = blocks.iterate._replace(y=np.where(moderate, y, 0.0))
