"""The master problem as a dense bundle problem around a centre, for first stages of moderate size.

Each group of scenarios has its own cuts. Its highest cut at the centre joins the gradient, and of the others
only the recently active ones are included. A group with no such cut costs the solver nothing, so the problem
shrinks as x settles.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.master.twostage.lshaped.bundle import Bundle, BundleSolution
from scenarist.master.twostage.lshaped.bundle_solver import solve_bundle
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import dual_bound

MAX_VARIABLES, MAX_ROWS = 500, 4000  # of the first stage

# A trial point need only be a rough minimiser. The first two errors are relative to the decrease it gives.
SOLVER_ERROR = 0.05  # the duality gap of the bundle problem
OMISSION_ERROR = 0.3  # by which the cuts that were left out raise the model at the point
NEGLIGIBLE_ERROR = 0.02  # of the tolerance; neither of those need be smaller

ACTIVE_MULTIPLIER = 0.1  # above which a cut counts as active
SNAP_DISTANCE = 0.1 * tolerances.SOLVER  # a variable that is this near a bound is put on it
VIOLATION_GROWTH = 1.01  # a point may violate the constraints by this many times what the centre does


class BoxMinimum(NamedTuple):
    """A rough minimiser of the master problem within a box."""

    x: Floats
    lower_bound: float  # on the master problem without the box


class _StepRows(NamedTuple):
    """The sides of constraints that a step within the box can reach, as rows @ u + slacks ≥ 0."""

    rows: Floats
    slacks: Floats
    is_equality: Flags
    constraints: Ints  # behind each row; those of the program are numbered before the variables' bounds
    signs: Floats  # +1 for a lower side, and −1 for an upper side


class DenseMaster:
    """Minimises the cutting-plane model, with or without a proximal term, within a box around a centre."""

    def __init__(self, first: Program, cuts: Cuts, feasible: FeasibleSet) -> None:
        self._cuts = cuts
        self._feasible = feasible
        self._first = replace(first, matrix=first.matrix.toarray(), hessian=first.hessian.toarray())
        self._program = self._first  # with the feasibility cuts as further rows

    @staticmethod
    def suits(first: Program) -> bool:
        """Return whether a first stage is small enough for dense linear algebra."""
        return first.n <= MAX_VARIABLES and first.m <= MAX_ROWS

    def minimise(
        self, centre: Floats, radius: float, tolerance: float, metric: Floats | None
    ) -> BoxMinimum | None:
        """Return a rough minimiser of the cutting-plane model in the box, or None if the solver fails.

        With a `metric`, ½u'(metric)u is added for a step u from the centre.
        Cuts that were left out but matter at the solution are brought in, and the problem is solved again.
        """
        self._load_feasibility_cuts()
        cuts = self._cuts
        program = self._program
        highest, errors = cuts.highest_at(centre)
        cuts.mark_active(highest)
        slope = cuts.slopes[highest].sum(axis=0)
        intercept = float(cuts.intercepts[highest].sum())
        centre_value = program.objective(centre) + intercept + slope @ centre
        step_rows = self._step_rows(centre, radius)
        hessian = program.hessian if metric is None else program.hessian + metric
        without_cuts = self._bundle_without_cuts(centre, slope, hessian, step_rows)

        def is_accurate(value: float, gap: float) -> bool:
            return gap <= max(-SOLVER_ERROR * value, NEGLIGIBLE_ERROR * tolerance)

        while True:
            included = self._other_recent_cuts(highest)
            groups = cuts.group_of[included]
            starts_a_group = np.diff(groups, prepend=-1) > 0
            bundle = replace(
                without_cuts,
                slopes=cuts.slopes[included] - cuts.slopes[highest[groups]],
                errors=errors[included],
                group_of=np.cumsum(starts_a_group) - 1,  # renumbered without gaps
            )
            solution = solve_bundle(bundle, radius, is_accurate)
            x = self._feasible_point(centre, solution)
            if solution is None or x is None:
                return None

            values = cuts.values_at(x)
            cuts.mark_active(values.of_cuts == values.of_groups[cuts.group_of])
            cuts.mark_active(included[solution.cut_multipliers > ACTIVE_MULTIPLIER])
            included_model = values.of_cuts[highest]  # each group's value by the included cuts alone
            np.maximum.at(included_model, groups, values.of_cuts[included])
            decrease = centre_value - program.objective(x) - included_model.sum()
            omitted = (values.of_groups - included_model).sum()
            if omitted <= max(OMISSION_ERROR * decrease, NEGLIGIBLE_ERROR * tolerance):
                break

        # Any convex combination of each group's cuts is a valid cut, whatever the solver's accuracy.
        intercept_differences = cuts.intercepts[included] - cuts.intercepts[highest[groups]]
        aggregated = replace(
            program,
            cost=program.cost + slope + solution.cut_multipliers @ bundle.slopes,
            constant=program.constant + intercept + float(solution.cut_multipliers @ intercept_differences),
        )
        return BoxMinimum(x, self._lower_bound(aggregated, x, solution, step_rows))

    def _load_feasibility_cuts(self) -> None:
        """Bring the program's rows up to date with the feasibility cuts."""
        first = self._first
        feasible = self._feasible
        if self._program.m != first.m + len(feasible.limits):
            self._program = replace(
                first,
                matrix=np.vstack([first.matrix, feasible.slopes]),
                row_lower=np.concatenate([first.row_lower, np.full(len(feasible.limits), -np.inf)]),
                row_upper=np.concatenate([first.row_upper, feasible.limits]),
            )

    def _other_recent_cuts(self, highest: Ints) -> Ints:
        """Return the recently active cuts apart from each group's highest, in the order of their groups."""
        is_included = self._cuts.recent
        is_included[highest] = False
        included = np.flatnonzero(is_included)
        return included[np.argsort(self._cuts.group_of[included], kind="stable")]

    def _step_rows(self, centre: Floats, radius: float) -> _StepRows:
        """Return the constraints on a step from the centre, including those of the box."""
        program = self._program
        matrix = np.vstack([program.matrix, np.eye(program.n)])
        activity = program.matrix @ centre
        is_equality = np.concatenate([program.row_lower == program.row_upper, program.lower == program.upper])
        lower_slacks = np.concatenate(
            [activity - program.row_lower, np.minimum(centre - program.lower, radius)]
        )
        upper_slacks = np.concatenate(
            [program.row_upper - activity, np.minimum(program.upper - centre, radius)]
        )
        # The centre passed as feasible, so an inequality that it violates within tolerance is moved to it.
        lower_slacks = lower_slacks.clip(min=0)
        upper_slacks = upper_slacks.clip(min=0)

        largest_change = radius * np.abs(matrix).sum(axis=1)
        can_change = largest_change > 0
        lower_sides = np.flatnonzero((lower_slacks <= largest_change) & can_change)
        upper_sides = np.flatnonzero((upper_slacks <= largest_change) & can_change & ~is_equality)
        constraints = np.concatenate([lower_sides, upper_sides])
        signs = np.repeat([1.0, -1.0], [len(lower_sides), len(upper_sides)])

        # An equality appears once, as its lower side, and is not moved.
        residuals = np.concatenate([activity - program.row_lower, centre - program.lower])
        lower_slacks[is_equality] = residuals[is_equality]
        return _StepRows(
            rows=matrix[constraints] * signs[:, None],
            slacks=np.concatenate([lower_slacks[lower_sides], upper_slacks[upper_sides]]),
            is_equality=is_equality[constraints],
            constraints=constraints,
            signs=signs,
        )

    def _bundle_without_cuts(
        self, centre: Floats, slope: Floats, hessian: Floats, step_rows: _StepRows
    ) -> Bundle:
        """Return the bundle problem in which the recourse adds only `slope` to the first stage's gradient."""
        program = self._program
        return Bundle(
            gradient=program.cost + program.hessian @ centre + slope,
            hessian=hessian,
            slopes=np.empty((0, program.n)),
            errors=np.empty(0),
            group_of=np.empty(0, np.int64),
            rows=step_rows.rows,
            row_slacks=step_rows.slacks,
            is_equality=step_rows.is_equality,
        )

    def _feasible_point(self, centre: Floats, solution: BundleSolution | None) -> Floats | None:
        """Return the point to which a step leads, or None if there is no step or the point is infeasible."""
        if solution is None:
            return None
        program = self._program
        x = centre + solution.u
        for bound in (program.lower, program.upper):  # an interior point only comes near its active bounds
            x = np.where(np.abs(x - bound) <= SNAP_DISTANCE, bound, x)
        x = np.clip(x, program.lower, program.upper)
        allowed = max(tolerances.SOLVER, VIOLATION_GROWTH * program.violation(centre))
        return x if program.violation(x) <= allowed else None

    def _lower_bound(
        self, aggregated: Program, x: Floats, solution: BundleSolution, step_rows: _StepRows
    ) -> float:
        """Return a dual bound, without the box, on the master problem that has one aggregated cut."""
        m, n = aggregated.m, aggregated.n
        signed_multipliers = step_rows.signs * solution.row_multipliers
        z = np.bincount(step_rows.constraints, signed_multipliers, m + n)[:m].astype(float)
        bound = dual_bound(aggregated, x, z)
        if bound == -np.inf and not aggregated.hessian.any():
            # The multipliers are too rough to be dual feasible, so the simplex method finds exact ones.
            exact = HighsModel(replace(aggregated, hessian=sparse.csc_array((n, n)))).solve()
            z = exact.z
            if exact.outcome == "optimal":
                bound = dual_bound(aggregated, exact.x, z)
        return bound - self._feasible.rounding_allowance(z[self._first.m :], x)
