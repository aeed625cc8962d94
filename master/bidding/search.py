"""Finds the best bids for listed scenarios: exactly for a few units, by moving groups of them for many."""

import time
from collections.abc import Iterator

import numpy as np

from scenarist.master.bidding.ladder import Ladder
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.core.arrays import Floats

MAX_CELLS, MIN_RUNGS = 5e7, 2000  # the exact method keeps 2^units × rungs numbers
GROUP, ROUNDING = 4, 1e-9
LOCAL = "No unit gains by any other bid, nor do neighbours in the order of bids by moving together."


def is_small(ladder: Ladder) -> bool:
    return len(ladder.cost) <= max(GROUP, np.log2(MAX_CELLS / max(ladder.size, MIN_RUNGS)))


def search(auctions: Auctions, progress: Progress) -> None:
    """Ends by raising Stop. The merit order prices every candidate, so the ladder proves only the bound."""
    ladder, units = Ladder(auctions), list(range(len(auctions.cost)))

    def step(free: list[int], phase: str) -> bool:
        before = progress.incumbent
        assert before.x is not None
        order = [unit for unit in _by_bid(auctions, before.x) if unit not in free]
        plan = ladder.best(order, free, progress.seconds_left_or_stop)
        bids = _without_idle_markups(auctions, plan.bids, progress.deadline)
        if (profit := auctions.profit(bids)) > ROUNDING * abs(profit) - before.value:
            progress.update_incumbent(bids, -profit)
        if not order:
            progress.update_lower_bound(-plan.profit)
        progress.end_iteration(progress.record(phase=phase, solves=len(auctions.demand)))
        return progress.incumbent is not before

    progress.update_incumbent(auctions.cost.copy(), -auctions.profit(auctions.cost))
    progress.update_lower_bound(-auctions.profit_with_foresight())
    step([], "same order")
    if is_small(ladder):
        step(units, "all orders")
        raise Stop("stalled", "Rounding errors keep the bounds apart.")
    size = 1
    while size <= GROUP:
        gained = [step(group, f"{size} moving") for group in _groups(auctions, progress, size)]
        size = 1 if any(gained) else size * GROUP
    raise Stop("solved", LOCAL)


def _by_bid(auctions: Auctions, bids: Floats) -> list[int]:
    return np.lexsort((auctions.cost, bids)).tolist()


def _groups(auctions: Auctions, progress: Progress, size: int) -> Iterator[list[int]]:
    assert progress.incumbent.x is not None
    order = _by_bid(auctions, progress.incumbent.x)
    for start in range(0, len(order) - size // 2, max(size // 2, 1)):
        yield order[start : start + size]


def _without_idle_markups(auctions: Auctions, bids: Floats, deadline: float) -> Floats:
    """A unit bids its cost unless a higher bid earns more."""
    if time.monotonic() > deadline:
        return bids
    profit = auctions.profit(bids)
    for unit in np.flatnonzero(bids > auctions.cost):
        if time.monotonic() > deadline:
            break
        trial = np.where(np.arange(len(bids)) == unit, auctions.cost, bids)
        if auctions.profit(trial) >= profit:
            bids = trial
    return bids
