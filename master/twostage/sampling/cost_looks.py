"""Looks at a decision's cost in fresh samples, and what the next look would take."""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.intervals import AlphaSpending, Estimate, student_quantile
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.sampling.control import OVERHEAD, Control
from scenarist.master.twostage.sampling.draws import Draws
from scenarist.master.twostage.sampling.evidence import Candidate, Evidence

BATCHES, MIN_BATCHES = 64, 16
INTERIM, HOPEFUL, FINAL = 0.08, 0.25, 0.6  # what a look takes of the error rate that is left
CONTROL_WORTHWHILE = 2**16  # scenarios still to be solved
MARGIN = 1.15  # on the size that a final look is expected to need


@storable("Rates", "size effort seconds pivots variance")
@dataclass
class Rates:
    """What the last look showed. Apart from its size, all is per solved scenario."""

    size: int
    effort: float
    seconds: float
    pivots: float
    variance: float


class CostLooks(Checkpointable):
    """Of one decision."""

    STORED = {"control": "_control", "sought": "_sought", "values": "_values", "rates": "rates"}

    def __init__(
        self,
        candidate: Candidate,
        draws: Draws,
        feasible: FeasibleSet,
        evidence: Evidence,
        budget: AlphaSpending,
    ) -> None:
        self._candidate, self._draws, self._feasible = candidate, draws, feasible
        self._evidence, self._budget = evidence, budget
        self._control: Control | None = None
        self._sought = False
        self._values: list[float] = []
        self.rates: Rates | None = None  # None if the cost is known exactly

    def look(self, batch: int, batches: int, share: float, extend: bool = False) -> None:
        """From fresh batches of this size, added to those of the last look if `extend`."""
        draws, candidate, x = self._draws, self._candidate, self._candidate.x
        if draws.covers(batch * batches):
            return self._look_at_all()
        miss, began, pivots = 0.5 * self._budget.spend(share), draws.spent(), draws.work
        if self._control:
            tally = self._control.tally(draws, x, batch, batches)
        else:
            tally = draws.tally(draws.over(draws.fresh(batch * batches, batches), x), x, batches)
        tally.check(x, self._feasible)
        self._values = self._values * extend + tally.values.tolist()
        candidate.tested += batch * len(tally.values)
        if len(self._values) >= MIN_BATCHES:
            cost = Estimate.from_batches(np.array(self._values), miss).widened(tally.error, 0)
            if candidate.cost is None or cost.width <= candidate.cost.width:
                self._note(cost)
        if not tally.complete:
            raise Stop("time_limit")
        price, size = draws.spent(since=began), batch * batches
        effort = price.effort / size * (1 + OVERHEAD * bool(self._control))
        variance = batch * float(np.var(self._values, ddof=1))
        self.rates = Rates(
            batch * len(self._values), effort, price.seconds / size, (draws.work - pivots) / size, variance
        )

    def needed(self, room: float) -> float:
        """The scenarios that a final look needs for an interval this wide."""
        assert self.rates
        reach = student_quantile(BATCHES, 0.5 * (1 - HOPEFUL) * FINAL * self._budget.left)
        return MARGIN * self.rates.variance * (2 * reach / room) ** 2 if room > 0 else math.inf

    def seek_control(self, needed: float) -> None:
        """Use a control variate from now on, if that pays for so many scenarios. It is tried once."""
        if (rates := self.rates) is None or self._sought or needed < CONTROL_WORTHWHILE:
            return
        self._control = Control.fitted(self._draws, self._candidate.x, needed, rates.pivots)
        self._sought = True
        if self._control:
            rates.variance /= self._control.gain
            rates.effort, rates.seconds = rates.effort * (1 + OVERHEAD), rates.seconds * (1 + OVERHEAD)

    def _look_at_all(self) -> None:
        tally = self._draws.tally(self._draws.model, self._candidate.x, 1)
        tally.check(self._candidate.x, self._feasible)
        if not tally.complete:
            raise Stop("time_limit")
        self._candidate.tested, self.rates = 0, None
        self._note(Estimate.exact(float(tally.values[0])).widened(tally.error, 0))

    def _note(self, cost: Estimate) -> None:
        candidate, draws = self._candidate, self._draws
        candidate.cost, candidate.scheme, candidate.tail_caveat = cost, draws.scheme, draws.tail_caveat
        self._evidence.note(candidate)
