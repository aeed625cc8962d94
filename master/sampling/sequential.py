"""Grows samples until a confidence interval for the optimum is narrow enough.

A stage chooses a decision, estimates its cost, and bounds its regret, each from samples of its own. The
next step is a larger stage or a finer estimate of the cost, whichever promises to finish with less work.
"""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarist.master.sampling.averages import Averages, Breached
from scenarist.master.sampling.cut_sampling import CutSampling
from scenarist.master.sampling.draws import UNBOUNDED_OUTCOMES, Draws, Tally
from scenarist.master.sampling.evidence import Candidate, Evidence
from scenarist.master.sampling.intervals import Budget, Estimate, student
from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped import Start
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.start import mean_start, open_pool_for
from scenarist.master.twostage.trust_region import UnboundedRay
from scenarist.problems.arrays import Floats
from scenarist.problems.errors import warn
from scenarist.problems.twostage.model import Model
from scenarist.workers.sampling import tally as rows
from scenarist.workers.twostage.partition import MOST_CHUNKS, scenario_cost

SOLVING = 1  # the purpose of these samples
FIRST_ROUND_COST, LARGEST_FIRST_SIZE = 2**19, 4096
LEAST_SIZE, LEAST_IN_TAIL = 256, 32  # a stage's tests assume this size, and this many in CVaR's tail
REPLICATIONS, REPLICATION_RATIO = 8, 4  # how many, and how much smaller than the sample that chose x
BATCHES, FEWEST_BATCHES, PILOT_RATIO = 32, 8, 4
REGRET_SHARE = 0.2  # of the error rate; the two ends of the cost share the rest
INTERIM, FINAL = 0.08, 0.6  # what a look at the cost takes of the error rate that is left
EXTENSIONS = (1.0, 0.5, 1.0)  # the batches that a final look adds at each try, relative to its plan
ACCURACY = 0.05  # of sample-average solves, relative to `tol`
POLISHING_ROUNDS = 8
LARGEST_STEP, LARGEST_SAMPLE = 16, 2**34
MOST_UNBOUNDED, MOST_BREACHES = 6, 100  # in a row


def solve_sampled(model: Model, progress: Progress, cut_sampling: bool) -> None:
    """Runs until it raises Stop."""
    with closing(open_pool_for(model, progress, MOST_CHUNKS)) as pool:
        Sequential(Draws(model, pool, progress, SOLVING), progress, cut_sampling).run()


@dataclass(frozen=True)
class _Price:
    """What a piece of work took."""

    effort: float
    seconds: float


@dataclass(frozen=True)
class _Look:
    """The last look at the cost; its price and variance are per scenario."""

    size: int
    price: _Price
    variance: float


def _near(x: Floats, value: float, size: int) -> Start:
    """From a good x, the optimum of a sample this large is about 1/√size away, and 1/size better."""
    return Start(x, value, 0.5 / math.sqrt(size), 1 / size)


