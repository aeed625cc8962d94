"""A convex program with complementarity pairs, for a leader that is convex but not quadratic.

CVXPY writes each piece as a conic program, and Clarabel solves it. CVXPY is imported only when it is needed.
"""

import math
import time
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import casadi
import numpy as np

from scenarist.master.bilevel.complementarity_qp import ComplementarityQP, Sides, as_complementarity_qp
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import NonlinearModel, values_function
from scenarist.problems.nonlinear.smoothness import nonlinear_rows
from scenarist.workers.solvers.solution import Outcome, Solution

if TYPE_CHECKING:
    import cvxpy

CONIC_ACCURACY = 2e-8  # of a solve, relative to its value


@dataclass(frozen=True, kw_only=True)
class ComplementarityConic(ComplementarityQP):
    """A `ComplementarityQP` whose `program` holds only the linear constraints, while CVXPY holds it all."""

    problem: "cvxpy.Problem"
    variable: "cvxpy.Variable"
    is_fixed: "cvxpy.Parameter"  # 1 for each member that is fixed at its bound, and otherwise 0

    def solve(self, sides: Sides, deadline: float) -> Solution:
        """Solve the conic program in which these members are fixed, and undecided pairs are ignored."""
        import cvxpy as cp

        self.is_fixed.value = (sides[:, None] == np.arange(2)).ravel().astype(float)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                value = self.problem.solve(cp.CLARABEL, time_limit=max(deadline - time.monotonic(), 0.0))
        except cp.SolverError:
            return Solution.empty("failed", self.program)
        if self.problem.status != cp.OPTIMAL or not math.isfinite(value):
            outcomes: dict[str, Outcome] = {cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded"}
            return Solution.empty(outcomes.get(self.problem.status, "failed"), self.program)
        bound = value - CONIC_ACCURACY * max(1.0, abs(value))
        return Solution(
            "optimal", self.variable.value.copy(), np.zeros(self.program.m), value=value, bound=bound
        )

    def conflicts(self, sides: Sides, dual_ray: Floats) -> Ints:
        """Return no pairs, since a conic solve gives no certificate of infeasibility here."""
        return np.empty(0, int)

    def components(self) -> list[tuple[Ints, ComplementarityQP]]:
        """Return the whole problem as its only part."""
        return [(np.arange(self.program.n), self)]


def as_complementarity_conic(model: NonlinearModel) -> ComplementarityConic | None:
    """Return a model in CVXPY, or None unless its objective and nonlinear rows are shown to be convex."""
    w, xi = model.values.sx_in()
    objective, rows = (casadi.vec(casadi.SX(part)) for part in model.values.call([w, xi]))
    nonlinear = nonlinear_rows(rows, w)
    nonlinear_quantities = model.n + nonlinear
    if np.isfinite(model.lower[nonlinear_quantities]).any():
        return None
    if np.isin(nonlinear_quantities, model.pairs.quantities).any():
        return None
    from scenarist.problems.nonlinear.convexity import CvxpyTranslator

    translation = CvxpyTranslator(w, model.lower[: model.n])
    convex_objective = translation.translate_if_convex(objective)
    convex_rows = [
        translation.translate_if_convex(rows[i] - model.upper[model.n + i]) for i in nonlinear.tolist()
    ]

    linear_rows = casadi.SX(rows)
    for i in nonlinear.tolist():
        linear_rows[i] = 0
    upper = model.upper.copy()
    upper[nonlinear_quantities] = np.inf
    linear_values = values_function(w, xi, casadi.SX(0), linear_rows)
    linear_part = as_complementarity_qp(replace(model, values=linear_values, upper=upper))
    if linear_part is None or convex_objective is None or any(row is None for row in convex_rows):
        return None
    return _joined(linear_part, translation.variable, convex_objective, convex_rows)


def _joined(
    linear_part: ComplementarityQP,
    variable: "cvxpy.Variable",
    objective: "cvxpy.Expression",
    convex_rows: "list[cvxpy.Expression]",
) -> ComplementarityConic:
    """Return the problem with these linear constraints and pairs, this objective, and `convex_rows` ≤ 0."""
    import cvxpy as cp

    lower, upper = linear_part.quantity_bounds
    quantities = cp.hstack([variable, linear_part.program.matrix @ variable])
    is_equality = lower == upper
    bounded_below = np.flatnonzero(np.isfinite(lower) & ~is_equality)
    bounded_above = np.flatnonzero(np.isfinite(upper) & ~is_equality)
    members = linear_part.members.ravel()
    member_bounds = np.where(linear_part.signs.ravel() > 0, lower[members], upper[members])
    is_fixed = cp.Parameter(len(members))
    constraints = [
        quantities[np.flatnonzero(is_equality)] == lower[is_equality],
        quantities[bounded_below] >= lower[bounded_below],
        quantities[bounded_above] <= upper[bounded_above],
        cp.multiply(is_fixed, quantities[members] - member_bounds) == 0,
        *(row <= 0 for row in convex_rows),
    ]
    problem = cp.Problem(
        cp.Minimize(objective), [constraint for constraint in constraints if constraint.size]
    )
    return ComplementarityConic(
        linear_part.program,
        linear_part.members,
        linear_part.signs,
        problem=problem,
        variable=variable,
        is_fixed=is_fixed,
    )
