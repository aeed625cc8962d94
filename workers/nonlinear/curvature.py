"""Directions of negative curvature, and the second-order test, both from the inertia of KKT matrices.

The notation is that of `standard_form`. H is the Hessian block of the KKT matrix, and the reduced Hessian is
H on the null space of the constraints' Jacobian J. A direction u of negative curvature has Ju = 0 and u'Hu <
0.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import MIN_DIVISOR, Floats, Ints
from scenarist.workers.core.replies import Minimum
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.conditions import last_check
from scenarist.workers.nonlinear.direct import FIRST_SHIFT, MAX_SHIFT, DirectSolver
from scenarist.workers.nonlinear.iterate import Direction
from scenarist.workers.nonlinear.kkt_matrix import expected_schur_complement, factorise_on_active_set
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, SearchPath
from scenarist.workers.nonlinear.newton import directional_derivatives

NEGLIGIBLE_CURVATURE = 1e-7  # relative to its row of the Hessian
BISECTIONS = 6  # on the logarithm of the least shift that corrects the inertia
BISECTION_RANGE = 1e-6  # the lower end of that search, relative to the shift that the Newton step used
INVERSE_ITERATIONS = 12
FRACTION_TO_BOUNDARY = 0.9  # the share of a distance d that a step along the curve may use up


class CurvatureSummary(NamedTuple):
    """What a curvilinear search needs to know of a direction u. The direction stays with the blocks."""

    curvature: float  # u'Hu
    slope: MeritTerms  # the derivatives along u
    longest: Minimum  # the largest α at which v + α²Δv + αu is within the bounds


class InertiaReport(NamedTuple):
    """The result of the second-order test on a batch of blocks."""

    schur: Floats  # what scenarios add to the first stage's Hessian
    indefinite: int  # blocks whose reduced Hessian has a negative eigenvalue


def find_negative_curvature(blocks: Blocks, parameters: BarrierParameters) -> CurvatureSummary:
    """Set each block's u to a direction of negative curvature of its last Newton system, or else to zero."""
    newton = blocks.newton
    v = blocks.iterate.point.v
    if newton.solver is blocks.direct_solver and not blocks.direct_solver.shifts.any():
        u = np.zeros(v.shape)
    else:
        u = _lowest_eigenvector(blocks)
        # Make u as long as the Newton step or the variables that it moves, and point it downhill.
        length = np.maximum(np.abs(blocks.direction.v).max(axis=1), np.abs(v * u).max(axis=1)).clip(min=1)
        uphill = (u * newton.rhs[:, : blocks.form.n]).sum(axis=1) < 0
        u *= np.where(uphill, -length, length)[:, None]
    return _set_direction(blocks, parameters, u, blocks.total(_curvature_along(blocks, u)))


def follow_first_stage(blocks: Blocks, parameters: BarrierParameters, linked_u: Floats) -> CurvatureSummary:
    """Set each scenario's u to its response to the first stage's direction of negative curvature."""
    if linked_u.any():
        solution, _ = blocks.direct_solver.solve(np.zeros(blocks.newton.rhs.shape), linked_u)
        u = solution[:, : blocks.form.n].copy()
    else:
        u = np.zeros(blocks.iterate.point.v.shape)
    return _set_direction(blocks, parameters, u, blocks.total(_curvature_along(blocks, u)))


def set_zero_direction(blocks: Blocks, parameters: BarrierParameters) -> CurvatureSummary:
    """Set u to zero, for a first stage whose scenarios have directions that do not involve it."""
    return _set_direction(blocks, parameters, np.zeros(blocks.iterate.point.v.shape), curvature=0.0)


def _set_direction(
    blocks: Blocks, parameters: BarrierParameters, u: Floats, curvature: float
) -> CurvatureSummary:
    form = blocks.form
    step = blocks.direction
    du = u.take(form.bound_variables, 1) * form.bound_signs * blocks.iterate.has_barrier
    # The longest step is the least positive root of α²Δd + α du + room = 0, or else one.
    room = FRACTION_TO_BOUNDARY * blocks.iterate.point.d
    has_root = (step.d < 0) | ((du < 0) & (du**2 > 4 * room * step.d))
    inverse_root = (np.sqrt(np.maximum(du**2 - 4 * room * step.d, 0)) - du) / (2 * room)
    longest = 1 / np.where(has_root, inverse_root, 0).max(axis=1, initial=1)
    blocks.curvature_direction = Direction(u, du, step.y, step.z, longest, step.longest_dual)
    slope = directional_derivatives(blocks, parameters, blocks.curvature_direction, SearchPath.CURVE)
    return CurvatureSummary(curvature, slope, float(longest.min()))


