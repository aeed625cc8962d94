"""Finds bids when the scenarios cannot be listed, by sample average approximation (SAA).

The bids are chosen on one sample, and their expected profit is estimated on a fresh one. An SAA's optimum
overstates the true one on average, so independent replications give an upper confidence limit on that (Mak,
Morton and Wood, 1999). The samples grow until the interval is narrow enough.
"""

import numpy as np

from scenarist.master.bidding.dynamic_program import BidDynamicProgram
from scenarist.master.bidding.search import can_solve_exactly, search_bids
from scenarist.master.bidding.simulation import BATCHES, clear_auctions, estimated_profit, fresh_sample
from scenarist.master.run.driver import Algorithm, StepReport, drive
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import EXACT_TOL
from scenarist.master.run.progress import Incumbent, Progress, SampleFindings
from scenarist.master.run.stopping import Stop
from scenarist.problems.bidding.auction import Auctions
from scenarist.problems.bidding.model import BiddingModel

FIRST_SIZE = 1024
GROWTH = 4  # of the sample size, from one iteration to the next
MAX_ITERATIONS = 4  # which share the error probability equally
REPLICATIONS = 8

MANY_UNITS = (
    "The bids are a local optimum on a sample. With so many units, the upper end is the wait-and-see profit."
)
TOO_WIDE = "The largest samples that can be solved leave the interval wider than asked."


def search_bids_by_sampling(model: BiddingModel, progress: Progress) -> None:
    """Solve ever larger samples until `Stop` is raised. `progress` holds minus the expected profit."""
    drive(SampledBidSearch(model, progress), progress)


class SampledBidSearch(Algorithm):
    """Chooses bids and bounds the optimum in each step, from samples that no other step uses.

    Nothing is stored: the length of the history says which step comes next.
    """

    def __init__(self, model: BiddingModel, progress: Progress) -> None:
        self._model = model
        self._progress = progress
        self._alpha_per_side = (1 - progress.options.confidence) / (2 * MAX_ITERATIONS)
        self._solves_exactly = True  # whether the last step's samples could be solved so

    def initialise(self) -> None:
        """Do nothing, as the first step needs no state."""

    def step(self, report: StepReport) -> None:
        """Solve an SAA, estimate the profit of its bids, and bound the optimum by replications."""
        iteration = len(self._progress.history)
        if iteration >= MAX_ITERATIONS:
            raise Stop("stalled", TOO_WIDE)
        size = FIRST_SIZE * GROWTH**iteration
        auctions, *replications = [self._sample(size, (iteration, k)) for k in range(1 + REPLICATIONS)]
        self._solves_exactly = can_solve_exactly(BidDynamicProgram(auctions))
        if iteration > 0 and not self._solves_exactly:
            raise Stop("stalled", TOO_WIDE)

        bids = self._solve(auctions).incumbent.x
        assert bids is not None
        test_sample = fresh_sample(self._model, self._progress.options, BATCHES * size, stream=(iteration,))
        clearing, _ = clear_auctions(self._model, test_sample, bids)
        profit = estimated_profit(clearing, self._alpha_per_side)

        optima = np.array([self._bound_on_optimum(replication) for replication in replications])
        upper = max(Estimate.from_batches(optima, self._alpha_per_side).upper, profit.upper)
        findings = SampleFindings(
            estimate=-profit.mean,
            gap_bound=upper - profit.lower,
            samples=size,
            scheme=test_sample.scheme,
            caveats="",
        )
        self._progress.lower_bound = -upper
        self._progress.incumbent = Incumbent(-profit.lower, bids, findings)
        report.add(samples=size)

    def stop_if_converged(self, progress: Progress) -> None:
        """Raise `Stop` if the interval is narrow enough, or if the units are too many for it to get so."""
        super().stop_if_converged(progress)
        if not self._solves_exactly:
            raise Stop("solved", MANY_UNITS)

    def _sample(self, size: int, stream: tuple[int, ...]) -> Auctions:
        return self._model.auctions(
            fresh_sample(self._model, self._progress.options, size, stream, batches=1)
        )

    def _solve(self, auctions: Auctions) -> Progress:
        """Solve an SAA, and return that solve's bids and bounds."""
        inner = self._progress.for_subproblem(EXACT_TOL)
        inner.resume(auctions)
        try:
            search_bids(auctions, inner)
        except Stop as stop:
            if stop.status == "time_limit":
                raise
        return inner

    def _bound_on_optimum(self, auctions: Auctions) -> float:
        """Return an upper bound on an SAA's greatest expected profit."""
        if self._solves_exactly:
            return -self._solve(auctions).lower_bound
        return auctions.wait_and_see_profit()
