"""What one decision cost in a set of scenarios, summed over the workers."""

from dataclasses import dataclass

from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Floats
from scenarist.workers.twostage.feasibility import FeasibilityCut
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.histogram import Histogram

UNBOUNDED_OUTCOMES = "The second-stage cost has no limit in some outcomes of the distribution."


class InfeasibleCandidate(Exception):
    """The decision being tested is infeasible in some outcome, and a feasibility cut now excludes it."""


@dataclass(frozen=True)
class Tally:
    """A decision's cost in each group of scenarios that there was time to solve."""

    values: Floats  # an upper bound on the objective in each group, without scenarios that have no optimum
    sums: Floats  # a column for each group, and the rows that the workers' module `tally` names
    feasibility_cuts: list[FeasibilityCut]
    failure: str | None  # the label of a scenario that no solver could solve
    histogram: Histogram | None  # of the recourse cost, if that was asked for
    complete: bool  # whether there was time for every group

    def total(self, row: int) -> float:
        """Return the sum of one row over all the groups."""
        return float(self.sums[row].sum())

    @property
    def error(self) -> float:
        """The amount by which the values may be too high, on average."""
        return self.total(rows.ERROR)

    def require_optimal_recourse(self, x: Floats, feasible: FeasibleSet) -> None:
        """Raise an exception unless every scenario had an optimum at x.

        Infeasible scenarios first add their cuts to `feasible`, and raise `InfeasibleCandidate`. Any other
        fault raises `Stop`.
        """
        if feasible.add(x, self.feasibility_cuts):
            raise InfeasibleCandidate
        if self.total(rows.UNBOUNDED_WEIGHT):
            raise Stop("unbounded", UNBOUNDED_OUTCOMES)
        if self.failure:
            raise Stop("stalled", f"No solver could solve {self.failure} of a sample.")

    def require_complete(self) -> None:
        """Raise `Stop` if the time limit cut the tally short."""
        if not self.complete:
            raise Stop("time_limit")
