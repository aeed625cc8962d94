"""What a general solver returns, and the primal and dual bounds that check it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances

Outcome = Literal["optimal", "infeasible", "unbounded", "time_limit", "failed"]

RELATIVE_ROUNDING = 1e-15  # of a reduced cost, relative to the size of its terms
HUGE_VALUE = 10 * tolerances.FAR_BOUND  # errors in the reduced costs of larger variables come off the bound


@dataclass(frozen=True)
class Solution:
    """A solver's answer to a `Program`.

    The row multipliers z are positive at a lower bound, so the reduced costs are Hx + cost − matrix'z.
    """

    outcome: Outcome
    x: Floats
    z: Floats
    work: int = 0  # pivots or interior-point iterations
    value: float = math.inf  # the objective at x, once x is known to be feasible
    bound: float = -math.inf  # a proven lower bound

    @classmethod
    def empty(cls, outcome: Outcome, program: Program) -> "Solution":
        """Return an answer with this outcome that proves nothing, and whose x and z are zero."""
        return cls(outcome, np.zeros(program.n), np.zeros(program.m))

    @property
    def duality_gap(self) -> float:
        """The distance from the lower bound to the value, which is infinite unless both are known."""
        return self.value - self.bound


def primal_bound(program: Program, x: Floats, z: Floats) -> float:
    """Return the objective at x, plus the rows' violations priced at z; +∞ unless x counts as feasible."""
    if program.violation(x) <= tolerances.PRIMAL:
        activity = program.matrix @ x
        violations = np.abs(activity - np.clip(activity, program.row_lower, program.row_upper))
        return program.objective(x) + float(np.abs(z) @ violations)
    return math.inf


def dual_bound(program: Program, x: Floats, z: Floats) -> float:
    """Return the dual objective (Dorn, 1960), a lower bound for any x and z; −∞ if they are dual infeasible.

    It is z'b + r'l − ½x'Hx + constant, where r are the reduced costs, and b and l are the bounds on the rows
    and on the variables that the signs of z and r select.
    """
    row_bound = np.where(z > 0, program.row_lower, program.row_upper)
    tiny_at_far_bound = (np.abs(z) <= tolerances.SOLVER) & (np.abs(row_bound) > tolerances.FAR_BOUND)
    ignored = np.isinf(row_bound) | tiny_at_far_bound
    z = np.where(ignored, 0.0, z)
    row_bound = np.where(ignored, 0.0, row_bound)

    Hx = program.hessian @ x
    reduced_costs = program.cost + Hx - z @ program.matrix
    term_sizes = np.abs(program.cost) + abs(program.hessian) @ np.abs(x) + np.abs(z) @ abs(program.matrix)
    allowed = tolerances.DUAL * np.minimum(tolerances.DUAL_FLOOR + term_sizes, tolerances.DUAL_CAP)
    negligible = np.abs(reduced_costs) <= allowed + tolerances.ROUNDING * term_sizes

    # A negligible reduced cost is charged at x itself, if its bound is far away or infinite.
    variable_bound = np.where(reduced_costs > 0, program.lower, program.upper)
    is_far = np.abs(variable_bound - x) > tolerances.FAR_BOUND * (1 + np.abs(x))
    variable_bound = np.where(negligible & is_far, x, variable_bound)
    bound = float(z @ row_bound + reduced_costs @ variable_bound - 0.5 * x @ Hx) + program.constant

    # At a huge x, reduced costs that count as zero and plain rounding both matter.
    cost_errors = np.abs(reduced_costs) * negligible + RELATIVE_ROUNDING * term_sizes
    huge_values = np.abs(x) * (np.abs(x) > HUGE_VALUE)
    bound -= float(cost_errors @ huge_values)
    return -math.inf if math.isnan(bound) else bound
