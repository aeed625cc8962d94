"""Grows samples until a confidence interval for the optimum is narrow enough.

A stage chooses a decision, estimates its cost, and bounds its regret, each from samples of its own. The
next step is a larger stage or a finer estimate of the cost, whichever promises to finish with less work.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.master.run.intervals import AlphaSpending, Estimate
from scenarist.master.run.progress import INNER_ACCURACY, Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.solve import mean_start, open_pool_for
from scenarist.master.twostage.lshaped.stabilisation import UnboundedRay
from scenarist.master.twostage.lshaped.start import Start
from scenarist.master.twostage.sampling.averages import Averages
from scenarist.master.twostage.sampling.cost_looks import BATCHES, FINAL, HOPEFUL, INTERIM, CostLooks
from scenarist.master.twostage.sampling.cut_sampling import CutSampling
from scenarist.master.twostage.sampling.draws import Breached, Draws, Price
from scenarist.master.twostage.sampling.evidence import Candidate, Evidence
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import warn
from scenarist.problems.twostage.model import Model
from scenarist.workers.twostage.partition import MAX_CHUNKS, scenario_cost

SOLVING = 1  # the purpose of these samples
FIRST_ROUND_COST, LARGEST_FIRST_SIZE = 2**19, 4096
MIN_SIZE, MIN_IN_TAIL = 256, 32  # a stage's tests assume this size, and this many in CVaR's tail
REPLICATIONS, REPLICATION_RATIO = 8, 4  # how many, and how much smaller than the sample that chose x
FIRST_PILOT_RATIO = 8
REGRET_SHARE = 0.2  # of the error rate; the two ends of the cost share the rest
# The tries of a final look: what each adds, relative to the plan, and its share of the error rate.
TRIES = ((0.5, HOPEFUL), (0.5, FINAL), (0.5, FINAL), (1.0, FINAL))
POLISHING_ROUNDS = 8
LARGEST_STEP, LARGEST_SAMPLE = 16, 2**34
MAX_UNBOUNDED, MAX_BREACHES = 6, 100  # in a row


def solve_sampled(model: Model, progress: Progress, cut_sampling: bool) -> None:
    """Runs until it raises Stop."""
    with closing(open_pool_for(model, progress, MAX_CHUNKS)) as pool:
        Sequential(Draws(model, pool, progress, SOLVING), progress, cut_sampling).run()


@dataclass(frozen=True)
class _Stage:
    candidate: Candidate
    looks: CostLooks
    price: Price

    @property
    def cost(self) -> Estimate:
        assert self.candidate.cost
        return self.candidate.cost


@storable("PlannedLook", "batch batches share extend hopeless")
class PlannedLook(NamedTuple):
    batch: int
    batches: int
    share: float  # of the error rate that is left
    extend: bool
    hopeless: float  # if more scenarios than this prove to be needed, the later tries are dropped


def _checked_size(size: float) -> int:
    if size > LARGEST_SAMPLE:
        raise Stop("stalled", f"An interval this narrow needs more than {LARGEST_SAMPLE:.0e} scenarios.")
    return int(size)


class Sequential(Checkpointable):
    STORED = {
        "draws": "_draws",
        "feasible": "_feasible",
        "evidence": "_evidence",
        "cost_budget": "_cost_budget",
        "regret_budget": "_regret_budget",
        "stages": "_stages",
        "recorded": "_recorded",
        "start": "_start",
        "size": "_size",
        "tol": "_tol",
        "unbounded": "_unbounded",
        "breaches": "_breaches",
        "began": "_began",
        "search": "_search",
        "weighed": "_weighed",
        "tries": "_tries",
    }

    def __init__(self, draws: Draws, progress: Progress, cut_sampling: bool) -> None:
        self._draws, self._progress, self._cut_sampling = draws, progress, cut_sampling
        self._feasible = FeasibleSet(draws.model.first, None, progress)
        self._averages = Averages(draws, self._feasible, progress)
        self._evidence = Evidence(self._feasible, progress)
        miss = 1 - progress.options.confidence
        self._cost_budget = AlphaSpending((1 - REGRET_SHARE) * miss)
        self._regret_budget = AlphaSpending(REGRET_SHARE * miss)
        tail = 1 - draws.model.risk.level if draws.model.risk else 1
        self._least = max(MIN_SIZE, 1 << math.ceil(math.log2(MIN_IN_TAIL / tail)))
        self._stages, self._recorded = 0, (0, 0, 0)
        self._unbounded = self._breaches = 0  # in a row
        self._began = draws.spent()  # the present stage
        self._search: CutSampling | None = None  # while it chooses that stage's decision
        self._stage: _Stage | None = None  # once its regret is bounded
        self._weighed = False  # whether a control variate has been considered for it
        self._tries: list[PlannedLook] = []

    def run(self) -> None:
        progress, draws = self._progress, self._draws
        if saved := progress.register(self):
            self.restore(saved)
            progress.end_iteration(False)
        else:
            affordable = 2 ** round(math.log2(FIRST_ROUND_COST / scenario_cost(draws.model.second)))
            self._size = progress.options.samples or max(
                int(min(affordable, LARGEST_FIRST_SIZE)), self._least
            )
            self._start, self._tol = mean_start(draws.model, progress), INNER_ACCURACY * progress.tol
        while True:
            try:
                self._advance()
            except Breached:
                self._abandon_stage()
                self._breaches += 1
                if self._breaches > MAX_BREACHES:
                    raise Stop(
                        "stalled", "Each decision tried was infeasible in some fresh scenario."
                    ) from None
            except UnboundedRay as ray:  # a small sample may lack the outcomes that bound the problem
                self._abandon_stage()
                self._unbounded, self._size = self._unbounded + 1, 2 * self._size
                self._judge(ray, self._start, self._size, self._unbounded)

    def state(self) -> State:
        return super().state() | {"stage": self._stage and vars(self._stage)}

    def restore(self, state: State) -> None:
        if state["search"]:
            self._search = CutSampling(self._draws, self._feasible, self._progress, state["size"])
        super().restore(state)
        if stage := state["stage"]:
            candidate = self._evidence.own_copy(stage["candidate"])
            self._stage = _Stage(candidate, self._looks_at(candidate), stage["price"])
            self._stage.looks.restore(stage["looks"])

    def _advance(self) -> None:
        if (stage := self._stage) is None:
            self._new_stage()
        elif not self._weighed:
            self._weigh_control(stage)
        elif self._tries:
            self._look(stage)
        elif (step := self._plan(stage)) == 1:
            self._tries = self._planned_looks(stage)
        else:
            self._grow(stage, step)

    def _abandon_stage(self) -> None:
        self._stage, self._search, self._tries = None, None, []

    def _new_stage(self) -> None:
        draws, start = self._draws, replace(self._start, x=self._feasible.admitted(self._start.x))
        if self._search is None:
            if self._stages and draws.covers(self._size):
                self._solve_whole(self._start)
            if not self._stages and draws.probes_are_cheap:
                assert start.x is not None
                self._probe(start.x)
            self._began = draws.spent()
        candidate = Candidate(self._decide(start, self._size, self._tol), self._size)
        looks, size = self._looks_at(candidate), max(self._size, self._least)
        with self._iteration(candidate):
            self._probe(candidate.x)
            looks.look((1 if self._stages else FIRST_PILOT_RATIO) * size // BATCHES, BATCHES, INTERIM)
            self._stages += 1
            if not self._progress.gap_is_closed:  # which an earlier stage's lower end may bring about
                self._bound_regret(candidate, size // REPLICATION_RATIO, self._tol)
            self._stage = _Stage(candidate, looks, draws.spent(since=self._began))
            self._search, self._weighed, self._unbounded, self._breaches = None, False, 0, 0

    def _looks_at(self, candidate: Candidate) -> CostLooks:
        return CostLooks(candidate, self._draws, self._feasible, self._evidence, self._cost_budget)

    def _weigh_control(self, stage: _Stage) -> None:
        """So that the plan knows of it; but a small stage is unlikely to be the last."""
        if rates := stage.looks.rates:
            needed = stage.looks.needed(0.5 * self._progress.tolerance(stage.cost.mean))
            possible = self._progress.seconds_left_or_stop() / rates.seconds
            stage.looks.seek_control(min(needed, possible, 64 * max(self._size, self._least)))
        self._weighed = True

    def _grow(self, stage: _Stage, step: int) -> None:
        progress = self._progress
        expected = stage.candidate.regret / step / progress.gap_scale(stage.cost.mean)
        self._start = Start.near(stage.candidate.x, stage.cost.mean, self._size)
        self._size, self._stage = _checked_size(self._size * step), None
        self._tol = max(INNER_ACCURACY * progress.tol, min(0.1 * expected, 1e-2))
        self._draws.pool.expect(step * stage.price.seconds)

    def _decide(self, start: Start, size: int, tol: float) -> Floats:
        if not self._cut_sampling:
            return self._averages.decide(start, size, tol)
        self._search = self._search or CutSampling(self._draws, self._feasible, self._progress, size)
        x = self._search.decide(start, tol, self._end_iteration)
        # The t-test cannot tell apart decisions a few standard errors apart. One shared sample can.
        return self._averages.decide(Start.near(x, start.value, size), size, tol, POLISHING_ROUNDS)

    def _probe(self, x: Floats) -> None:
        if broken := self._draws.adapt(x):
            broken.check(x, self._feasible)

    def _bound_regret(self, candidate: Candidate, size: int, tol: float) -> None:
        assert candidate.cost
        miss = self._regret_budget.spend(1 / (self._stages + 2))
        start = Start.near(candidate.x, candidate.cost.mean, size)
        if found := self._averages.replicate(start, size, REPLICATIONS, tol):
            costs, bounds = found
            candidate.replicated_cost = Estimate.from_batches(costs, miss).upper
            candidate.replicated_regret = Estimate.from_batches(costs - bounds, miss).upper

    def _judge(self, ray: UnboundedRay, start: Start, size: int, streak: int) -> None:
        """Stops the run, unless a larger sample may yet be bounded."""
        if self._draws.covers(size):
            self._solve_whole(start)
        if self._averages.confirms(ray.direction, size):
            raise Stop("unbounded", f"{ray.message} So it does in each of many fresh samples.")
        if streak == MAX_UNBOUNDED:
            raise Stop("stalled", "The samples are unbounded, each along its own ray. Bound the first stage.")

    def _solve_whole(self, start: Start) -> None:
        run = self._averages.whole(start, self._progress.tol * INNER_ACCURACY)
        count = len(self._draws.model.scenarios)
        if run.incumbent.x is not None:
            regret = max(run.incumbent.value - run.lower_bound, 0.0)
            self._evidence.settle(
                Candidate(run.incumbent.x, count, Estimate.exact(run.incumbent.value), regret)
            )
        self._end_iteration(samples=count)
        raise Stop("stalled", "The bounds did not meet, although every scenario was solved.")

    def _needed(self, stage: _Stage, step: int = 1) -> float:
        """The scenarios of a final look, once the sample has grown by this factor; regret falls as 1/size."""
        return stage.looks.needed(self._progress.tolerance(stage.cost.mean) - stage.candidate.regret / step)

    def _plan(self, stage: _Stage) -> int:
        """By what factor the next stage is to be larger; 1 to refine the cost instead."""
        if (rates := stage.looks.rates) is None or rates.variance == 0:  # only the regret is left to reduce
            return 4

        def effort(step: int) -> float:
            needed = self._needed(stage, step)
            if needed < math.inf and self._draws.covers(needed):
                needed = len(self._draws.model.scenarios)
            return (step > 1) * step * stage.price.effort + needed * rates.effort

        steps = [2**power for power in range(12)]
        step = min(steps, key=effort) if effort(steps[-1]) < math.inf else LARGEST_STEP
        if step > 8:  # a long leap is better planned from midway
            step = min(step // 4, LARGEST_STEP)
        # Under a time limit the aim is the narrowest interval that can still be had.
        while step > 1 and step * stage.price.seconds > 0.6 * self._progress.seconds_left_or_stop():
            step //= 2
        return step

    def _planned_looks(self, stage: _Stage) -> list[PlannedLook]:
        looks, rates = stage.looks, stage.looks.rates
        assert rates
        looks.seek_control(min(self._needed(stage), self._progress.seconds_left_or_stop() / rates.seconds))
        needed, possible = (
            max(self._needed(stage), rates.size),
            self._progress.seconds_left_or_stop() / rates.seconds,
        )
        if (
            1e8 < needed < math.inf
            and stage.cost.lower < 0 < stage.cost.upper
            and not self._progress.options.abs_tol
        ):
            warn("the interval holds zero, so tol may ask for a very large sample; consider abs_tol")
        final = min(needed, possible) <= LARGEST_STEP * rates.size
        wanted = needed if final else min(needed / 4, LARGEST_STEP * rates.size)
        size = _checked_size(max(min(wanted, possible), 2 * BATCHES))
        self._draws.pool.expect(needed * rates.seconds)
        tries = (
            TRIES
            if needed <= min(possible, LARGEST_STEP * rates.size)
            else ((1.0, FINAL if final else INTERIM),)
        )
        batch = 1 << int(math.log2(tries[0][0] * size / BATCHES))
        return [
            PlannedLook(batch, math.ceil(added * size / batch), share, attempt > 0, 4 * size)
            for attempt, (added, share) in enumerate(tries)
        ]

    def _look(self, stage: _Stage) -> None:
        planned = self._tries.pop(0)
        with self._iteration(stage.candidate):
            stage.looks.look(planned.batch, planned.batches, planned.share, planned.extend)
            if stage.looks.rates is None or self._needed(stage) > planned.hopeless:
                self._tries = []

    @contextmanager
    def _iteration(self, candidate: Candidate) -> Iterator[None]:
        try:
            yield
        except Breached:
            self._evidence.withdraw(candidate)
            self._abandon_stage()
            self._end_iteration(samples=candidate.samples)
            raise
        except (Stop, KeyboardInterrupt):
            self._record(samples=candidate.samples, resumable=False)
            raise
        self._end_iteration(samples=candidate.samples)

    def _end_iteration(self, **facts: Any) -> None:
        self._progress.end_iteration(self._record(**facts))

    def _record(self, **facts: Any) -> bool:
        self._evidence.publish()
        before = self._recorded
        self._recorded = self._draws.solves, self._draws.work, len(self._feasible.limits)
        solves, work, cuts = (now - then for now, then in zip(self._recorded, before, strict=True))
        return self._progress.record(solves=solves, work=work, feasibility_cuts=cuts, **facts)
