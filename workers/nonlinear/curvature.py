"""Directions of negative curvature, and the second-order test, both from the inertia of KKT matrices."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.linalg.products import scatter
from scenarist.workers.nonlinear.blocks import Blocks, Direction
from scenarist.workers.nonlinear.direct import FIRST_SHIFT, MAX_SHIFT
from scenarist.workers.nonlinear.newton import PROXIMAL_DUAL, assemble, slopes
from scenarist.workers.nonlinear.replies import Minimum, Path, Terms, Trial

FLAT = 1e-7  # curvature this small, relative to its row of the Hessian, counts as none
BISECTIONS, INVERSE_ITERATIONS = 6, 12
REACH = 0.9


class Bend(NamedTuple):
    curvature: float  # u'Hu
    slope: Trial
    min_limit: Minimum


class Inertia(NamedTuple):
    schur: Floats
    indefinite: int  # blocks whose reduced Hessian has a negative eigenvalue


def bend(blocks: Blocks, terms: Terms, own: bool, link: Floats | None = None) -> Bend:
    """Finds a direction u with Ju = 0: each block's `own`, or the one that follows the first stage's."""
    form, (point, _, _, live, _), step = blocks.form, blocks.iterate, blocks.direction
    if own and (blocks.solver is not blocks.direct or blocks.direct.shifts.any()):
        u = _lowest_eigenvector(blocks)
        size = np.maximum(np.abs(step.v).max(axis=1), np.abs(point.v * u).max(axis=1)).clip(min=1)
        u *= (size * np.where((u * blocks.rhs[:, : form.n]).sum(axis=1) < 0, -1, 1))[:, None]
    elif link is not None and link.any():
        u = blocks.direct.solve(np.zeros(blocks.rhs.shape), link)[0][:, : form.n].copy()
    else:
        u = np.zeros(point.v.shape)
    du = u.take(form.side_of, 1) * form.sign * live
    # The first α at which α²Δd + α du has used up its share of d.
    room = REACH * point.d
    root = np.sqrt(np.maximum(du**2 - 4 * room * step.d, 0))
    crosses = (step.d < 0) | ((du < 0) & (du**2 > 4 * room * step.d))
    limit = 1 / np.where(crosses, (root - du) / (2 * room), 0).max(axis=1, initial=1)
    blocks.bend = Direction(u, du, step.y, step.z, limit, step.dual_limit)
    curvature = blocks.total(_curvature(blocks, u)) if own or link is not None else 0.0
    return Bend(curvature, slopes(blocks, terms, blocks.bend, Path.CURVE), float(limit.min()))


def _curvature(blocks: Blocks, u: Floats) -> Floats:
    """u'Hu, without the shifts, or the Schur complement that the blocks below account for."""
    form, matrix = blocks.form, blocks.matrix
    span = form.own_hessian
    rows, columns = form.kkt.rows[span], form.kkt.columns[span]
    off = matrix[:, span] * u.take(rows, 1) * u.take(columns, 1) * (2 - (rows == columns))
    return off.sum(axis=1) + (blocks.solver.diagonal[:, : form.n] * u**2).sum(axis=1)


def _lowest_eigenvector(blocks: Blocks) -> Floats:
    """Inverse iteration, with the least shift that bisection on the inertia finds. The largest entry is one,
    or all are zero for a block whose reduced Hessian has no negative eigenvalue."""
    form, direct = blocks.form, blocks.direct
    if blocks.solver is not direct:
        blocks.matrix[:, : form.size] = blocks.solver.diagonal
        direct.first_solve(blocks.matrix, blocks.rhs, FIRST_SHIFT)
    which = np.flatnonzero((direct.shifts > 0) & (direct.shifts < MAX_SHIFT))
    high = direct.shifts.copy()
    low = high * 1e-6
    for _ in range(BISECTIONS):
        direct.shifts = np.sqrt(low * high)
        direct.factorise(which)
        wrong = np.isin(np.arange(len(high)), direct.wrong_inertia())
        low, high = np.where(wrong, direct.shifts, low), np.where(wrong, high, direct.shifts)
    direct.shifts = high
    direct.factorise(which)
    u, rhs = np.zeros((len(high), form.n)), np.zeros(blocks.rhs.shape)
    u[which, form.linked :] = np.sin(1.0 + np.arange(form.n - form.linked) ** 2)
    for _ in range(INVERSE_ITERATIONS):
        rhs[:, : form.n] = blocks.free_part(u)
        u = direct.solve(rhs)[0][:, : form.n]
        u = u / np.abs(u).max(axis=1, keepdims=True).clip(min=1e-300)
    return u if form.layout.coupled else u * (_curvature(blocks, u) < 0)[:, None]


def inertia(blocks: Blocks, binding: Flags, below: Inertia | None) -> Inertia:
    """Of the Lagrangian's Hessian, on the null space of the equations and the `binding` sides."""
    form, kept, terms = blocks.form, blocks.iterate, Terms(0.0)
    blocks.iterate = kept._replace(z=np.zeros(kept.z.shape), held=binding)
    matrix = assemble(blocks, terms, FLAT, PROXIMAL_DUAL, below and below.schur)
    blocks.iterate = kept
    span, margin = form.own_hessian, np.zeros((len(matrix), form.size))
    for ends in form.kkt:
        scatter(margin, ends[span], FLAT * np.abs(matrix[:, span]))
    matrix[:, : form.size] += margin
    blocks.direct.load(matrix)
    blocks.direct.factorise()
    ldl = blocks.direct.ldl
    schur = np.zeros(below.schur.shape) if below else np.tensordot(blocks.weights, ldl.schur, 1)
    return Inertia(schur, int((ldl.negatives > form.m).sum()))
