"""An interior-point method for masters with many groups of cuts (Mehrotra, 1992).

    min  gradient'u + ½u'Hu + Σ_g θ_g   subject to   θ_g ≥ 0,  θ_g ≥ slope_r'u − shortfall_r for g's cuts r,
                                                     rows u + room ≥ 0, with equality where marked.

Each θ appears in its own group's cuts only, so eliminating them leaves a dense system in u alone. A
general solver pays far more for the same thousands of dense rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse
from scipy.linalg import blas, lapack

from scenarist.problems.core.arrays import Flags, Floats, Ints

LARGEST_FOR_PIQP = 80  # variables plus cuts
MAX_ITERATIONS, PATIENCE = 80, 8
TO_BOUNDARY = 0.995
FEASIBLE = 2e-10
REGULARISATION = 1e-11
Accuracy = Callable[[float, float], bool]


@dataclass(frozen=True)
class Bundle:
    gradient: Floats
    hessian: Floats
    slopes: Floats
    shortfalls: Floats
    owners: Ints  # increasing, with none missing
    rows: Floats
    room: Floats
    equal: Flags


@dataclass(frozen=True)
class BundlePoint:
    u: Floats
    cut_weights: Floats  # each group's sum to at most one
    row_weights: Floats


def solve_bundle(bundle: Bundle, reach: float, accurate: Accuracy) -> BundlePoint | None:
    """Stop at a feasible u once `accurate(objective, gap)`. `reach` is the likely size of u."""
    small = (
        len(bundle.gradient) + len(bundle.owners) <= LARGEST_FOR_PIQP
        and len(bundle.room) <= 4 * LARGEST_FOR_PIQP
    )
    with np.errstate(all="ignore"):  # a breakdown shows as None
        return (_by_piqp(bundle) if small else None) or _in_null_space(bundle, reach, accurate)


def _by_piqp(bundle: Bundle) -> BundlePoint | None:
    """On a small bundle, a compiled dense solver ends before NumPy would have made a few steps."""
    n, cuts, equal = len(bundle.gradient), len(bundle.owners), bundle.equal
    groups = int(bundle.owners[-1]) + 1 if cuts else 0
    hessian, matrix = np.zeros((n + groups, n + groups)), np.zeros((cuts + len(bundle.room), n + groups))
    hessian[:n, :n], matrix[:cuts, :n], matrix[cuts:, :n] = bundle.hessian, -bundle.slopes, bundle.rows
    matrix[np.arange(cuts), n + bundle.owners] = 1
    equal, lower = np.append(np.zeros(cuts, bool), equal), -np.append(bundle.shortfalls, bundle.room)
    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs, settings.max_iter = 0.1 * FEASIBLE, 1e-12, 50
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-11
    cost, least = (
        np.append(bundle.gradient, np.ones(groups)),
        np.append(np.full(n, -np.inf), np.zeros(groups)),
    )
    solver.setup(hessian, cost, matrix[equal], lower[equal], matrix[~equal], lower[~equal], None, least, None)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    weights = np.empty(len(equal))
    weights[equal], weights[~equal] = -solver.result.y, solver.result.z_l.clip(0)
    total = np.maximum(np.bincount(bundle.owners, weights[:cuts], groups), 1)
    return BundlePoint(np.array(solver.result.x[:n]), weights[:cuts] / total[bundle.owners], weights[cuts:])


def _in_null_space(bundle: Bundle, reach: float, accurate: Accuracy) -> BundlePoint | None:
    """Substitute the equalities away. As penalties they would swamp the normal equations."""
    equal = bundle.equal
    if not equal.any():
        return _by_elimination(bundle, reach, accurate)
    left, values, right = np.linalg.svd(bundle.rows[equal])
    rank = int((values > 1e-10 * values[0]).sum())
    inverse, basis = (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[rank:].T
    shift = -inverse @ bundle.room[equal]
    rows = bundle.rows @ basis
    kept = np.flatnonzero(~equal & (np.abs(rows).sum(axis=1) > 1e-10 * np.abs(bundle.rows).sum(axis=1)))
    if len(kept) == 0:
        return None
    reduced = Bundle(
        (bundle.gradient + bundle.hessian @ shift) @ basis,
        basis.T @ bundle.hessian @ basis,
        bundle.slopes @ basis,
        bundle.shortfalls - bundle.slopes @ shift,
        bundle.owners,
        rows[kept],
        (bundle.room + bundle.rows @ shift)[kept],
        equal[kept],
    )
    if (point := _by_elimination(reduced, reach, accurate)) is None:
        return None
    u, weights = shift + basis @ point.u, np.zeros(len(equal))
    weights[kept] = point.row_weights
    residual = (
        bundle.gradient + bundle.hessian @ u + point.cut_weights @ bundle.slopes - weights @ bundle.rows
    )
    weights[equal] = residual @ inverse
    return BundlePoint(u, point.cut_weights, weights)


def _by_elimination(bundle: Bundle, reach: float, accurate: Accuracy) -> BundlePoint | None:
    cuts, owners, matrix = len(bundle.owners), bundle.owners, np.vstack([-bundle.slopes, bundle.rows])
    groups, height = int(owners[-1]) + 1 if cuts else 0, len(matrix)
    # Slacks and weights run over the cuts, then the rows, then θ ≥ 0.
    in_cuts, in_rows, in_theta = slice(cuts), slice(cuts, height), slice(height, None)
    offset = np.concatenate([bundle.shortfalls, bundle.room, np.zeros(groups)])
    starts = np.searchsorted(owners, np.arange(groups + 1))
    members = sparse.csr_array((np.ones(cuts), np.arange(cuts), starts), (groups, height))

    def apply(u: Floats, theta: Floats) -> Floats:
        image = np.concatenate([matrix @ u, theta])
        image[in_cuts] += theta[owners]
        return image

    def by_group(v: Floats) -> Floats:
        return np.asarray(np.bincount(owners, v[in_cuts], groups) + v[in_theta])

    # Start at u = 0 with slacks that a step of the likely size would not use up.
    u, spread = np.zeros(matrix.shape[1]), reach * np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) + 1e-12
    theta = np.full(groups, 0.5 * spread[in_cuts].mean() if cuts else 0.0)
    slack = apply(u, theta) + offset
    slack[in_rows] = np.maximum(slack[in_rows], 0.3 * spread[in_rows])
    primal, weight = apply(u, theta) + offset - slack, 1 / slack
    share = 1 / by_group(weight)
    weight[in_cuts] *= share[owners]
    weight[in_theta] *= share
    pull = np.abs(bundle.gradient - weight[in_cuts] @ matrix[in_cuts]).mean()
    weight[in_rows] *= max(share.mean() if cuts else 0.0, pull * reach, 1e-12)
    linear, scaled = not bundle.hessian.any(), np.empty_like(matrix)
    best, min_error, patience = None, np.inf, PATIENCE

    for _ in range(MAX_ITERATIONS):
        curvature, gap = bundle.hessian @ u, float(slack @ weight)
        dual_u, dual_theta = bundle.gradient + curvature - weight[:height] @ matrix, 1 - by_group(weight)
        if np.abs(primal[in_rows]).max() <= FEASIBLE:
            objective = float(u @ (bundle.gradient + 0.5 * curvature) + theta.sum())
            error = gap + reach * float(np.abs(dual_u).sum())
            point = BundlePoint(u, weight[in_cuts] / (1 - dual_theta[owners]), weight[in_rows])
            if accurate(objective, error):
                return point
            patience = PATIENCE if error < 0.9 * min_error else patience - 1
            if error < min_error:  # should rounding end the progress, a near miss will do
                best, min_error = point if accurate(objective, 0.1 * error) else None, error
            if patience == 0:
                break

        stiffness = 1 / (slack / weight + REGULARISATION * reach)
        pivots, members.data = by_group(stiffness), stiffness[in_cuts]
        coupling = members @ matrix
        normal = blas.dsyrk(1.0, np.multiply(matrix, np.sqrt(stiffness[:height])[:, None], out=scaled).T)
        largest = normal.diagonal().copy()
        if groups:
            normal -= blas.dsyrk(1.0, (coupling / np.sqrt(pivots)[:, None]).T)
        for lift in (0, 1e-15, 1e-12, 1e-9):
            factor, failed = lapack.dpotrf(normal + bundle.hessian + np.diag(lift * largest))
            if not failed:
                break

        target = -slack * weight
        for corrector in (False, True):
            # Δweight = push − stiffness × (matrix Δu + Δθ).
            push = stiffness * (target / weight - primal)
            right = (by_group(push) - dual_theta) / pivots
            du = lapack.dpotrs(factor, push[:height] @ matrix - dual_u - right @ coupling)[0]
            dtheta = right - coupling @ du / pivots
            image = apply(du, dtheta)
            dweight = push - stiffness * image
            dslack = (target - slack * dweight) / weight
            forward, backward = (
                1 / max(-(d / v).min() / TO_BOUNDARY, 1) for d, v in ((dslack, slack), (dweight, weight))
            )
            forward, backward = (forward, backward) if linear else (min(forward, backward),) * 2
            if not corrector:
                centring = (float((slack + forward * dslack) @ (weight + backward * dweight)) / gap) ** 2
                target += (
                    min(max(centring, 1e-4), 1) * gap / len(slack) - forward * backward * dslack * dweight
                )
        if failed or not np.isfinite(forward + backward + du.sum()):
            break
        u, theta, slack = u + forward * du, theta + forward * dtheta, slack + forward * dslack
        primal, weight = primal + forward * (image - dslack), weight + backward * dweight
    return best
