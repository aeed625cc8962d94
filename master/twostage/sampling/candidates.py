"""The decisions tried so far, with what independent samples show of each, and the interval that follows."""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.progress import Incumbent, Progress, SampleFindings
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Floats

ROUNDING_MARGIN = 1e-9  # relative; added to both ends of the interval, which meet if the cost does not vary


@storable("Candidate", "x samples cost replicated_regret replicated_cost tested scheme tail_caveat")
@dataclass(eq=False)
class Candidate:
    """A decision, whose confidence bounds put the optimum in [cost.lower − gap_bound, cost.upper]."""

    x: Floats
    samples: int  # the size of the sample that chose it
    cost: Estimate | None = None  # of its expected cost, once that has been estimated
    replicated_gap: float = math.inf  # the upper confidence limit on its optimality gap, from replications
    replicated_cost: float = math.inf  # the upper confidence limit on its cost, from the same replications
    scenarios_tested: int = 0  # fresh ones in which it proved feasible
    scheme: str = ""  # by which those were drawn
    tail_caveat: str = ""  # a sentence for the user on far tails in which it has no optimal recourse

    @property
    def estimated_cost(self) -> Estimate:
        """The estimate of its expected cost, for a candidate that is known to have one."""
        assert self.cost
        return self.cost

    @property
    def gap_bound(self) -> float:
        """The upper confidence limit on its optimality gap.

        The replications are small, and can miss rare outcomes. If the cost is clearly higher than they found,
        a better decision might avoid the difference, so that is added.
        """
        if self.cost is None:
            return self.replicated_gap
        return self.replicated_gap + max(self.cost.lower - self.replicated_cost, 0)

    @property
    def lower_bound(self) -> float:
        """The lower confidence limit on the optimum that this candidate gives."""
        return self.estimated_cost.lower - self.gap_bound


class Candidates(Checkpointable):
    """All the candidates whose cost has been estimated. Together they set the run's bounds and incumbent."""

    STORED = {"candidates": "_candidates"}

    def __init__(self, feasible: FeasibleSet, progress: Progress) -> None:
        self._feasible = feasible
        self._progress = progress
        self._candidates: list[Candidate] = []  # the oldest first

    def add(self, candidate: Candidate) -> None:
        """Add a candidate if it is new, and update the run's bounds."""
        if candidate not in self._candidates:
            self._candidates.append(candidate)
        self.update_bounds()

    def remove(self, candidate: Candidate) -> None:
        """Drop a candidate if it is here, and update the run's bounds."""
        if candidate in self._candidates:
            self._candidates.remove(candidate)
        self.update_bounds()

    def replace_all(self, candidate: Candidate) -> None:
        """Keep only this candidate, whose bounds are exact, and update the run's bounds."""
        self._candidates = [candidate]
        self.update_bounds()

    def latest_if_same(self, candidate: Candidate) -> Candidate:
        """Return the latest candidate if it is the same decision as this one, and otherwise this one.

        A checkpoint holds the candidate under test twice: here, and with the sequential procedure. After a
        resume the two must be one object again, so that new estimates reach the bounds.
        """
        if self._candidates and np.array_equal(self._candidates[-1].x, candidate.x):
            return self._candidates[-1]
        return candidate

    def update_bounds(self) -> None:
        """Give the run the best of all the bounds, leaving out decisions that have since been cut off."""
        progress = self._progress
        valid = [
            candidate
            for candidate in self._candidates
            if candidate.cost and self._feasible.satisfies_cuts(candidate.x)
        ]
        progress.lower_bound = -math.inf
        if not valid:
            progress.incumbent = Incumbent(math.inf, None)
            return
        best = min(valid, key=lambda candidate: candidate.estimated_cost.upper)
        lower = max(candidate.lower_bound for candidate in valid)
        if lower > best.estimated_cost.upper:
            # Some confidence limit was wrong. The latest samples are the largest, so only they are kept.
            best = valid[-1]
            lower = best.lower_bound
            self._candidates = [best]

        cost = best.estimated_cost
        margin = ROUNDING_MARGIN * abs(cost.mean)
        lower -= margin
        findings = SampleFindings(
            estimate=max(cost.mean, lower),
            gap_bound=min(best.gap_bound, cost.upper - lower + 2 * margin),
            samples=best.samples,
            scheme=best.scheme,
            caveats=self._caveats(best),
        )
        progress.incumbent = Incumbent(cost.upper + margin, best.x, findings)
        progress.lower_bound = lower

    def _caveats(self, candidate: Candidate) -> str:
        """Return the sentences on what sampling could not prove of a candidate, each after a space."""
        caveats = ""
        has_feasibility_cuts = len(self._feasible.limits) > 0
        if has_feasibility_cuts and candidate.scenarios_tested:
            caveats += (
                " Some decisions are infeasible in some outcomes; this one was feasible in all of "
                f"{candidate.scenarios_tested:,} fresh scenarios, which does not rule out rarer failures."
            )
        if candidate.tail_caveat:
            caveats += f" {candidate.tail_caveat}"
        return caveats
