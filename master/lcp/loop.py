"""The loop that all methods for a stochastic LCP share: choose f, solve the scenarios, test the residual."""

import math
from functools import reduce

import numpy as np

from scenarist.master.checkpoints.state import Deferred, State, storable
from scenarist.master.lcp.diagnosis import Diagnosis
from scenarist.master.lcp.method import LcpMethod, LcpPoint, MethodFailed, natural_residual
from scenarist.master.run.driver import Algorithm, StepReport
from scenarist.master.run.pooling import gather
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.lcp.model import LcpModel, LcpUnits
from scenarist.workers.lcp.messages import LcpRequest, ScenarioSums, WarmStarts
from scenarist.workers.lcp.shard import LcpShard
from scenarist.workers.pool.elastic import ElasticPool

MAX_GROUPS = 1024  # of scenarios, each of which gives one reply per round
DIVERGED = 1e12  # a size of f or of the residual, in the scaled problem
MAX_ROUNDS_TO_HALVE = 300  # the residual; a run that takes longer has stalled

SOLVED = "The natural residual of every scenario and of the first stage is within tolerance."

storable("LcpMemory", "bases z centres")(WarmStarts)


class LcpDecomposition(Algorithm):
    """Makes the rounds of scenario LCPs that a method asks for, and keeps the point of least residual."""

    STORED = {"best": "best", "last": "_last", "mark": "_last_halving", "method": "_method"}

    def __init__(
        self,
        model: LcpModel,
        units: LcpUnits,
        z_names: tuple[str, ...],
        method: LcpMethod,
        pool: ElasticPool,
        progress: Progress,
    ) -> None:
        self._model = model
        self._units = units
        self._method = method
        self._pool = pool
        self._progress = progress
        self._diagnosis = Diagnosis(model, units, z_names, progress.deadline)
        self.best: LcpPoint | None = None  # among the rounds that solved every scenario
        self._last: LcpPoint | None = None
        self._last_halving = (math.inf, 0)  # the residual when it last halved, and that round's number

    def initialise(self) -> None:
        """Give the scenarios to the workers."""
        self._pool.load(LcpShard.of_all_scenarios(self._model, self._units, MAX_GROUPS))

    def step(self, report: StepReport) -> None:
        """Have the method choose f, solve the scenarios there, and keep the point if it is the best."""
        point = self._evaluate(self._next_request())
        self._last = point
        if self._is_best(point):
            self.best = point
        report.add(residual=point.user_residual, solves=point.sums.solves, work=point.sums.work)

    def stop_if_converged(self, progress: Progress) -> None:
        """Raise `Stop` if the last round solved the problem, or failed in a scenario that is infeasible."""
        point = self._last
        assert point
        if self._is_solution(point):
            raise Stop("solved", SOLVED)
        if point.sums.failed_scenario is not None:
            self._diagnosis.stop_if_infeasible(point.sums.failed_scenario)

    def _next_request(self) -> LcpRequest:
        """Return the method's next round, or raise `Stop` if the run is getting nowhere."""
        last = self._last
        if last is None:
            return self._method.first_request(np.clip(0.0, self._model.lower, self._model.upper))
        self._stop_if_stalled(last)
        try:
            return self._method.next_request(last)
        except MethodFailed:
            raise self._diagnosis.stalled(last) from None

    def _stop_if_stalled(self, last: LcpPoint) -> None:
        """Raise `Stop` if the points diverge, or if the residual has not halved for many rounds."""
        rounds = len(self._progress.history)
        residual_then, round_then = self._last_halving
        if last.residual < 0.5 * residual_then:
            self._last_halving = (last.residual, rounds)
        elif rounds > round_then + MAX_ROUNDS_TO_HALVE:
            raise self._diagnosis.stalled(last)
        size = np.abs(last.f).max(initial=last.residual)
        if last.sums.failed_scenario is None and not size < DIVERGED:
            raise self._diagnosis.stalled(last)

    def _evaluate(self, request: LcpRequest) -> LcpPoint:
        """Have the workers carry out a round, and return its outcome with the residuals of both stages."""
        model, units = self._model, self._units
        f = request.f
        sums = reduce(ScenarioSums.plus, gather(self._pool, self._progress, "evaluate", request))
        equation = model.B @ f - sums.coupling
        scaled = natural_residual(f, equation, model.lower, model.upper)
        unscaled = natural_residual(
            f * units.f, equation * units.equation, model.lower * units.f, model.upper * units.f
        )
        return LcpPoint(
            f=f,
            equation=equation,
            sums=sums,
            complete=sums.failed_scenario is None and request.subset_share >= 1,
            residual=float(np.abs(scaled).max(initial=sums.residual)),
            user_residual=float(np.abs(unscaled).max(initial=sums.user_residual)),
        )

    def _is_solution(self, point: LcpPoint) -> bool:
        return point.complete and point.is_within_tolerance(self._progress.options)

    def _is_best(self, point: LcpPoint) -> bool:
        if not point.complete:
            return False
        return self.best is None or point.residual < self.best.residual or self._is_solution(point)

    # Checkpoints

    def state(self) -> State:
        """Return the stored attributes, and the warm starts, which leave the workers only to be saved."""
        return super().state() | {"scenarios": Deferred(self._fetch_warm_starts)}

    def restore(self, state: State) -> None:
        """Set the stored attributes, and give the scenarios to the workers with their warm starts."""
        super().restore(state)
        shard = LcpShard.of_all_scenarios(self._model, self._units, MAX_GROUPS)
        shard.set_warm_starts(state["scenarios"])
        self._pool.load(shard)

    def _fetch_warm_starts(self) -> WarmStarts:
        chunks = [
            chunk for reply in self._pool.call("warm_starts", between_iterations=False) for chunk in reply
        ]
        has_centres = all(chunk.centres is not None for chunk in chunks)
        return WarmStarts(
            bases=np.concatenate([chunk.bases for chunk in chunks]),
            z=np.concatenate([chunk.z for chunk in chunks]),
            centres=np.concatenate([chunk.centres for chunk in chunks]) if has_centres else None,
        )
