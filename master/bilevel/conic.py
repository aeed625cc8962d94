"""Pieces for a leader that is convex but not quadratic. Each is a conic program, which Clarabel solves."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from scenarist.master.bilevel.pieces import PairedProgram, Sides
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import NonlinearModel, values_function
from scenarist.problems.nonlinear.shape import nonlinear_rows
from scenarist.workers.solvers.solution import Outcome, Solution

ACCURACY = 2e-8  # of a conic solve, relative to its value


@dataclass(frozen=True)
class ConicPieces(PairedProgram):
    """`program` holds the linear constraints alone."""

    posed: Any
    variable: Any
    held: Any  # 1 for each member that is held at its bound

    @classmethod
    def of(cls, model: NonlinearModel) -> "tuple[PairedProgram, float] | None":
        """None unless the objective and all the rows that are not affine are shown to be convex."""
        w, xi = model.values.sx_in()
        f, rows = (casadi.vec(casadi.SX(own)) for own in model.values.call([w, xi]))
        bent = nonlinear_rows(rows, w)
        if np.isfinite(model.lower[model.n + bent]).any() or np.isin(model.n + bent, model.pairs[0]).any():
            return None
        import cvxpy as cp

        from scenarist.problems.nonlinear.convexity import Translation

        translation, upper = Translation(w, model.lower[: model.n]), model.upper.copy()
        convex = [
            translation.convex(own) for own in (f, *(rows[i] - upper[model.n + i] for i in bent.tolist()))
        ]
        flat, upper[model.n + bent] = casadi.SX(rows), np.inf
        for i in bent.tolist():
            flat[i] = 0
        linear = PairedProgram.of(
            replace(model, values=values_function(w, xi, casadi.SX(0), flat), upper=upper)
        )
        if linear is None or any(own is None for own in convex):
            return None
        paired, v = linear[0], translation.variable
        (lower, upper), quantities = paired._bounds, cp.hstack([v, paired.program.matrix @ v])
        equal, members = lower == upper, paired.members.ravel()
        above, below = (np.flatnonzero(np.isfinite(ends) & ~equal) for ends in (lower, upper))
        held, ends = (
            cp.Parameter(len(members)),
            np.where(paired.signs.ravel() > 0, lower[members], upper[members]),
        )
        constraints = [
            quantities[np.flatnonzero(equal)] == lower[equal],
            quantities[above] >= lower[above],
            quantities[below] <= upper[below],
            cp.multiply(held, quantities[members] - ends) == 0,
            *(own <= 0 for own in convex[1:]),
        ]
        posed = cp.Problem(cp.Minimize(convex[0]), [own for own in constraints if own.size])
        return cls(paired.program, paired.members, paired.signs, posed, v, held), 1.0

    def solve(self, sides: Sides, deadline: float) -> Solution:
        import cvxpy as cp

        self.held.value = 1.0 * (sides[:, None] == np.arange(2)).ravel()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                value = self.posed.solve(cp.CLARABEL, time_limit=max(deadline - time.monotonic(), 0.0))
        except cp.SolverError:
            return Solution.empty("failed", self.program)
        if self.posed.status != cp.OPTIMAL or not math.isfinite(value):
            outcomes: dict[str, Outcome] = {cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded"}
            return Solution.empty(outcomes.get(self.posed.status, "failed"), self.program)
        bound = value - ACCURACY * max(1.0, abs(value))
        return Solution("optimal", self.variable.value.copy(), np.zeros(self.program.m), 0, value, bound)

    def conflicts(self, sides: Sides, ray: Floats) -> Ints:
        return np.empty(0, int)

    def components(self) -> list[tuple[Ints, PairedProgram]]:
        return [(np.arange(self.program.n), self)]
