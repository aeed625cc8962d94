"""The master problem around a centre, in dense form, for first stages of moderate size.

Each group's highest cut at the centre joins the gradient, and only recently useful cuts are set against
it. A group with no such rival costs the solver nothing, so the effective grouping adapts as x settles.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.master.twostage.lshaped.bundle_solver import Bundle, BundlePoint, solve_bundle
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import dual_bound

LARGEST_FIRST_STAGE, MAX_ROWS = 500, 4000
ROUGH = 0.05  # a trial point need only come this close to the model's least value, relative to the decrease
USEFUL = 0.1  # the weight in a solution that keeps a cut on offer


def fits(first: Program) -> bool:
    return first.n <= LARGEST_FIRST_STAGE and first.m <= MAX_ROWS


class DenseMaster:
    def __init__(self, first: Program, cuts: Cuts, feasible: FeasibleSet) -> None:
        self._cuts, self._feasible = cuts, feasible
        self._first = self._known = replace(
            first, matrix=first.matrix.toarray(), hessian=first.hessian.toarray()
        )

    def minimise(self, centre: Floats, radius: float, tolerance: float) -> tuple[Floats, float] | None:
        """A near-minimiser within the box and a bound that holds without it; None if the solver fails."""
        cuts, known = self._cuts, self._constraints()
        best, shortfalls = cuts.highest(centre)
        cuts.mark_useful(best)
        slope, intercept = cuts.slopes[best].sum(axis=0), float(cuts.intercepts[best].sum())
        uncut, signs, index = self._bundle(centre, radius, slope, known.hessian)
        while True:
            offered = cuts.recent
            offered[best] = False
            rivals = np.flatnonzero(offered)
            rivals = rivals[np.argsort(cuts.owners[rivals], kind="stable")]
            owners = cuts.owners[rivals]
            differences = cuts.slopes[rivals] - cuts.slopes[best[owners]]
            numbered = np.cumsum(np.diff(owners, prepend=-1) > 0) - 1
            bundle = replace(uncut, slopes=differences, shortfalls=shortfalls[rivals], owners=numbered)
            point = solve_bundle(
                bundle, radius, lambda value, gap: gap <= max(-ROUGH * value, 0.02 * tolerance)
            )
            if (x := self._feasible_point(centre, point)) is None or point is None:
                return None
            levels, shares = cuts.values_at(x)
            seen = levels[best]
            np.maximum.at(seen, owners, levels[rivals])
            cuts.mark_useful(levels == shares[cuts.owners])
            cuts.mark_useful(rivals[point.cut_weights > USEFUL])
            decrease = known.objective(centre) + intercept + slope @ centre - known.objective(x) - seen.sum()
            if (shares - seen).sum() <= max(0.3 * decrease, 0.02 * tolerance):
                break
        # Any convex combination of each group's cuts is a cut, whatever the solver's accuracy.
        lift = float(point.cut_weights @ (cuts.intercepts[rivals] - cuts.intercepts[best[owners]]))
        cost, constant = (
            known.cost + slope + point.cut_weights @ differences,
            known.constant + intercept + lift,
        )
        z = np.bincount(index, signs * point.row_weights, known.m + known.n)[: known.m].astype(float)
        aggregated = replace(known, cost=cost, constant=constant)
        bound = dual_bound(aggregated, x, z)
        if bound == -np.inf and not known.hessian.any():
            # The multipliers are rough, so find exact ones for this one cut.
            found = HighsModel(replace(aggregated, hessian=sparse.csc_array((known.n, known.n)))).solve()
            bound, z = (
                dual_bound(aggregated, found.x, found.z) if found.outcome == "optimal" else bound,
                found.z,
            )
        return x, bound - self._feasible.doubt(z[self._first.m :], x)

    def newton(
        self, centre: Floats, radius: float, slope: Floats, curvature: Floats
    ) -> tuple[Floats, float] | None:
        """The minimiser of a quadratic model of the recourse within the box, and the decrease it predicts."""
        bundle = self._bundle(centre, radius, slope, self._first.hessian + curvature)[0]
        point = solve_bundle(bundle, radius, lambda value, gap: gap <= 1e-4 * abs(value) + 1e-13)
        if (x := self._feasible_point(centre, point)) is None:
            return None
        return x, -float((x - centre) @ (bundle.gradient + 0.5 * bundle.hessian @ (x - centre)))

    def _constraints(self) -> Program:
        first, feasible = self._first, self._feasible
        if self._known.m != first.m + len(feasible.limits):
            self._known = replace(
                first,
                matrix=np.vstack([first.matrix, feasible.slopes]),
                row_lower=np.concatenate([first.row_lower, np.full(len(feasible.limits), -np.inf)]),
                row_upper=np.concatenate([first.row_upper, feasible.limits]),
            )
        return self._known

    def _bundle(
        self, centre: Floats, radius: float, slope: Floats, hessian: Floats
    ) -> tuple[Bundle, Floats, Ints]:
        """A bundle without cuts, and the sign and the constraint behind each of its rows."""
        known = self._constraints()
        activity = known.matrix @ centre
        # The centre passed as feasible, so a constraint that it breaches within tolerance is moved to it.
        below = np.concatenate([activity - known.row_lower, np.minimum(centre - known.lower, radius)]).clip(0)
        above = np.concatenate([known.row_upper - activity, np.minimum(known.upper - centre, radius)]).clip(0)
        matrix = np.vstack([known.matrix, np.eye(known.n)])
        span = radius * np.abs(matrix).sum(axis=1)
        equal = np.concatenate([known.row_lower == known.row_upper, known.lower == known.upper])
        lower, upper = (
            np.flatnonzero((below <= span) & (span > 0)),
            np.flatnonzero((above <= span) & (span > 0) & ~equal),
        )
        index, signs = np.concatenate([lower, upper]), np.repeat([1.0, -1.0], [len(lower), len(upper)])
        below[equal] = np.concatenate([activity - known.row_lower, centre - known.lower])[equal]
        gradient = known.cost + known.hessian @ centre + slope
        no_cuts = np.empty((0, known.n)), np.empty(0), np.empty(0, np.int64)
        room = np.concatenate([below[lower], above[upper]])
        return (
            Bundle(gradient, hessian, *no_cuts, matrix[index] * signs[:, None], room, equal[index]),
            signs,
            index,
        )

    def _feasible_point(self, centre: Floats, point: BundlePoint | None) -> Floats | None:
        if point is None:
            return None
        known, x = self._known, centre + point.u
        for side in (known.lower, known.upper):  # an interior point only comes near the bounds it is on
            x = np.where(np.abs(x - side) <= 0.1 * tolerances.SOLVER, side, x)
        x = np.clip(x, known.lower, known.upper)
        return x if known.violation(x) <= max(tolerances.SOLVER, 1.01 * known.violation(centre)) else None
