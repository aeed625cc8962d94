"""Chooses how the sequential procedure narrows its interval: by a larger SAA, or by a finer estimate of cost.

The interval's width is the bound on the optimality gap plus the width of the cost's interval. The first falls
as 1 / (the SAA's size), and the second as 1 / √(the estimate's size).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.sampling.candidates import Candidate
from scenarist.master.twostage.sampling.cost_estimator import (
    BATCHES,
    FINAL_SHARE,
    HALFWAY_SHARE,
    PILOT_SHARE,
    CostEstimator,
)
from scenarist.master.twostage.sampling.simulator import Effort, Simulator
from scenarist.problems.core.errors import warn

MAX_SAMPLE_SIZE = 2**34
MIN_ESTIMATE_SIZE = 2 * BATCHES
HUGE_SAMPLE_SIZE = 1e8  # a need for more is warned of, if the cause may be an optimum near zero

GROWTH_FACTORS = tuple(2**power for power in range(12))  # those compared, for the size of the SAA
MAX_GROWTH = 16  # of any sample's size, from one to the next
GROWTH_IF_COST_IS_EXACT = 4
# A plan that reaches far is better made again from part of the way, so its next sample is smaller.
MAX_DIRECT_GROWTH = 8
PART_WAY_DIVISOR = 4
SAA_TIME_SHARE = 0.6  # of the time left, which the next outer iteration may be expected to take

# Before the growth is chosen, a control variate is judged on an interval of this share of the tolerance. A
# small SAA is unlikely to be the last, so at most this many scenarios count for each of the SAA's.
CONTROL_WIDTH_SHARE = 0.5
MAX_CONTROL_SCENARIOS_RATIO = 64

# A final estimate is made in instalments, and the run may end after any of them. Each adds this multiple of
# the planned sample size, and takes this share of the unspent error probability.
INSTALMENTS = ((0.5, HALFWAY_SHARE), (0.5, FINAL_SHARE), (0.5, FINAL_SHARE), (1.0, FINAL_SHARE))
REPLAN_FACTOR = 4  # the later instalments are dropped if the need proves to be this many times the plan


@dataclass(frozen=True)
class OuterIteration:
    """A candidate from an SAA of one size, with a first estimate of its cost and a bound on its gap."""

    candidate: Candidate
    estimator: CostEstimator
    effort: Effort  # that all this took


@storable("PlannedLook", "batch batches share extend hopeless")
class PlannedEstimate(NamedTuple):
    """An estimate of the candidate's cost that is still to be made."""

    batch_size: int
    batches: int
    alpha_share: float  # of the error probability that is unspent by then
    extend: bool  # whether its batches are added to those of the estimate before
    replan_above: float  # if more scenarios than this then prove to be needed, later estimates are dropped


def checked_sample_size(size: float) -> int:
    """Return a sample size as an integer, or raise `Stop` if it is too large to draw."""
    if size > MAX_SAMPLE_SIZE:
        raise Stop("stalled", f"An interval this narrow needs more than {MAX_SAMPLE_SIZE:.0e} scenarios.")
    return int(size)


