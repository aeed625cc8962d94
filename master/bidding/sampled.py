"""Bids under a law: chosen on one sample, and bounded on fresh ones (Mak, Morton and Wood, 1999)."""

from dataclasses import replace

import numpy as np

from scenarist.master.bidding.ladder import Ladder
from scenarist.master.bidding.outcomes import BATCHES, cleared, fresh_sample, mean_profit
from scenarist.master.bidding.search import is_small, search
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.progress import Incumbent, Progress, SampleFindings
from scenarist.master.run.stopping import Stop
from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.bidding.problem import BiddingModel

FIRST_SIZE, GROWTH, LOOKS, REPLICATES = 1024, 4, 4, 8
MANY_UNITS = "The bids are a local optimum on a sample. With so many units, the upper end assumes foresight."


def search_by_sampling(model: BiddingModel, progress: Progress) -> None:
    """Ends by raising Stop. The looks share the error rate equally, and each has samples of its own."""
    options = progress.options
    miss = (1 - options.confidence) / (2 * LOOKS)
    for look in range(len(progress.history), LOOKS):
        size = FIRST_SIZE * GROWTH**look
        own, *others = (
            model.auctions(replace(fresh_sample(model, options, size, look, k), batches=1))
            for k in range(1 + REPLICATES)
        )
        small = is_small(Ladder(own))
        if look and not small:
            break
        bids = _solved(own, progress).incumbent.x
        assert bids is not None
        fresh = fresh_sample(model, options, BATCHES * size, look)
        profit = mean_profit(cleared(model, fresh, bids)[0], miss)
        # A sample's optimum overstates the law's on average.
        optima = [
            -_solved(other, progress).lower_bound if small else other.profit_with_foresight()
            for other in others
        ]
        upper = max(Estimate.from_batches(np.array(optima), miss).upper, profit.upper)
        findings = SampleFindings(-profit.mean, upper - profit.lower, size, fresh.scheme, "")
        progress.lower_bound, progress.incumbent = -upper, Incumbent(-profit.lower, bids, findings)
        cancelled = progress.record(samples=size)
        progress.stop_if_gap_closed()
        if not small:
            raise Stop("solved", MANY_UNITS)
        progress.end_iteration(cancelled)
    raise Stop("stalled", "The largest samples that can be solved leave the interval wider than asked.")


def _solved(auctions: Auctions, progress: Progress) -> Progress:
    inner = progress.for_subproblem(EXACT_TOL)
    inner.resume(auctions)
    try:
        search(auctions, inner)
    except Stop as stop:
        if stop.status == "time_limit":
            raise
    return inner
