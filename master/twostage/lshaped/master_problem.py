"""The master problem: the first stage, with the expected recourse replaced by its cutting-plane model."""

from dataclasses import dataclass

import numpy as np

from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.dense_master import NEGLIGIBLE_ERROR, DenseMaster
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.hard_scenarios import HardScenarios
from scenarist.master.twostage.lshaped.sparse_master import Box, SparseMaster
from scenarist.problems.core.arrays import MIN_DIVISOR, Floats
from scenarist.problems.core.program import Program
from scenarist.workers.solvers.solution import Solution

# A linear master problem is quicker by the warm-started simplex method if it is within either limit.
SIMPLEX_SIZE = 2000  # groups × variables
SIMPLEX_GROUPS, SIMPLEX_VARIABLES = 16, 200
WIDE_BOX = 10.0  # a box whose radius is this many times the size of the centre stands in for no box
_INCONSISTENT = "The master problem is numerically inconsistent."


def suits_simplex(first: Program, groups: int) -> bool:
    """Return whether the master problem is linear, and so small that the simplex method is the quicker."""
    has_few_groups = groups <= SIMPLEX_GROUPS and first.n <= SIMPLEX_VARIABLES
    return not first.quadratic and (groups * first.n <= SIMPLEX_SIZE or has_few_groups)


@dataclass(frozen=True)
class MasterSolution:
    """A minimiser of the master problem, or a ray along which its objective has no lower bound."""

    x: Floats  # the ray's direction, if `unbounded`
    value: float  # the master problem's objective at x
    unbounded: bool = False


class MasterProblem:
    """Holds the optimality cuts, and minimises over them with the dense or the sparse solver.

    Every solve also raises the run's lower bound as far as its multipliers allow.
    """

    def __init__(
        self,
        first: Program,
        cuts: Cuts,
        feasible: FeasibleSet,
        hard: HardScenarios,
        progress: Progress,
        affordable_cuts: float,
        is_polyhedral: bool,
    ) -> None:
        """Groups are merged when more than `affordable_cuts` are in use, apart from one for each group.

        `is_polyhedral` says that the recourse is linear, without which the simplex method is too coarse.
        """
        self._first = first
        self._feasible = feasible
        self._hard = hard
        self._progress = progress
        self._affordable_cuts = affordable_cuts
        self.cuts = cuts
        self._dense = (
            DenseMaster(first, self.cuts, feasible)
            if DenseMaster.suits(first) and not cuts.is_sparse
            else None
        )
        self._prefers_dense = not (is_polyhedral and suits_simplex(first, cuts.groups))
        self._sparse: SparseMaster | None = None  # made on first use, and again after groups are merged

    @property
    def takes_proximal_steps(self) -> bool:
        """Whether a proximal term costs little, as with the dense solver or with sparse cuts alone."""
        return (self._dense is not None or self.cuts.is_sparse) and not self._hard.scenarios

    def value(self, x: Floats) -> float:
        """Return the first-stage cost plus the cutting-plane model, at x."""
        return self._first.objective(x) + self.cuts.model_value(x)

    def prune_cuts(self, centre: Floats) -> None:
        """Merge groups if the master problem has grown dearer than the subproblems, or else delete old cuts.

        Call this only when the centre improves, so that the loss of cuts cannot make the method cycle.
        """
        cuts = self.cuts
        highest, _ = cuts.highest_at(centre)
        cuts.mark_active(highest)
        can_merge = cuts.groups % 2 == 0 and not cuts.is_sparse
        if can_merge and cuts.recent.sum() - cuts.groups > self._affordable_cuts:
            cuts.merge_pairs(centre)
            self._sparse = None
            return
        kept = cuts.delete_old()
        if kept is not None and self._sparse is not None:
            self._sparse.keep_cuts(kept)

    def minimise_in_box(self, centre: Floats, radius: float, tolerance: float) -> MasterSolution:
        """Return a rough minimiser over a box. It is well within `tolerance` if little decrease is left."""
        self._progress.stop_at_deadline()
        if self._prefers_dense and (minimum := self._minimise_densely(centre, radius, tolerance, None)):
            return minimum
        solution = self._accept(self._solve_sparsely(Box(centre, radius), tolerance, weight=0.0))
        if solution is None or solution.unbounded:
            raise Stop("stalled", _INCONSISTENT)
        return solution

    def minimise_proximal(
        self, centre: Floats, weight: float, hessian: Floats | None, radius: float, tolerance: float
    ) -> MasterSolution | None:
        """Return a rough minimiser over a box, with ½u'(weight I + hessian)u added for the step u.

        Returns None if the solver fails. A model with sparse cuts has no Hessian.
        """
        self._progress.stop_at_deadline()
        if self.cuts.is_sparse:
            solution = self._solve_sparsely(Box(centre, radius), tolerance, weight)
            return self._accept(solution) if solution.outcome in ("optimal", "time_limit") else None
        metric = weight * np.eye(len(centre)) + (0.0 if hessian is None else hessian)
        return self._minimise_densely(centre, radius, tolerance, metric)

    def minimise_in_wide_box(self, centre: Floats, radius: float, tolerance: float) -> MasterSolution:
        """Return a rough minimiser over a box that is far larger than both `radius` and the centre."""
        size = max(1.0, radius, float(np.abs(centre).max()))
        return self.minimise_in_box(centre, WIDE_BOX * size, tolerance)

    def minimise(self) -> MasterSolution:
        """Return the minimiser over all continuous x, or a ray if there is none."""
        solution = self._accept(self._sparse_master().minimise(None, self._progress.deadline))
        if solution is None:
            raise Stop("stalled", _INCONSISTENT)
        return solution

    def minimise_over_integers(self, gap: float) -> MasterSolution | None:
        """Return an integer minimiser to within an absolute gap, or None if no integer point is feasible."""
        return self._accept(self._sparse_master().minimise_integer(gap, self._progress.deadline))

    def _minimise_densely(
        self, centre: Floats, radius: float, tolerance: float, metric: Floats | None
    ) -> MasterSolution | None:
        """Return the dense solver's minimiser, or None if it fails or does not suit the problem."""
        if self._dense is None or self._hard.scenarios:
            return None
        minimum = self._dense.minimise(centre, radius, tolerance, metric)
        if minimum is None:
            return None
        self._progress.update_lower_bound(minimum.lower_bound)
        return MasterSolution(minimum.x, self.value(minimum.x))

    def _solve_sparsely(self, box: Box, tolerance: float, weight: float) -> Solution:
        return self._sparse_master().minimise(
            box, self._progress.deadline, weight, NEGLIGIBLE_ERROR * tolerance
        )

    def _sparse_master(self) -> SparseMaster:
        if self._sparse is None:
            self._sparse = SparseMaster(self._first, self.cuts, self._feasible, self._hard)
        return self._sparse

    def _accept(self, solution: Solution) -> MasterSolution | None:
        """Take the lower bound from a general solver's solution, and return its x, or None if infeasible."""
        if solution.outcome == "time_limit":
            raise Stop("time_limit")
        if solution.outcome == "failed":
            raise Stop("stalled", "No solver could solve the master problem.")
        if solution.outcome == "infeasible":
            return None
        x = solution.x[: self._first.n]
        if solution.outcome == "unbounded":
            return MasterSolution(x / max(np.abs(x).max(), MIN_DIVISOR), -np.inf, unbounded=True)
        self._progress.update_lower_bound(solution.bound)
        return MasterSolution(x, self.value(x))
