"""The inexact-cut L-shaped method (Van Slyke and Wets, 1969; Shanbhag, 2005, section 2.2)."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from scenarist.master.options import Options
from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.master_problem import MasterProblem
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.rounds import Round, Rounds
from scenarist.master.twostage.trust_region import TrustRegion, Unbounded
from scenarist.problems.arrays import Floats
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.workers import tolerances
from scenarist.workers.pool.remote import open_pool
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage.partition import Partition

DEFAULT_GROUPS = 100
RELAXATION_TOLERANCE = 1e-4  # to which an integer problem's relaxation is solved first, for its cuts
PATIENCE = 8  # rounds in a row that teach nothing before the run is called stalled


def solve_lshaped(model: Model, progress: Progress) -> None:
    """Runs until it raises Stop."""
    options = progress.options
    partition = Partition.of(model, _group_count(options, len(model.scenarios)))
    try:
        pool = open_pool(options.workers, options.address, len(partition.chunks) - 1, progress.deadline)
    except TimeoutError:
        raise Stop("time_limit") from None
    with closing(pool):
        LShaped(model, Rounds(model, partition, pool), progress).run()


def _group_count(options: Options, scenarios: int) -> int:
    named = {"auto": DEFAULT_GROUPS, "single": 1, "multi": scenarios}
    return named[options.cuts] if isinstance(options.cuts, str) else options.cuts


class LShaped:
    """Trial points come from projections until one is feasible, then from a trust region, and for an
    integer problem, once its relaxation is solved, from the integer master."""

    def __init__(self, model: Model, rounds: Rounds, progress: Progress) -> None:
        self._model, self._first, self._rounds, self._progress = model, model.first, rounds, progress
        self._feasible = FeasibleSet(model.first, model.scenarios.label, progress)
        self._master = MasterProblem(model.first, rounds.groups, self._feasible, progress)
        self._region: TrustRegion | None = None
        self._integer = bool(model.first.integer.any())
        self._branching = False
        self._unbounded: str | None = None  # why the problem is unbounded if it has a feasible point
        self._idle_rounds = 0
        self._last: Floats | None = None
        self._estimate = 0.0  # of the objective

    def run(self) -> None:
        progress, x = self._progress, self._start()
        while True:
            epsilon = self._epsilon()
            round = self._rounds.evaluate(x, epsilon, progress.seconds_left())
            counts = {"work": round.work, "fallbacks": round.fallbacks}
            try:
                self._check_progress(round, epsilon)
                counts["feasibility_cuts"] = self._feasible.add(round)
                counts["optimality_cuts"] = self._master.add(round)
                x = self._next_point(round)
            finally:
                cancelled = progress.record(epsilon, round.error, **counts)
            progress.stop_if_closed()
            if cancelled:
                raise Stop("interrupted")
            if len(progress.history) == progress.options.max_iterations:
                raise Stop("iteration_limit")

    def _start(self) -> Floats:
        """The decision that is best for the mean scenario, if there is one."""
        mean = extensive_form(self._model.at_mean())
        found = solve_continuous(replace(mean, integer=np.zeros(mean.n, bool)), self._progress.deadline)
        if found.outcome == "optimal":
            self._estimate = found.value
            return found.x[: self._first.n]
        return self._feasible.nearest(np.zeros(self._first.n), integral=False)

    def _epsilon(self) -> float:
        """ε₀ / decayᵏ relative to the objective, and well within the decrease being tested."""
        progress, options = self._progress, self._progress.options
        if not options.inexact or self._idle_rounds or self._branching:
            return 0.0
        value, predicted = (
            (self._region.value, self._region.predicted) if self._region else (self._estimate, math.inf)
        )
        scheduled = options.epsilon * options.epsilon_decay ** -len(progress.history) * progress.size(value)
        epsilon = min(scheduled, 0.1 * predicted)
        return epsilon if epsilon > 0.1 * progress.tolerance(value) else 0.0

    def _check_progress(self, round: Round, epsilon: float) -> None:
        if round.failed is not None and not round.feasibility_cuts:
            raise Stop("stalled", f"No solver could solve {self._model.scenarios.label(round.failed)}.")
        value = self._first.objective(round.x) + round.upper
        known = self._region.value if self._region and not self._branching else self._progress.best.value
        noticeable = 0.01 * self._progress.tolerance(value)
        idle = (
            math.isfinite(value)
            and max(known - value, value - round.error - self._master.value(round.x)) < noticeable
        )
        repeated = self._last is not None and np.array_equal(round.x, self._last)
        self._idle_rounds, self._last = self._idle_rounds + 1 if idle or repeated else 0, round.x
        if self._idle_rounds > PATIENCE:
            raise Stop("stalled", "Rounding errors keep the bounds from meeting; try a larger tol.")

    def _next_point(self, round: Round) -> Floats:
        progress, first, x = self._progress, self._first, round.x
        allowed = not round.feasibility_cuts and first.violation(x) <= tolerances.PRIMAL
        value = first.objective(x) + round.upper if allowed else math.inf
        decision = allowed and np.array_equal(x[first.integer], x[first.integer].round())
        if decision:
            progress.offer(x, value)
        if round.unbounded is not None:
            self._unbounded = (
                f"The second-stage cost has no limit in {self._model.scenarios.label(round.unbounded)}."
            )
        if self._unbounded is None:
            if self._region is None and not allowed:
                return self._feasible.nearest(x, integral=False)
            try:
                return self._descend(x, value)
            except Unbounded:
                self._unbounded = "The objective improves without limit along a ray of first-stage decisions."
        if decision or progress.best.x is not None:
            raise Stop("unbounded", self._unbounded)
        return self._feasible.nearest(x, integral=self._integer)

    def _descend(self, x: Floats, value: float) -> Floats:
        progress = self._progress
        if not self._branching:
            if self._region is None:
                self._region = TrustRegion(self._master, progress, self._falls_forever, x, value)
            else:
                self._region.observe(x, value)
            size = progress.size(self._region.value)
            tol = max(progress.options.tol, RELAXATION_TOLERANCE) if self._integer else progress.options.tol
            trial = self._region.propose(0.99 * tol * size)
            if trial is not None or not self._integer:
                return (
                    self._region.centre
                    if trial is None
                    else np.clip(trial, self._first.lower, self._first.upper)
                )
            self._branching = True
        proposal = self._master.minimise_integer(gap=0.25 * progress.tolerance(progress.lower))
        if proposal is None and progress.best.x is None:
            raise self._feasible.infeasibility(integral=True)
        if proposal is None or proposal.unbounded:
            raise Stop("stalled", "The integer master problem is numerically inconsistent.")
        progress.raise_lower(proposal.bound)
        return proposal.x

    def _falls_forever(self, direction: Floats) -> bool:
        own = float(self._first.cost @ direction)
        growth = self._rounds.growth(direction, self._progress.seconds_left())
        return own + growth < -tolerances.DUAL * (tolerances.DUAL_FLOOR + abs(own))
