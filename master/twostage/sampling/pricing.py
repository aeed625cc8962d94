"""Prices decisions in all scenarios, or in one sample that they share."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.run.intervals import Estimate
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.sampling.draws import Draws, Tally
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.twostage.model import Model
from scenarist.problems.twostage.risk import Risk
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram

BATCHES, GRID_SAMPLE = 64, 128


@dataclass(frozen=True)
class Policy:
    """A risk-neutral model and a decision in it. `integer` marks second-stage variables."""

    model: Model
    x: Floats
    integer: Flags | None = None


class Pricing:
    def __init__(self, draws: Draws, size: int | None) -> None:
        """`size` is None to use every scenario."""
        self._draws, self._size = draws, size
        self._batches = 1 if size is None else min(BATCHES, size)
        # Thresholds come from the first sample, and are then priced in a second.
        self._first, self._second = (
            draws.model.scenarios if size is None else draws.fresh(size, self._batches) for _ in range(2)
        )

    def distribution(self, policy: Policy) -> Tally:
        """The tally, with a histogram of the recourse cost."""
        return self._tally(policy, self._first, self._grid(policy))

    def values(self, policy: Policy, risk: Risk | None, known: Tally | None = None) -> Floats:
        """The objective in each batch. `known` is the policy's distribution, if that is at hand."""
        if risk is None:
            return batch_values(known or self._tally(policy, self._first))
        known = known or self.distribution(policy)
        threshold = histogram_of(known).quantile(risk.level)
        if known.total(rows.BREACHES) or not math.isfinite(threshold):
            return batch_values(known)
        model = policy.model.averse(risk)
        x = np.append(policy.x, threshold / model.threshold_unit)
        return batch_values(self._tally(replace(policy, model=model, x=x), self._second))

    def estimate(self, values: Floats, miss: float) -> Estimate:
        """`miss` is for both ends together."""
        return (
            Estimate.exact(float(values[0]))
            if self._size is None
            else Estimate.from_batches(values, miss / 2)
        )

    def _grid(self, policy: Policy) -> Grid:
        size = min(GRID_SAMPLE, self._size or GRID_SAMPLE, self._draws.model.scenarios.count or GRID_SAMPLE)
        model = replace(policy.model, scenarios=replace(self._draws.fresh(size), tilt=None))
        sums = self._draws.tally(model, policy.x, size, integer=policy.integer).sums
        costs = size * sums[rows.COST, sums[rows.BREACHES] == 0]
        centre = float(np.median(costs)) if len(costs) else 0.0
        spread = float(np.abs(costs - centre).mean()) if len(costs) else 0.0
        return Grid(centre, max(spread, 1e-6 * (1 + abs(centre))))

    def _tally(self, policy: Policy, scenarios: Scenarios, grid: Grid | None = None) -> Tally:
        model = replace(
            self._draws.over(scenarios, policy.x, policy.model), population=()
        )  # no cuts are wanted
        tally = self._draws.tally(model, policy.x, self._batches, grid, policy.integer)
        if tally.failure:
            raise Stop("stalled", f"No solver could solve {tally.failure}.")
        return tally


def histogram_of(tally: Tally) -> Histogram:
    assert tally.histogram
    return tally.histogram


def batch_values(tally: Tally) -> Floats:
    """One infeasible scenario makes the expectation infinite; so, failing that, does one unbounded."""
    if tally.total(rows.BREACHES):
        return np.full(len(tally.values), np.inf)
    return np.full(len(tally.values), -np.inf) if tally.total(rows.UNBOUNDED_WEIGHT) else tally.values
