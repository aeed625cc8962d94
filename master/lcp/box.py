"""The master's own small problem: A Δ + r ⊥ Δ within a box."""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import lcp_builder
from scenarist.workers.lcp.blocks import Blocks, Posed, State

RANK = 1e-11  # relative; smaller singular values count as zero


def box_step(A: Floats, r: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """None if no solution was found. Without bounds, a singular A gives the shortest least-squares step."""
    step = np.asarray(np.linalg.lstsq(A, -r, rcond=RANK)[0])
    unbounded = np.isinf(lower).all() and np.isinf(upper).all()
    size = float(np.abs(r + A @ np.clip(0, lower, upper)).max(initial=0))
    if unbounded or (
        (lower <= step).all() and (step <= upper).all() and np.abs(A @ step + r).max() <= 1e-9 * size
    ):
        return step
    # Δ = origin + sign × u with u ≥ 0 or free. A second bound gets a multiplier.
    n, sign = len(r), np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
    origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    both = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper))
    caps, builder = n + np.arange(len(both)), lcp_builder(n + len(both), 0)
    builder.add("M", np.arange(n)[:, None], np.arange(n), sign[:, None] * A * sign)
    builder.add("M", both, caps, 1.0)
    builder.add("M", caps, both, -1.0)
    builder.add("q", np.arange(n + len(both)), 0, np.append(sign * (r + A @ origin), (upper - lower)[both]))
    free = np.append(np.isinf(lower) & np.isinf(upper), np.zeros(len(both), bool))
    state = State.cold(1, len(free))
    found = Blocks(builder.data(0), free).solve(Posed(np.empty((0, 1)), np.empty(0)), state)
    return None if found.failed is not None else np.asarray(origin + sign * state.z[0, :n])
