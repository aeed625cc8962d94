"""A control variate for the cost of one decision: its approximation by stored duals.

E[Q] = E[Q − Q̃] + E[Q̃] for any Q̃. The first term varies little, and the second needs no solves.
"""

from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.sampling.draws import Draws, Tally
from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.planes import Planes

TRAINING_SHARE, TRAINING_SIZES = 1 / 64, (2048, 16384)
TRIAL_BATCH, TRIAL_BATCHES = 32, 64
MAX_NUMBERS = 2**18  # in all the planes
OVERHEAD = 1 / 3  # the time spent on E[Q̃], relative to that on solves
MIN_RATIO, MIN_GAIN = 4, 2.0


storable("Planes", "intercepts slopes")(Planes)


@storable("Control", "planes ratio gain")
@dataclass(frozen=True)
class Control:
    planes: Planes
    ratio: int  # approximate scenarios per solved one
    gain: float  # by which the variance falls

    @classmethod
    def fitted(cls, draws: Draws, x: Floats, needed: float, pivots: float) -> "Control | None":
        """None unless it pays for `needed` scenarios that take this many pivots each."""
        stage = draws.model.second
        width = stage.loading.shape[1]
        # Rough nanoseconds, counted and not timed, so that a seed gives one answer.
        solve = 15 * pivots * (stage.n + stage.m) + 10 * len(stage.base)

        def ratio(planes: int) -> int:
            approximate = 100 + 50 * width + 0.08 * planes * (width + 16)
            affordable = max(int(OVERHEAD * solve / approximate), 1)
            return 1 << (affordable.bit_length() - 1)  # rounded down to a power of two

        finite = all(
            np.isfinite(own.outcomes).all() for own in draws.population if isinstance(own, FiniteFactor)
        )
        if not (width and finite and Planes.suit(stage)) or ratio(64) < MIN_RATIO:
            return None
        found = draws.planes(x, 1 << int(np.log2(np.clip(TRAINING_SHARE * needed, *TRAINING_SIZES))))
        planes = Planes.commonest(found, max(MAX_NUMBERS // width, 1))
        if not len(planes.intercepts):
            return None
        model = draws.over(draws.fresh(TRIAL_BATCH * TRIAL_BATCHES, TRIAL_BATCHES), x)
        trial = draws.tally(model, x, TRIAL_BATCHES, planes=planes)
        if not trial.complete:
            raise Stop("time_limit")
        cost, control, own = trial.sums[rows.COST], trial.sums[rows.CONTROL], ratio(len(planes.intercepts))
        left = float(np.var(cost - control) + np.var(control) / own)
        return cls(planes, own, float(np.var(cost)) / left) if np.var(cost) > MIN_GAIN * left > 0 else None

    def tally(self, draws: Draws, x: Floats, batch: int, batches: int) -> Tally:
        """Like a plain tally of fresh batches, with less variance in the values."""
        large = draws.over(draws.fresh(self.ratio * batch * batches, batches), x)
        approximate = draws.approximate(large, x, batches, self.planes)
        tally = draws.tally(
            draws.over(draws.fresh(batch * batches, batches), x), x, batches, planes=self.planes
        )
        corrections = approximate[: len(tally.values)] - tally.sums[rows.CONTROL]
        return replace(tally, values=tally.values + batches * corrections)
