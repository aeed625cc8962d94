"""Solves a bundle problem: a small one by PIQP, and any other by `BundleInteriorPoint`."""

import numpy as np
import piqp

from scenarist.master.twostage.lshaped.bundle import (
    FEASIBILITY_TOLERANCE,
    AccuracyTest,
    Bundle,
    BundleSolution,
)
from scenarist.master.twostage.lshaped.bundle_interior_point import BundleInteriorPoint

# Up to this size, a compiled dense solver ends before NumPy would have made a few steps.
MAX_PIQP_SIZE = 80  # variables plus cuts
MAX_PIQP_ROWS = 320
PIQP_SETTINGS = {
    "eps_abs": 0.1 * FEASIBILITY_TOLERANCE,
    "eps_rel": 1e-11,
    "eps_duality_gap_abs": 1e-12,
    "eps_duality_gap_rel": 1e-11,
    "max_iter": 50,
}
RANK_TOLERANCE = 1e-10  # relative; a smaller singular value, or part of a row in the null space, is zero


def solve_bundle(bundle: Bundle, likely_step: float, is_accurate: AccuracyTest) -> BundleSolution | None:
    """Return a feasible step that `is_accurate`, or None if the solvers break down.

    `likely_step` is the likely size of the step's entries.
    """
    size = len(bundle.gradient) + len(bundle.group_of)
    with np.errstate(all="ignore"):
        if size <= MAX_PIQP_SIZE and len(bundle.rows) <= MAX_PIQP_ROWS:
            solution = _by_piqp(bundle)
            if solution is not None:
                return solution
        return _by_interior_point(bundle, likely_step, is_accurate)


def _by_piqp(bundle: Bundle) -> BundleSolution | None:
    """Solve the problem as a dense QP in (u, θ), whose constraints are the cuts and then the rows."""
    n = len(bundle.gradient)
    cuts = len(bundle.group_of)
    groups = bundle.groups
    hessian = np.zeros((n + groups, n + groups))
    hessian[:n, :n] = bundle.hessian
    cost = np.append(bundle.gradient, np.ones(groups))
    lower = np.append(np.full(n, -np.inf), np.zeros(groups))
    matrix = np.zeros((cuts + len(bundle.rows), n + groups))
    matrix[:cuts, :n] = -bundle.slopes
    matrix[np.arange(cuts), n + bundle.group_of] = 1
    matrix[cuts:, :n] = bundle.rows
    row_lower = -np.append(bundle.errors, bundle.row_slacks)
    equal = np.append(np.zeros(cuts, bool), bundle.is_equality)

    solver = piqp.DenseSolver()
    for name, value in PIQP_SETTINGS.items():
        setattr(solver.settings, name, value)
    solver.setup(
        P=hessian,
        c=cost,
        A=matrix[equal],
        b=row_lower[equal],
        G=matrix[~equal],
        h_l=row_lower[~equal],
        x_l=lower,
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None

    multipliers = np.empty(len(equal))
    multipliers[equal] = -solver.result.y
    multipliers[~equal] = solver.result.z_l.clip(0)
    group_sums = np.maximum(np.bincount(bundle.group_of, multipliers[:cuts], groups), 1)
    return BundleSolution(
        u=np.array(solver.result.x[:n]),
        cut_multipliers=multipliers[:cuts] / group_sums[bundle.group_of],
        row_multipliers=multipliers[cuts:],
    )


def _by_interior_point(
    bundle: Bundle, likely_step: float, is_accurate: AccuracyTest
) -> BundleSolution | None:
    """Solve the problem in the null space of its equalities, which would swamp the normal equations."""
    equal = bundle.is_equality
    if not equal.any():
        return BundleInteriorPoint(bundle, likely_step).solve(is_accurate)

    # The steps that satisfy the equalities are u = particular + null_space v.
    left, singular_values, right = np.linalg.svd(bundle.rows[equal])
    rank = int((singular_values > RANK_TOLERANCE * singular_values[0]).sum())
    pseudoinverse = (right[:rank].T / singular_values[:rank]) @ left[:, :rank].T
    null_space = right[rank:].T
    particular = -pseudoinverse @ bundle.row_slacks[equal]
    rows = bundle.rows @ null_space
    depends_on_v = np.abs(rows).sum(axis=1) > RANK_TOLERANCE * np.abs(bundle.rows).sum(axis=1)
    kept = np.flatnonzero(~equal & depends_on_v)
    if len(kept) == 0:
        return None
    reduced = Bundle(
        gradient=(bundle.gradient + bundle.hessian @ particular) @ null_space,
        hessian=null_space.T @ bundle.hessian @ null_space,
        slopes=bundle.slopes @ null_space,
        errors=bundle.errors - bundle.slopes @ particular,
        group_of=bundle.group_of,
        rows=rows[kept],
        row_slacks=(bundle.row_slacks + bundle.rows @ particular)[kept],
        is_equality=equal[kept],
    )
    solution = BundleInteriorPoint(reduced, likely_step).solve(is_accurate)
    if solution is None:
        return None

    # The multipliers of the equalities cancel what is left of the Lagrangian's gradient.
    u = particular + null_space @ solution.u
    row_multipliers = np.zeros(len(equal))
    row_multipliers[kept] = solution.row_multipliers
    gradient = bundle.gradient + bundle.hessian @ u + solution.cut_multipliers @ bundle.slopes
    row_multipliers[equal] = (gradient - row_multipliers @ bundle.rows) @ pseudoinverse
    return BundleSolution(u, solution.cut_multipliers, row_multipliers)
