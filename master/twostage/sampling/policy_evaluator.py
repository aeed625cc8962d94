"""Evaluates given decisions in all scenarios, or in one sample that they share (common random numbers)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.run.intervals import Estimate
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.master.twostage.sampling.tally import Tally
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.twostage.risk import MeanCVaR
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram

BATCHES = 64  # independent ones, in a sample
GRID_SAMPLE_SIZE = 128  # of the pilot sample that places a histogram's bins
MIN_GRID_SPREAD = 1e-6  # relative to the grid's centre


@dataclass(frozen=True)
class Policy:
    """A risk-neutral model, and a first-stage decision in it."""

    model: TwoStageModel
    x: Floats
    integer: Flags | None = None  # marks the second-stage variables that must be whole


class PolicyEvaluator:
    """Evaluates policies on the same scenarios, so that most of the noise cancels in their differences.

    `size` is that of the sample, or None to use every scenario.
    """

    def __init__(self, simulator: Simulator, size: int | None) -> None:
        self._simulator = simulator
        self._size = size
        self._batches = 1 if size is None else min(BATCHES, size)
        self._scenarios = self._new_scenarios()
        # CVaR's threshold is chosen on those scenarios, and so is evaluated on others.
        self._cvar_scenarios = self._new_scenarios()

    def distribution(self, policy: Policy) -> Tally:
        """Return a policy's tally, with a histogram of its recourse cost."""
        return self._tally(policy, self._scenarios, self._grid(policy))

    def batch_objectives(self, policy: Policy, risk: MeanCVaR | None, known: Tally | None = None) -> Floats:
        """Return a policy's objective in each batch. `known` is its `distribution`, if that is at hand."""
        if risk is None:
            return _batch_values(known or self._tally(policy, self._scenarios))
        known = known or self.distribution(policy)
        value_at_risk = histogram_of(known).quantile(risk.level)
        if known.total(rows.INFEASIBLE_COUNT) or not math.isfinite(value_at_risk):
            return _batch_values(known)
        model = policy.model.with_cvar(risk)  # whose last first-stage variable is CVaR's threshold
        x = np.append(policy.x, value_at_risk / model.threshold_unit)
        return _batch_values(self._tally(replace(policy, model=model, x=x), self._cvar_scenarios))

    def estimate(self, values: Floats, alpha: float) -> Estimate:
        """Return the mean of the batches' values, with a two-sided interval that fails with probability α."""
        if self._size is None:
            return Estimate.exact(float(values[0]))
        return Estimate.from_batches(values, alpha / 2)

    def _new_scenarios(self) -> Scenarios:
        if self._size is None:
            return self._simulator.model.scenarios
        return self._simulator.fresh_sample(self._size, self._batches)

    def _grid(self, policy: Policy) -> Grid:
        """Return bins around the median recourse cost of a small sample, scaled by its mean deviation."""
        simulator = self._simulator
        limits = (GRID_SAMPLE_SIZE, self._size, simulator.model.scenarios.count)
        size = min(limit for limit in limits if limit)
        untilted = replace(simulator.fresh_sample(size), importance_density=None)
        model = replace(policy.model, scenarios=untilted)
        sums = simulator.tally(model, policy.x, groups=size, integer=policy.integer).sums
        costs = size * sums[rows.COST, sums[rows.INFEASIBLE_COUNT] == 0]
        if not len(costs):
            return Grid(0.0, MIN_GRID_SPREAD)
        centre = float(np.median(costs))
        spread = float(np.abs(costs - centre).mean())
        return Grid(centre, max(spread, MIN_GRID_SPREAD * (1 + abs(centre))))

    def _tally(self, policy: Policy, scenarios: Scenarios, grid: Grid | None = None) -> Tally:
        """Solve these scenarios under a policy, or raise `Stop` if a solver fails in one."""
        model = self._simulator.with_scenarios(policy.model, scenarios, policy.x)
        model = replace(model, population=())  # infeasible scenarios are to be counted, not cut off
        tally = self._simulator.tally(model, policy.x, self._batches, grid=grid, integer=policy.integer)
        if tally.failure:
            raise Stop("stalled", f"No solver could solve {tally.failure}.")
        return tally


def histogram_of(tally: Tally) -> Histogram:
    """Return the histogram of a tally that is known to have one."""
    assert tally.histogram
    return tally.histogram


def _batch_values(tally: Tally) -> Floats:
    """Return the objective in each batch: +∞ if a scenario is infeasible, or else −∞ if one is unbounded."""
    if tally.total(rows.INFEASIBLE_COUNT):
        return np.full(len(tally.values), np.inf)
    if tally.total(rows.UNBOUNDED_WEIGHT):
        return np.full(len(tally.values), -np.inf)
    return tally.values