class SampleSizePlanner:
    """Sizes the next samples so as to reach the tolerance with the fewest pivots, within the time limit."""

    def __init__(self, simulator: Simulator, progress: Progress) -> None:
        self._simulator = simulator
        self._progress = progress

    def scenarios_needed(self, outer: OuterIteration, growth: int = 1) -> float:
        """Return the sample size of a final estimate of the cost, once the SAA has grown by this factor."""
        candidate = outer.candidate
        tolerance = self._progress.tolerance(candidate.estimated_cost.mean)
        return outer.estimator.scenarios_needed(width=tolerance - candidate.gap_bound / growth)

    def consider_control_variate(self, outer: OuterIteration, saa_size: int) -> None:
        """Fit a control variate if one may pay, so that the choice of growth can allow for it."""
        estimator = outer.estimator
        if estimator.rates is None:
            return
        tolerance = self._progress.tolerance(outer.candidate.estimated_cost.mean)
        needed = estimator.scenarios_needed(width=CONTROL_WIDTH_SHARE * tolerance)
        affordable = self._scenarios_in_time_left(outer)
        estimator.try_control_variate(min(needed, affordable, MAX_CONTROL_SCENARIOS_RATIO * saa_size))

    def saa_growth(self, outer: OuterIteration) -> int:
        """Return the factor by which the next SAA is to be larger, or 1 to refine the cost instead."""
        rates = outer.estimator.rates
        if rates is None or rates.variance == 0:  # only the optimality gap is left to reduce
            return GROWTH_IF_COST_IS_EXACT
        if self._pivots_to_finish(outer, GROWTH_FACTORS[-1]) < math.inf:
            growth: int = min(GROWTH_FACTORS, key=lambda factor: self._pivots_to_finish(outer, factor))
        else:
            growth = MAX_GROWTH
        if growth > MAX_DIRECT_GROWTH:
            growth = min(growth // PART_WAY_DIVISOR, MAX_GROWTH)
        # Under a time limit the aim is the narrowest interval that can still be had.
        seconds = outer.effort.seconds
        while growth > 1 and growth * seconds > SAA_TIME_SHARE * self._progress.seconds_left_or_stop():
            growth //= 2
        return growth

    def plan_estimates(self, outer: OuterIteration) -> list[PlannedEstimate]:
        """Return the next estimates of the present candidate's cost, with a control variate if one pays.

        If the sample that is needed is near enough, they are the instalments of a final estimate. Otherwise
        there is one estimate: the largest that time allows, or a pilot on the way.
        """
        rates = outer.estimator.rates
        assert rates
        outer.estimator.try_control_variate(
            min(self.scenarios_needed(outer), self._scenarios_in_time_left(outer))
        )
        needed = max(self.scenarios_needed(outer), rates.sample_size)
        affordable = self._scenarios_in_time_left(outer)
        self._warn_if_optimum_may_be_zero(outer, needed)

        largest_next = MAX_GROWTH * rates.sample_size
        instalments: tuple[tuple[float, float], ...]
        if needed <= min(affordable, largest_next):
            wanted = needed
            instalments = INSTALMENTS
        elif affordable <= largest_next:
            wanted = affordable
            instalments = ((1.0, FINAL_SHARE),)
        else:
            wanted = min(needed / PART_WAY_DIVISOR, largest_next)
            instalments = ((1.0, PILOT_SHARE),)
        size = checked_sample_size(max(wanted, MIN_ESTIMATE_SIZE))
        self._simulator.pool.expect_work(needed * rates.seconds)
        return _planned_estimates(size, instalments)

    def _scenarios_in_time_left(self, outer: OuterIteration) -> float:
        assert outer.estimator.rates
        return self._progress.seconds_left_or_stop() / outer.estimator.rates.seconds

    def _pivots_to_finish(self, outer: OuterIteration, growth: int) -> float:
        """Return the expected effort of growing the SAA by a factor, and then making a final estimate."""
        assert outer.estimator.rates
        needed = self.scenarios_needed(outer, growth)
        if needed < math.inf and self._simulator.covers_all_scenarios(needed):
            needed = len(self._simulator.model.scenarios)
        saa_pivots = growth * outer.effort.pivots if growth > 1 else 0
        return saa_pivots + needed * outer.estimator.rates.effort

    def _warn_if_optimum_may_be_zero(self, outer: OuterIteration, needed: float) -> None:
        cost = outer.candidate.estimated_cost
        holds_zero = cost.lower < 0 < cost.upper
        if HUGE_SAMPLE_SIZE < needed < math.inf and holds_zero and not self._progress.options.abs_tol:
            warn("the interval holds zero, so tol may ask for a very large sample; consider abs_tol")


def _planned_estimates(size: int, instalments: tuple[tuple[float, float], ...]) -> list[PlannedEstimate]:
    """Return an estimate for each instalment. All have one batch size, which is a power of two."""
    first_multiple, _ = instalments[0]
    batch_size = 1 << int(math.log2(first_multiple * size / BATCHES))
    return [
        PlannedEstimate(
            batch_size=batch_size,
            batches=math.ceil(multiple * size / batch_size),
            alpha_share=alpha_share,
            extend=index > 0,
            replan_above=REPLAN_FACTOR * size,
        )
        for index, (multiple, alpha_share) in enumerate(instalments)
    ]
