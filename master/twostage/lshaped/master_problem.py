"""The master problem: the first stage, with each group's recourse replaced by its cuts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped import dense_master
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.sparse_master import SparseMaster
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.workers.solvers.solution import Solution

SIMPLEX_SIZE = 2000  # groups × variables up to which a linear master is quicker by the warm simplex method
WIDE = 10.0  # a box this many times the size of the centre stands in for no box


@dataclass(frozen=True)
class Proposal:
    x: Floats  # a direction of descent, if `unbounded`
    value: float  # of the model at x
    unbounded: bool = False


class MasterProblem:
    """Every solve raises the run's lower bound as far as it can."""

    def __init__(
        self, first: Program, groups: int, feasible: FeasibleSet, progress: Progress, affordable: float
    ) -> None:
        """Groups are merged when more than `affordable` cuts are in play."""
        self._affordable = affordable
        self._first, self._feasible, self._progress = first, feasible, progress
        self.cuts = Cuts(first.n, groups)
        self.dense = (
            dense_master.DenseMaster(first, self.cuts, feasible) if dense_master.fits(first) else None
        )
        self._prefers_dense = first.quadratic or (groups * first.n > SIMPLEX_SIZE and groups > 16)

    @cached_property
    def _sparse(self) -> SparseMaster:
        return SparseMaster(self._first, self.cuts, self._feasible)

    def value(self, x: Floats) -> float:
        return self._first.objective(x) + float(self.cuts.values_at(x)[1].sum())

    def prune_cuts(self, centre: Floats) -> None:
        """Drop slack cuts, and merge groups if the master has grown dearer than a round.

        Done only when the centre improves, so that forgetting cannot make the method cycle.
        """
        cuts = self.cuts
        cuts.mark_useful(cuts.highest(centre)[0])
        if cuts.recent.sum() - cuts.groups > self._affordable and cuts.groups % 2 == 0:
            cuts.merge_pairs(centre)
            vars(self).pop("_sparse", None)
        elif (kept := cuts.forget_slack()) is not None and "_sparse" in vars(self):
            self._sparse.keep_cuts(kept)

    def minimise_in_box(self, centre: Floats, radius: float, tolerance: float) -> Proposal:
        """Roughly the model's minimum over a box; well within `tolerance` if little decrease is left."""
        self._progress.stop_at_deadline()
        if self.dense and self._prefers_dense and (found := self.dense.minimise(centre, radius, tolerance)):
            self._progress.update_lower_bound(found[1])
            return Proposal(found[0], self.value(found[0]))
        box = np.maximum(self._first.lower, centre - radius), np.minimum(self._first.upper, centre + radius)
        proposal = self._proposal(self._sparse.minimise(box, self._progress.deadline))
        if proposal is None or proposal.unbounded:
            raise Stop("stalled", "The master problem is numerically inconsistent.")
        return proposal

    def minimise_in_wide_box(self, centre: Floats, reach: float, tolerance: float) -> Proposal:
        return self.minimise_in_box(centre, WIDE * max(1.0, reach, float(np.abs(centre).max())), tolerance)

    def minimise(self) -> Proposal:
        proposal = self._proposal(self._sparse.minimise(None, self._progress.deadline))
        if proposal is None:
            raise Stop("stalled", "The master problem is numerically inconsistent.")
        return proposal

    def minimise_over_integers(self, gap: float) -> Proposal | None:
        """None if no integer point is left."""
        return self._proposal(self._sparse.minimise_integer(gap, self._progress.deadline))

    def _proposal(self, found: Solution) -> Proposal | None:
        x = found.x[: self._first.n]
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        if found.outcome == "failed":
            raise Stop("stalled", "No solver could solve the master problem.")
        if found.outcome == "infeasible":
            return None
        if found.outcome == "unbounded":
            return Proposal(x / max(np.abs(x).max(), 1e-300), -np.inf, unbounded=True)
        self._progress.update_lower_bound(found.bound)
        return Proposal(x, self.value(x))
