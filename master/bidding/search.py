"""Finds the best bids for listed scenarios: exactly for a few units, and by local search for many."""

import time

import numpy as np

from scenarist.master.bidding.dynamic_program import BidDynamicProgram
from scenarist.master.run.driver import Algorithm, StepReport, drive
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.core.arrays import Floats

# The exact method keeps an array for each of the 2^units sets of units.
MAX_EXACT_NUMBERS = 5e7  # in all of them
MIN_ARRAY_SIZE = 2000  # a shorter one counts as this long
GROUP_SIZE = 4  # the neighbours in the order of bids that move together, once single units gain nothing
MIN_IMPROVEMENT = 1e-9  # relative; a smaller gain in profit is rounding

LOCAL_OPTIMUM = "No unit gains by any other bid, nor do neighbours in the order of bids by moving together."


def search_bids(auctions: Auctions, progress: Progress) -> None:
    """Improve the bids until `Stop` is raised. `progress` holds minus the expected profit."""
    drive(BidSearch(auctions, progress), progress)


def can_solve_exactly(program: BidDynamicProgram) -> bool:
    """Return whether there are few enough units to try them in every order."""
    max_units = np.log2(MAX_EXACT_NUMBERS / max(program.size, MIN_ARRAY_SIZE))
    return program.unit_count <= max(GROUP_SIZE, max_units)


class BidSearch(Algorithm):
    """Chooses all the bids anew in each step, while all but a group of free units keep their order.

    The first step frees no unit. If the units are few, the second frees them all, and so is exact. Otherwise
    each sweep frees every unit in turn, or every group of neighbours, until neither kind of sweep gains.

    Nothing is stored: a resumed run begins again with the first step, from its best bids.
    """

    def __init__(self, auctions: Auctions, progress: Progress) -> None:
        self._auctions = auctions
        self._progress = progress
        self._program = BidDynamicProgram(auctions)
        # The present sweep.
        self._phase = "same order"
        self._group_size = 0
        self._groups: list[list[int]] = [[]]  # those still to be freed
        self._improved = False

    def initialise(self) -> None:
        """Begin with every unit bidding its cost, and with the wait-and-see bound."""
        auctions = self._auctions
        self._progress.update_incumbent(auctions.cost.copy(), -auctions.expected_profit(auctions.cost))
        self._progress.update_lower_bound(-auctions.wait_and_see_profit())

    def step(self, report: StepReport) -> None:
        """Solve the dynamic program with the next group free, and keep its bids if they earn more."""
        free_units = self._groups.pop(0)
        ordered_units = [unit for unit in self._units_by_bid() if unit not in free_units]
        best = self._program.solve(ordered_units, free_units, self._progress.stop_at_deadline)
        self._keep_if_better(_without_idle_markups(self._auctions, best.bids, self._progress.deadline))
        if not ordered_units:
            self._progress.update_lower_bound(-best.expected_profit)
        report.add(phase=self._phase, solves=len(self._auctions.demand))
        if not self._groups:
            report.stop = self._begin_next_sweep()

    def _units_by_bid(self) -> list[int]:
        """Return the units in the order of the best bids so far, with the cheaper first in a tie."""
        bids = self._progress.incumbent.x
        assert bids is not None
        return np.lexsort((self._auctions.cost, bids)).tolist()

    def _keep_if_better(self, bids: Floats) -> None:
        """Make some bids the incumbent if they earn more.

        Their profit comes from clearing the auctions, so the dynamic program is trusted only for the bound.
        """
        profit = self._auctions.expected_profit(bids)
        best_profit = -self._progress.incumbent.value
        if profit > best_profit + MIN_IMPROVEMENT * abs(profit):
            self._progress.update_incumbent(bids, -profit)
            self._improved = True

    def _begin_next_sweep(self) -> Stop | None:
        """Choose the groups that the next sweep frees, or return why the search ends."""
        was_first = self._group_size == 0
        if can_solve_exactly(self._program):
            if not was_first:  # the exact step should have closed the gap
                return Stop("stalled", "Rounding errors keep the bounds apart.")
            self._phase = "all orders"
            self._group_size = self._program.unit_count
            self._groups = [list(range(self._group_size))]
            return None
        if was_first or self._improved:
            self._group_size = 1
        elif self._group_size == 1:
            self._group_size = GROUP_SIZE
        else:
            return Stop("solved", LOCAL_OPTIMUM)
        self._phase = f"{self._group_size} moving"
        self._groups = _neighbour_groups(self._units_by_bid(), self._group_size)
        self._improved = False
        return None


def _neighbour_groups(order: list[int], size: int) -> list[list[int]]:
    """Return groups of consecutive units, each of which overlaps the next by half."""
    overlap = size // 2
    starts = range(0, len(order) - overlap, max(overlap, 1))
    return [order[start : start + size] for start in starts]


def _without_idle_markups(auctions: Auctions, bids: Floats, deadline: float) -> Floats:
    """Return the bids with each lowered to its unit's cost, unless that earns less or time has run out."""
    if time.monotonic() > deadline:
        return bids
    profit = auctions.expected_profit(bids)
    for unit in np.flatnonzero(bids > auctions.cost):
        if time.monotonic() > deadline:
            break
        trial = bids.copy()
        trial[unit] = auctions.cost[unit]
        if auctions.expected_profit(trial) >= profit:
            bids = trial
    return bids
