"""What a general solver returns, and the duality bound that checks it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances

Outcome = Literal["optimal", "infeasible", "unbounded", "time_limit", "failed"]


@dataclass(frozen=True)
class Solution:
    """`z` holds row multipliers, positive at a lower bound: Hx + cost − matrix'z are the reduced costs."""

    outcome: Outcome
    x: Floats
    z: Floats
    work: int = 0  # pivots or interior-point iterations
    value: float = math.inf  # the objective at x, once x is known to be feasible
    bound: float = -math.inf  # a proven lower bound

    @classmethod
    def empty(cls, outcome: Outcome, program: Program) -> "Solution":
        return cls(outcome, np.zeros(program.n), np.zeros(program.m))


def dual_bound(program: Program, x: Floats, z: Floats) -> float:
    """The dual objective (Dorn, 1960): a lower bound for any x and z, −∞ if they are not dual feasible."""
    side = np.where(z > 0, program.row_lower, program.row_upper)
    idle = np.isinf(side) | ((np.abs(z) <= tolerances.SOLVER) & (np.abs(side) > tolerances.FAR_BOUND))
    z, side = np.where(idle, 0.0, z), np.where(idle, 0.0, side)
    curvature = program.hessian @ x
    reduced = program.cost + curvature - z @ program.matrix
    size = np.abs(program.cost) + abs(program.hessian) @ np.abs(x) + np.abs(z) @ abs(program.matrix)
    limit = np.where(reduced > 0, program.lower, program.upper)
    allowed = tolerances.DUAL * np.minimum(tolerances.DUAL_FLOOR + size, tolerances.DUAL_CAP)
    negligible = np.abs(reduced) <= allowed + tolerances.ROUNDING * size
    limit = np.where(negligible & (np.abs(limit - x) > tolerances.FAR_BOUND * (1 + np.abs(x))), x, limit)
    bound = float(z @ side + reduced @ limit - 0.5 * x @ curvature) + program.constant
    # At a huge x, reduced costs that count as zero and plain rounding both matter.
    bound -= float(
        (np.abs(reduced) * negligible + 1e-15 * size) @ (np.abs(x) * (np.abs(x) > 10 * tolerances.FAR_BOUND))
    )
    return -math.inf if math.isnan(bound) else bound
