"""Estimates one decision's expected cost out of sample, again and again as more accuracy is needed."""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.intervals import AlphaSpending, Estimate, student_quantile
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.sampling.candidates import Candidate, Candidates
from scenarist.master.twostage.sampling.control_variate import OVERHEAD, ControlVariate, fit_control_variate
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.problems.core.arrays import Floats

BATCHES = 64  # independent ones, in an estimate
MIN_BATCHES = 16  # from which an interval is still formed if time runs out

# The share of the unspent error probability α that an estimate takes:
PILOT_SHARE = 0.08  # one that mainly serves to plan the next
HALFWAY_SHARE = 0.25  # one from half of the scenarios that should be needed, which may be enough
FINAL_SHARE = 0.6  # one that is expected to end the run

SIZE_MARGIN = 1.15  # a factor on the sample size that a final estimate is expected to need
MIN_SCENARIOS_FOR_CONTROL = 2**16  # still to be solved, below which no control variate is tried


@storable("Rates", "size effort seconds pivots variance")
@dataclass
class SamplingRates:
    """What the last estimate showed of the work and the noise of sampling, per solved scenario."""

    sample_size: int  # of that estimate
    effort: float  # in pivots, with the overheads of setting up a solve and of any control variate
    seconds: float
    pivots: float  # of the solver alone
    variance: float  # of the estimate, times its sample size


class CostEstimator(Checkpointable):
    """Estimates a candidate's expected cost from fresh samples, and says what a narrower interval would take.

    Each estimate spends a share of the error probability, so all of them hold together, and the candidate
    can keep the narrowest.
    """

    STORED = {
        "control": "_control_variate",
        "sought": "_control_variate_tried",
        "values": "_batch_means",
        "rates": "rates",
    }

    def __init__(
        self,
        candidate: Candidate,
        simulator: Simulator,
        feasible: FeasibleSet,
        candidates: Candidates,
        alpha_spending: AlphaSpending,
    ) -> None:
        self._candidate = candidate
        self._simulator = simulator
        self._feasible = feasible
        self._candidates = candidates
        self._alpha_spending = alpha_spending
        self._control_variate: ControlVariate | None = None
        self._control_variate_tried = False
        self._batch_means: list[float] = []  # of the last estimate
        self.rates: SamplingRates | None = None  # None before the first estimate, and if the cost is exact

    def estimate(self, batch_size: int, batches: int, alpha_share: float, extend: bool = False) -> None:
        """Estimate the cost from fresh batches, together with those of the last estimate if `extend`.

        If the distribution has no more scenarios than that, the cost is computed exactly instead. Raises
        `InfeasibleCandidate` if the decision is infeasible in a scenario.
        """
        simulator = self._simulator
        x = self._candidate.x
        size = batch_size * batches
        if simulator.covers_all_scenarios(size):
            self._evaluate_exactly()
            return
        alpha_per_side = 0.5 * self._alpha_spending.spend(alpha_share)
        effort_before = simulator.effort()
        pivots_before = simulator.work

        if self._control_variate:
            tally = self._control_variate.tally_fresh_batches(simulator, x, batch_size, batches)
        else:
            tally = simulator.tally_fresh_batches(x, batch_size, batches)
        tally.require_optimal_recourse(x, self._feasible)
        self._add_batches(tally.values, batch_size, extend)
        self._update_interval(alpha_per_side, tally.error)
        tally.require_complete()

        effort = simulator.effort(since=effort_before)
        overhead = OVERHEAD if self._control_variate else 0.0
        self.rates = SamplingRates(
            sample_size=batch_size * len(self._batch_means),
            effort=effort.pivots / size * (1 + overhead),
            seconds=effort.seconds / size,
            pivots=(simulator.work - pivots_before) / size,
            variance=batch_size * float(np.var(self._batch_means, ddof=1)),
        )

    def scenarios_needed(self, width: float) -> float:
        """Return the sample size with which a final estimate should give an interval of this width."""
        assert self.rates
        if not width > 0:
            return math.inf
        alpha_per_side = 0.5 * (1 - HALFWAY_SHARE) * FINAL_SHARE * self._alpha_spending.left
        t = student_quantile(BATCHES, alpha_per_side)
        return SIZE_MARGIN * self.rates.variance * (2 * t / width) ** 2

    def try_control_variate(self, scenarios_needed: float) -> None:
        """Use a control variate from now on, if one pays for so many scenarios. It is fitted at most once."""
        rates = self.rates
        if rates is None or self._control_variate_tried or scenarios_needed < MIN_SCENARIOS_FOR_CONTROL:
            return
        self._control_variate = fit_control_variate(
            self._simulator, self._candidate.x, scenarios_needed, rates.pivots
        )
        self._control_variate_tried = True
        if self._control_variate:
            rates.variance /= self._control_variate.variance_reduction
            rates.effort *= 1 + OVERHEAD
            rates.seconds *= 1 + OVERHEAD

    def _add_batches(self, means: Floats, batch_size: int, extend: bool) -> None:
        earlier = self._batch_means if extend else []
        self._batch_means = earlier + means.tolist()
        self._candidate.scenarios_tested += batch_size * len(means)

    def _update_interval(self, alpha_per_side: float, solver_error: float) -> None:
        """Give the candidate the interval of the present batches, unless it has a narrower one."""
        if len(self._batch_means) < MIN_BATCHES:
            return
        cost = Estimate.from_batches(np.array(self._batch_means), alpha_per_side)
        cost = cost.widened(below=solver_error, above=0)
        if self._candidate.cost is None or cost.width <= self._candidate.cost.width:
            self._set_cost(cost)

    def _evaluate_exactly(self) -> None:
        """Compute the cost over every scenario of a finite distribution."""
        x = self._candidate.x
        tally = self._simulator.tally(self._simulator.model, x, groups=1)
        tally.require_optimal_recourse(x, self._feasible)
        tally.require_complete()
        self._candidate.scenarios_tested = 0  # its feasibility is proven, and needs no caveat
        self.rates = None
        self._set_cost(Estimate.exact(float(tally.values[0])).widened(below=tally.error, above=0))

    def _set_cost(self, cost: Estimate) -> None:
        self._candidate.cost = cost
        self._candidate.scheme = self._simulator.scheme
        self._candidate.tail_caveat = self._simulator.tail_caveat
        self._candidates.add(self._candidate)
