"""A control variate for the recourse cost Q of one decision: its approximation Q̃ by stored duals.

E[Q] = E[Q − Q̃] + E[Q̃] for any Q̃. The first term varies little. The second needs no solves, so it is
estimated from a much larger sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.master.twostage.sampling.tally import Tally
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.dual_planes import DualPlanes

# The sample whose duals are stored is this share of the scenarios still to be solved, within these limits.
TRAINING_SHARE = 1 / 64
MIN_TRAINING_SIZE, MAX_TRAINING_SIZE = 2048, 16384
MAX_SLOPES = 2**18  # numbers in all the planes together
TRIAL_BATCHES, TRIAL_BATCH_SIZE = 64, 32  # of the sample that measures the reduction in variance
OVERHEAD = 1 / 3  # the time spent on E[Q̃], relative to that on solves
NOMINAL_PLANES = 64  # the number assumed before any have been found
MIN_SAMPLE_RATIO = 4  # if so many evaluations of Q̃ per solve cannot be afforded, none is tried
MIN_VARIANCE_REDUCTION = 2.0  # the factor that the trial must show


storable("Planes", "intercepts slopes")(DualPlanes)


@storable("Control", "planes ratio gain")
@dataclass(frozen=True)
class ControlVariate:
    """The approximation Q̃, with how it is to be used and what that gains."""

    planes: DualPlanes
    sample_ratio: int  # scenarios in which only Q̃ is evaluated, per solved scenario
    variance_reduction: float  # the factor by which the variance falls

    def tally_fresh_batches(self, simulator: Simulator, x: Floats, batch_size: int, batches: int) -> Tally:
        """Return the objective at x in each batch of a fresh sample, with its variance reduced."""
        large_sample_sums = simulator.control_sums(x, self.sample_ratio * batch_size, batches, self.planes)
        tally = simulator.tally_fresh_batches(x, batch_size, batches, self.planes)
        corrections = large_sample_sums[: len(tally.values)] - tally.sums[rows.CONTROL]
        return replace(tally, values=tally.values + batches * corrections)


def fit_control_variate(
    simulator: Simulator, x: Floats, scenarios_needed: float, pivots_per_solve: float
) -> ControlVariate | None:
    """Return a control variate at x, or None if it would not pay for the scenarios that are still needed."""
    stage = simulator.model.second
    if not _has_dual_planes(simulator):
        return None
    if _sample_ratio(stage, pivots_per_solve, NOMINAL_PLANES) < MIN_SAMPLE_RATIO:
        return None

    wanted = np.clip(TRAINING_SHARE * scenarios_needed, MIN_TRAINING_SIZE, MAX_TRAINING_SIZE)
    training_size = 2 ** int(np.log2(wanted))
    max_planes = max(MAX_SLOPES // stage.loading.shape[1], 1)
    planes = DualPlanes.most_frequent(simulator.dual_planes(x, training_size), max_planes)
    if not len(planes.intercepts):
        return None

    trial = simulator.tally_fresh_batches(x, TRIAL_BATCH_SIZE, TRIAL_BATCHES, planes)
    trial.require_complete()
    cost = trial.sums[rows.COST]
    control = trial.sums[rows.CONTROL]
    ratio = _sample_ratio(stage, pivots_per_solve, len(planes.intercepts))
    plain_variance = float(np.var(cost))
    reduced_variance = float(np.var(cost - control) + np.var(control) / ratio)
    if plain_variance > MIN_VARIANCE_REDUCTION * reduced_variance > 0:
        return ControlVariate(planes, ratio, plain_variance / reduced_variance)
    return None


def _has_dual_planes(simulator: Simulator) -> bool:
    """Return whether there is a random ξ, which is always finite, and in which duals give valid planes."""
    stage = simulator.model.second
    finite_factors = [factor for factor in simulator.population if isinstance(factor, FiniteFactor)]
    if not all(np.isfinite(factor.outcomes).all() for factor in finite_factors):
        return False
    return stage.loading.shape[1] > 0 and DualPlanes.are_valid_for(stage)


def _sample_ratio(stage: SecondStage, pivots_per_solve: float, plane_count: int) -> int:
    """Return the evaluations of Q̃ that take OVERHEAD of one solve's time, rounded down to a power of two.

    The times are rough nanoseconds. They are modelled and not measured, so that a seed gives one answer.
    """
    dimension = stage.loading.shape[1]  # of ξ
    solve_time = 15 * pivots_per_solve * (stage.n + stage.m) + 10 * len(stage.base)
    evaluation_time = 100 + 50 * dimension + 0.08 * plane_count * (dimension + 16)
    affordable = max(int(OVERHEAD * solve_time / evaluation_time), 1)
    return 1 << (affordable.bit_length() - 1)
