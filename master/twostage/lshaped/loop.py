"""The inexact-cut L-shaped method (Van Slyke and Wets, 1969; Shanbhag, 2005, section 2.2)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from scenarist.master.checkpoints.state import Kept, State, storable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.oracle import PROBE, Round, Rounds
from scenarist.master.twostage.lshaped.trust_region import TrustRegion, UnboundedRay
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import Model
from scenarist.workers.core import tolerances

RELAXATION_TOLERANCE = 1e-4  # to which an integer problem's relaxation is solved first, for its cuts
PATIENCE = 8  # rounds in a row that teach nothing before the run is called stalled
POOR = 1.5  # a round stops early if the cost seems to exceed the model by this many predicted decreases


@storable
@dataclass(frozen=True)
class Start:
    x: Floats | None = None
    value: float = 0.0  # an estimate of the objective
    radius: float = 0.1  # of the first trust region, relative to x
    regret: float = math.inf  # how far from optimal x may be, relative to the objective
    solves: int = 0  # what finding x took; counted with the first iteration
    work: int = 0

    @classmethod
    def near(cls, x: Floats, value: float, size: int) -> "Start":
        """From a good x, the optimum of a sample this large is about 1/√size away, and 1/size better."""
        return cls(x, value, 0.5 / math.sqrt(size), 1 / size)


def falls_forever(first: Program, rounds: Rounds, direction: Floats) -> bool:
    own = float(first.cost @ direction)
    return own + rounds.growth(direction) < -tolerances.DUAL * (tolerances.DUAL_FLOOR + abs(own))


class LShaped(Kept):
    """Trial points come from projections until one is feasible, then from a trust region, and for an
    integer problem, once its relaxation is solved, from the integer master."""

    KEPT = (
        "_start",
        "_x",
        "_cuts",
        "_feasible",
        "_region",
        "_branching",
        "_unbounded",
        "_idle_rounds",
        "_last",
    )

    def __init__(
        self, model: Model, rounds: Rounds, feasible: FeasibleSet, progress: Progress, affordable_cuts: float
    ) -> None:
        self._model, self._first, self._rounds, self._progress = model, model.first, rounds, progress
        self._feasible = feasible
        self._master = MasterProblem(model.first, rounds.groups, self._feasible, progress, affordable_cuts)
        self._cuts = self._master.cuts
        self._region: TrustRegion | None = None
        self._integer = bool(model.first.integer.any())
        self._branching = False
        self._unbounded: Stop | None = None  # why the problem is unbounded if it has a feasible point
        self._idle_rounds = 0
        self._last: Floats | None = None

    def run(self, start: Start) -> None:
        """Runs until it raises Stop. A resumed run has no use for `start`."""
        progress = self._progress
        if saved := progress.follow(self):
            self.restore(saved)
            progress.end_iteration(False)
        else:
            self._start, self._x = start, self._feasible.admitted(start.x)
        while True:
            epsilon = self._epsilon(self._start)
            poor = self._estimate_if_poor if self._may_stop_early() else None
            round, chosen = self._rounds.evaluate(self._x, epsilon, poor), False
            counts = self._counts(round)
            try:
                self._check_progress(round)
                counts["feasibility_cuts"] = self._feasible.add(round.x, round.feasibility_cuts)
                counts["optimality_cuts"] = self._cuts.add(round)
                self._x, chosen = self._next_point(round, self._start), True
            finally:
                cancelled = progress.record(epsilon, round.error, None, chosen, **counts)
            progress.end_iteration(cancelled)

    def restore(self, state: State) -> None:
        if region := state["region"]:
            self._region = self._region_around(region["centre"], region["value"], 1.0)
        super().restore(state)

    def _counts(self, round: Round) -> dict[str, int]:
        before = Start() if self._progress.history else self._start
        return {
            "solves": before.solves + round.solves,
            "work": before.work + round.work,
            "fallbacks": round.fallbacks,
        }

    def _region_around(self, centre: Round, value: float, radius: float) -> TrustRegion:
        falls = partial(falls_forever, self._first, self._rounds)
        return TrustRegion(self._master, self._progress, falls, centre, value, radius)

    def _epsilon(self, start: Start) -> float:
        """ε₀ / decayᵏ relative to the objective, and well within the decrease being tested."""
        progress, options, region = self._progress, self._progress.options, self._region
        if not options.inexact or self._idle_rounds or self._branching:
            return 0.0
        value = region.value if region else start.value
        predicted = region.predicted if region else start.regret * progress.size(value)
        scheduled = options.epsilon * options.epsilon_decay ** -len(progress.history) * progress.size(value)
        epsilon = min(scheduled, 0.1 * predicted)
        return epsilon if epsilon > 0.1 * progress.tolerance(value) else 0.0

    def _may_stop_early(self) -> bool:
        region = self._region
        if region is None or not self._progress.options.inexact or self._idle_rounds:
            return False
        return not (self._branching or self._unbounded or region.by_newton) and math.isfinite(
            region.predicted
        )

    def _estimate_if_poor(self, so_far: Round) -> float | None:
        """The recourse at x as the first chunks suggest, if they say that x is worse than the centre."""
        assert self._region
        if so_far.feasibility_cuts:
            return math.inf
        cuts = self._cuts
        excess = PROBE * float(cuts.rises(so_far).sum())
        return (
            float(cuts.levels(so_far.x)[1].sum()) + excess
            if excess > POOR * self._region.predicted > 0
            else None
        )

    def _check_progress(self, round: Round) -> None:
        if round.failed is not None and not round.feasibility_cuts:
            raise Stop("stalled", f"No solver could solve {self._model.scenarios.label(round.failed)}.")
        value = self._first.objective(round.x) + round.upper
        known = self._region.value if self._region and not self._branching else self._progress.best.value
        learned = max(known - value, value - round.error - self._master.value(round.x))
        idle = math.isfinite(value) and learned < 0.01 * self._progress.tolerance(value)
        repeated = self._last is not None and np.array_equal(round.x, self._last)
        self._idle_rounds, self._last = self._idle_rounds + 1 if idle or repeated else 0, round.x
        if self._idle_rounds > PATIENCE:
            raise Stop("stalled", "Rounding errors keep the bounds from meeting; try a larger tol.")

    def _next_point(self, round: Round, start: Start) -> Floats:
        progress, first, x = self._progress, self._first, round.x
        allowed = not round.feasibility_cuts and first.violation(x) <= tolerances.PRIMAL
        recourse = round.upper if round.estimate is None else round.estimate
        value = first.objective(x) + recourse if allowed else math.inf
        decision = allowed and round.complete and np.array_equal(x[first.integer], x[first.integer].round())
        if decision:
            progress.offer(x, value)
        if round.unbounded is not None:
            place = self._model.scenarios.label(round.unbounded) + " of a sample" * bool(self._model.law)
            self._unbounded = Stop("unbounded", f"The second-stage cost has no limit in {place}.")
        if self._unbounded is None:
            if self._region is None and not allowed:
                return self._feasible.nearest(x, integral=False)
            try:
                trial = None if self._branching else self._descend(round, value, start)
                return self._branch() if trial is None else trial
            except UnboundedRay as ray:
                self._unbounded = ray
        if decision or progress.best.x is not None:
            raise self._unbounded
        return self._feasible.nearest(x, integral=self._integer)

    def _descend(self, round: Round, value: float, start: Start) -> Floats | None:
        """The next continuous point; None once an integer problem's relaxation is solved."""
        progress = self._progress
        if self._region is None:
            self._region = self._region_around(round, value, start.radius)
        else:
            self._region.observe(round, value)
        relaxed = RELAXATION_TOLERANCE * progress.size(self._region.value) * self._integer
        trial = self._region.propose(0.99 * max(progress.tolerance(self._region.value), relaxed))
        if trial is None:
            return None if self._integer else self._region.centre.x
        return np.clip(trial, self._first.lower, self._first.upper)

    def _branch(self) -> Floats:
        self._branching, progress = True, self._progress
        rough = 0.1 * min(progress.gap, 0.1) * progress.size(progress.lower)
        proposal = self._master.over_integers(gap=max(rough, 0.25 * progress.tolerance(progress.lower)))
        if proposal is None and progress.best.x is None:
            raise self._feasible.infeasibility(integral=True)
        if proposal is None or self._region is None:
            raise Stop("stalled", "The integer master problem is numerically inconsistent.")
        return self._region.along(proposal.x) if proposal.unbounded else proposal.x
