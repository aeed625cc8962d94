"""The master's own small problem, an LCP in a box: AΔ + r ⊥ Δ, with lower ≤ Δ ≤ upper.

Each row is zero where Δ is between its bounds, non-negative at a lower bound, and non-positive at an upper.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import lcp_builder
from scenarist.workers.lcp.batch_solver import BatchState, LcpBatch, LcpBatchSolver

RANK_TOL = 1e-11  # relative; smaller singular values count as zero
EQUATION_TOL = 1e-9  # relative; the residual up to which a least-squares step solves AΔ + r = 0


def solve_box_lcp(A: Floats, r: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Return Δ, or None if none is found. Without bounds, a singular A gives the shortest least-squares Δ."""
    step = np.asarray(np.linalg.lstsq(A, -r, rcond=RANK_TOL)[0])
    if np.isinf(lower).all() and np.isinf(upper).all():
        return step
    size = float(np.abs(r + A @ np.clip(0, lower, upper)).max(initial=0))
    in_box = (lower <= step).all() and (step <= upper).all()
    if in_box and np.abs(A @ step + r).max() <= EQUATION_TOL * size:
        return step
    return _solve_as_mixed_lcp(A, r, lower, upper)


def _solve_as_mixed_lcp(A: Floats, r: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Return Δ from the LCP in u, where Δ = origin + sign × u and u is non-negative or free.

    An entry with two bounds is measured from the lower one, and its upper bound gets a multiplier.
    """
    n = len(r)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    sign = np.where(has_upper & ~has_lower, -1.0, 1.0)
    origin = np.select([has_lower, has_upper], [lower, upper], 0.0)
    two_sided = np.flatnonzero(has_lower & has_upper)
    size = n + len(two_sided)
    multipliers = np.arange(n, size)

    builder = lcp_builder(size, 0)
    builder.add("M", np.arange(n)[:, None], np.arange(n), sign[:, None] * A * sign)
    builder.add("M", two_sided, multipliers, 1.0)
    builder.add("M", multipliers, two_sided, -1.0)
    builder.add("q", np.arange(size), 0, np.append(sign * (r + A @ origin), (upper - lower)[two_sided]))
    free = np.append(~has_lower & ~has_upper, np.zeros(len(two_sided), bool))

    state = BatchState.cold(1, size)
    one_scenario = LcpBatch(values=np.empty((0, 1)), f=np.empty(0))  # with nothing random, and no first stage
    if LcpBatchSolver(builder.data(0), free).solve(one_scenario, state).failed is not None:
        return None
    return np.asarray(origin + sign * state.z[0, :n])