def _curvature_along(blocks: Blocks, u: Floats) -> Floats:
    """Return each block's u'Hu. H has no shift, and no Schur complement, as scenarios report theirs."""
    form = blocks.form
    entries = form.hessian_entries
    rows, columns = form.kkt.rows[entries], form.kkt.columns[entries]
    multiplicity = np.where(rows == columns, 1, 2)  # only one triangle is stored
    terms = blocks.newton.matrix[:, entries] * u.take(rows, 1) * u.take(columns, 1) * multiplicity
    return terms.sum(axis=1) + (blocks.newton.solver.diagonal[:, : form.n] * u**2).sum(axis=1)


def _lowest_eigenvector(blocks: Blocks) -> Floats:
    """Return the eigenvector of each reduced Hessian's least eigenvalue, by shifted inverse iteration.

    Its largest entry is one. It is zero for a block with no negative eigenvalue.
    """
    form = blocks.form
    newton = blocks.newton
    solver = blocks.direct_solver
    if newton.solver is not solver:  # conjugate gradients leave no factorisation
        newton.matrix[:, : form.size] = newton.solver.diagonal
        solver.solve_new(newton.matrix, newton.rhs, mu=FIRST_SHIFT)
    indefinite = np.flatnonzero((solver.shifts > 0) & (solver.shifts < MAX_SHIFT))
    _factorise_with_least_shifts(solver, indefinite)

    u = np.zeros((len(solver.shifts), form.n))
    u[indefinite, form.linked :] = np.sin(1.0 + np.arange(form.n - form.linked) ** 2)  # with no symmetry
    rhs = np.zeros(newton.rhs.shape)
    for _ in range(INVERSE_ITERATIONS):
        rhs[:, : form.n] = blocks.free_part(u)
        solution, _ = solver.solve(rhs)
        u = solution[:, : form.n]
        u = u / np.abs(u).max(axis=1, keepdims=True).clip(min=MIN_DIVISOR)
    if form.layout.coupled:  # a first stage's curvature is not known without the scenarios'
        return u
    return u * (_curvature_along(blocks, u) < 0)[:, None]


def _factorise_with_least_shifts(solver: DirectSolver, which: Ints) -> None:
    """Factorise these blocks with about the least shifts that give the right inertia, found by bisection."""
    enough = solver.shifts.copy()
    too_small = enough * BISECTION_RANGE
    for _ in range(BISECTIONS):
        solver.shifts = np.sqrt(too_small * enough)
        solver.factorise(which)
        wrong = np.isin(np.arange(len(enough)), solver.wrong_inertia())
        too_small = np.where(wrong, solver.shifts, too_small)
        enough = np.where(wrong, enough, solver.shifts)
    solver.shifts = enough
    solver.factorise(which)


def check_inertia(
    blocks: Blocks, include_weak: bool, from_scenarios: InertiaReport | None = None
) -> InertiaReport:
    """Test the Lagrangian's Hessian on the null space of the equations and the last check's binding bounds.

    With `include_weak`, the bounds that are active with no multiplier count as binding too.
    """
    factorise_on_active_set(
        blocks,
        last_check(blocks).binding_bounds(include_weak),
        primal_shift=NEGLIGIBLE_CURVATURE,
        margin=NEGLIGIBLE_CURVATURE,
        schur=None if from_scenarios is None else from_scenarios.schur,
    )
    indefinite = int((blocks.direct_solver.ldl.negative_pivots > blocks.form.m).sum())
    if from_scenarios is None:
        return InertiaReport(expected_schur_complement(blocks), indefinite)
    return InertiaReport(np.zeros(from_scenarios.schur.shape), indefinite)
