"""What independent samples have shown about each decision tried, and the interval that follows."""

import math
from dataclasses import dataclass

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.progress import Incumbent, Progress, SampleFindings
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Floats

ROUNDING = 1e-9  # relative; added to both ends, which meet when the cost does not vary


@storable("Candidate", "x samples cost replicated_regret replicated_cost tested scheme tail_caveat")
@dataclass(eq=False)
class Candidate:
    """The optimum lies between cost.lower − regret and cost.upper."""

    x: Floats
    samples: int  # the size of the sample that chose it
    cost: Estimate | None = None
    replicated_regret: float = math.inf
    replicated_cost: float = math.inf  # the upper end of the replications' own estimate of the cost
    tested: int = 0  # fresh scenarios in which it proved feasible
    scheme: str = ""
    tail_caveat: str = ""

    @property
    def regret(self) -> float:
        """Any cost that the replications plainly missed, in rare outcomes, might be avoidable too."""
        return self.replicated_regret + (max(self.cost.lower - self.replicated_cost, 0) if self.cost else 0)


class Evidence(Checkpointable):
    STORED = {"candidates": "_candidates"}

    def __init__(self, feasible: FeasibleSet, progress: Progress) -> None:
        self._feasible, self._progress = feasible, progress
        self._candidates: list[Candidate] = []

    def note(self, candidate: Candidate) -> None:
        self._candidates += [candidate] * (candidate not in self._candidates)
        self.publish()

    def own_copy(self, candidate: Candidate) -> Candidate:
        """Of a candidate that was restored apart from the evidence."""
        return next((own for own in self._candidates[-1:] if own.x is candidate.x), candidate)

    def settle(self, candidate: Candidate) -> None:
        """Its figures are exact, and replace all others."""
        self._candidates = [candidate]
        self.publish()

    def withdraw(self, candidate: Candidate) -> None:
        self._candidates = [other for other in self._candidates if other is not candidate]
        self.publish()

    def publish(self) -> None:
        """Give the run the best of all bounds, leaving out decisions that have since been cut off."""
        progress = self._progress
        known = [(own.cost, own) for own in self._candidates if own.cost and self._feasible.admits(own.x)]
        progress.lower_bound = -math.inf
        if not known:
            progress.incumbent = Incumbent(math.inf, None)
            return
        cost, best = min(known, key=lambda pair: pair[0].upper)
        lower = max(own.lower - candidate.regret for own, candidate in known)
        if lower > cost.upper:  # some look was wrong; the latest samples are the largest
            cost, best = known[-1]
            self._candidates, lower = [best], cost.lower - best.regret
        margin = ROUNDING * abs(cost.mean)
        lower, regret = lower - margin, min(best.regret, cost.upper - lower + 2 * margin)
        findings = SampleFindings(
            max(cost.mean, lower), regret, best.samples, best.scheme, self._caveats(best)
        )
        progress.incumbent, progress.lower_bound = Incumbent(cost.upper + margin, best.x, findings), lower

    def _caveats(self, best: Candidate) -> str:
        untested = (
            f"Some decisions are infeasible in some outcomes; this one was feasible in all of "
            f"{best.tested:,} fresh scenarios, which does not rule out rarer failures."
        ) * bool(len(self._feasible.limits) and best.tested)
        return "".join(f" {text}" for text in (untested, best.tail_caveat) if text)