class Sequential:
    def __init__(self, draws: Draws, progress: Progress, cut_sampling: bool) -> None:
        self._draws, self._progress, self._first = draws, progress, draws.model.first
        self._feasible = FeasibleSet(self._first, None, progress)
        self._averages = Averages(draws, self._feasible, progress)
        self._cut_sampling = cut_sampling
        self._evidence = Evidence(self._feasible, progress)
        miss = 1 - progress.options.confidence
        self._cost_budget, self._regret_budget = (
            Budget((1 - REGRET_SHARE) * miss),
            Budget(REGRET_SHARE * miss),
        )
        tail = 1 - draws.model.risk.level if draws.model.risk else 1
        self._least = max(LEAST_SIZE, 1 << math.ceil(math.log2(LEAST_IN_TAIL / tail)))
        self._stages, self._recorded = 0, (0, 0, 0)
        self._stage_price = _Price(0, 0)
        self._look: _Look | None = None  # None if the cost is known exactly

    def run(self) -> None:
        progress, start = self._progress, mean_start(self._draws.model, self._progress)
        affordable = 2 ** round(math.log2(FIRST_ROUND_COST / scenario_cost(self._draws.model.second)))
        size = progress.options.samples or max(int(min(affordable, LARGEST_FIRST_SIZE)), self._least)
        tol, unbounded, breaches = ACCURACY * progress.tol, 0, 0
        while True:
            try:
                start = replace(start, x=self._feasible.admitted(start.x))
                candidate = self._stage(start, size, tol)
                unbounded = breaches = 0
                while (step := self._plan(candidate)) == 1:
                    self._refine(candidate)
            except Breached:
                breaches += 1
                if breaches > MOST_BREACHES:
                    raise Stop(
                        "stalled", "Each decision tried was infeasible in some fresh scenario."
                    ) from None
            except UnboundedRay as ray:  # a small sample may lack the outcomes that bound the problem
                unbounded, size = unbounded + 1, 2 * size
                self._judge(ray, start, size, unbounded)
            else:
                assert candidate.cost
                start = _near(candidate.x, candidate.cost.mean, size)
                expected = candidate.regret / step / progress.size(candidate.cost.mean)
                size, tol = size * step, max(ACCURACY * progress.tol, min(0.1 * expected, 1e-2))
                self._draws.pool.expect(step * self._stage_price.seconds)
                self._check_size(size)

    def _stage(self, start: Start, size: int, tol: float) -> Candidate:
        draws = self._draws
        if self._stages and draws.covers(size):
            self._solve_whole(start)
        assert start.x is not None
        if not self._stages:
            self._probe(start.x)
        began = self._spent()
        if self._cut_sampling:
            # The t-test cannot tell apart decisions a few standard errors apart. One shared sample can.
            x = CutSampling(draws, self._feasible, self._progress, size).decide(
                start, tol, self._end_iteration
            )
            x = self._averages.decide(_near(x, start.value, size), size, tol, POLISHING_ROUNDS)
        else:
            x = self._averages.decide(start, size, tol)
        candidate = Candidate(x, size)
        with self._iteration(candidate):
            self._probe(x)
            self._estimate(candidate, PILOT_RATIO * max(size, self._least) // BATCHES, BATCHES, INTERIM)
            self._stages += 1
            if not self._progress.closed:  # which an earlier stage's lower end may bring about
                self._bound_regret(candidate, max(size, self._least) // REPLICATION_RATIO, tol)
        self._stage_price = self._spent(since=began)
        return candidate

    def _bound_regret(self, candidate: Candidate, size: int, tol: float) -> None:
        miss = self._regret_budget.spend(1 / (self._stages + 2))
        assert candidate.cost
        if found := self._averages.replicate(
            _near(candidate.x, candidate.cost.mean, size), size, REPLICATIONS, tol
        ):
            costs, bounds = found
            candidate.replicated_cost = Estimate.of(costs, miss).upper
            candidate.replicated_regret = Estimate.of(costs - bounds, miss).upper

    @contextmanager
    def _iteration(self, candidate: Candidate) -> Iterator[None]:
        try:
            yield
        except Breached:
            self._evidence.withdraw(candidate)
            self._end_iteration(samples=candidate.samples)
            raise
        except (Stop, KeyboardInterrupt):
            self._record(samples=candidate.samples)
            raise
        self._end_iteration(samples=candidate.samples)

    def _judge(self, ray: UnboundedRay, start: Start, size: int, streak: int) -> None:
        """Stops the run, unless a larger sample may yet be bounded."""
        if self._draws.covers(size):
            self._solve_whole(start)
        if self._averages.confirms(ray.direction, size):
            raise Stop("unbounded", f"{ray.message} So it does in each of many fresh samples.")
        if streak == MOST_UNBOUNDED:
            raise Stop("stalled", "The samples are unbounded, each along its own ray. Bound the first stage.")

    def _solve_whole(self, start: Start) -> None:
        run = self._averages.whole(start, self._progress.tol * ACCURACY)
        if run.best.x is not None:
            count, regret = len(self._draws.model.scenarios), max(run.best.value - run.lower, 0.0)
            self._evidence.note(Candidate(run.best.x, count, Estimate.exact(run.best.value), regret))
        self._end_iteration(samples=len(self._draws.model.scenarios))
        raise Stop("stalled", "The bounds did not meet, although every scenario was solved.")

    def _probe(self, x: Floats) -> None:
        if broken := self._draws.adapt(x):
            self._check(broken, x)

    def _check(self, tally: Tally, x: Floats) -> None:
        if self._feasible.add(x, tally.feasibility_cuts):
            raise Breached
        if tally.total(rows.UNBOUNDED_WEIGHT):
            raise Stop("unbounded", UNBOUNDED_OUTCOMES)
        if tally.failure:
            raise Stop("stalled", f"No solver could solve {tally.failure} of a sample.")

    def _estimate(
        self, candidate: Candidate, batch: int, batches: int, share: float, earlier: tuple[float, ...] = ()
    ) -> tuple[float, ...]:
        """One look at the cost, from fresh batches and the `earlier` ones. Returns the values of all."""
        if self._draws.covers(batch * batches):
            self._estimate_whole(candidate)
            return ()
        draws, x, began = self._draws, candidate.x, self._spent()
        miss = 0.5 * self._cost_budget.spend(share)
        tally = draws.tally(draws.over(draws.fresh(batch * batches, batches), x), x, batches)
        self._check(tally, x)
        values = (*earlier, *tally.values.tolist())
        if len(values) >= FEWEST_BATCHES:
            cost = Estimate.of(np.array(values), miss).widened(tally.error, 0)
            candidate.tested += batch * len(tally.values)
            if candidate.cost is None or cost.width <= candidate.cost.width:
                candidate.cost, candidate.scheme, candidate.tail_caveat = (
                    cost,
                    draws.scheme,
                    draws.tail_caveat,
                )
            self._evidence.note(candidate)
        if not tally.complete:
            raise Stop("time_limit")
        spent, size = self._spent(since=began), batch * batches
        price = _Price(spent.effort / size, spent.seconds / size)
        self._look = _Look(batch * len(values), price, batch * cost.deviation**2)
        return values

    def _needed(self, candidate: Candidate, regret: float) -> float:
        """The scenarios that a final look needs if the regret is this."""
        assert candidate.cost and self._look
        room = self._progress.tolerance(candidate.cost.mean) - regret
        reach = student(BATCHES, 0.5 * FINAL * self._cost_budget.left)
        return 1.2 * self._look.variance * (2 * reach / room) ** 2 if room > 0 else math.inf

    def _plan(self, candidate: Candidate) -> int:
        """By what factor the next stage is to be larger; 1 to refine the cost instead."""
        draws, stage, look = self._draws, self._stage_price, self._look
        if look is None or look.variance == 0:  # only the regret is left to reduce
            return 4

        def effort(step: int) -> float:
            needed = self._needed(candidate, candidate.regret / step)
            if draws.covers(needed) and needed < math.inf:
                needed = len(draws.model.scenarios)
            return (step > 1) * step * stage.effort + needed * look.price.effort

        steps = [2**power for power in range(12)]
        step = min(steps, key=effort) if effort(steps[-1]) < math.inf else LARGEST_STEP
        step = (
            step if step <= 8 else min(step // 4, LARGEST_STEP)
        )  # a long leap is better planned from midway
        # Under a time limit the aim is the narrowest interval that can still be had.
        while step > 1 and step * stage.seconds > 0.6 * self._progress.seconds_left():
            step //= 2
        return step

    def _refine(self, candidate: Candidate) -> None:
        assert candidate.cost and self._look
        draws, look = self._draws, self._look
        needed = max(self._needed(candidate, candidate.regret), 2 * look.size)
        if (
            needed > 1e8
            and candidate.cost.lower < 0 < candidate.cost.upper
            and not self._progress.options.abs_tol
        ):
            warn("the optimum is near zero, where tol asks for a very large sample; consider abs_tol")
        possible = self._progress.seconds_left() / look.price.seconds
        final = needed <= LARGEST_STEP * look.size or possible <= LARGEST_STEP * look.size
        size = int(
            max(min(needed if final else min(needed / 4, LARGEST_STEP * look.size), possible), 2 * BATCHES)
        )
        self._check_size(size)
        draws.pool.expect(needed * look.price.seconds)
        batch, values = 1 << int(math.log2(size / BATCHES)), tuple[float, ...]()
        for extension in EXTENSIONS if final else (1.0,):
            with self._iteration(candidate):
                batches = math.ceil(extension * size / batch)
                values = self._estimate(candidate, batch, batches, FINAL if final else INTERIM, values)
            if not values or self._needed(candidate, candidate.regret) > 2 * sum(EXTENSIONS) * size:
                break

    def _estimate_whole(self, candidate: Candidate) -> None:
        tally = self._draws.tally(self._draws.model, candidate.x, 1)
        self._check(tally, candidate.x)
        if not tally.complete:
            raise Stop("time_limit")
        candidate.cost = Estimate.exact(float(tally.values[0])).widened(tally.error, 0)
        candidate.tested, candidate.scheme, self._look = 0, self._draws.scheme, None
        self._evidence.note(candidate)

    def _check_size(self, size: int) -> None:
        if size > LARGEST_SAMPLE:
            raise Stop("stalled", f"An interval this narrow needs more than {LARGEST_SAMPLE:.0e} scenarios.")

    def _spent(self, since: _Price | None = None) -> _Price:
        since = since or _Price(0, 0)
        return _Price(self._draws.effort - since.effort, time.monotonic() - since.seconds)

    def _end_iteration(self, **facts: Any) -> None:
        self._progress.end_iteration(self._record(**facts))

    def _record(self, **facts: Any) -> bool:
        before = self._recorded
        self._evidence.publish()
        self._recorded = self._draws.solves, self._draws.work, len(self._feasible.limits)
        solves, work, cuts = (now - then for now, then in zip(self._recorded, before, strict=True))
        return self._progress.record(solves=solves, work=work, feasibility_cuts=cuts, **facts)
