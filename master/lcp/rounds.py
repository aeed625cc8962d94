"""One round of scenario LCPs, and the test that ends a run."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NoReturn

import numpy as np
from scipy import sparse

from scenarist.master.checkpoints.state import Checkpointable, Deferred, State, storable
from scenarist.master.run.pooling import gather
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import listed
from scenarist.problems.core.program import Program
from scenarist.problems.lcp.model import LcpModel, Units
from scenarist.workers.core.tolerances import RAY_SHARE
from scenarist.workers.lcp.shard import LcpMemory, LcpShard, Order, Sums
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.solvers.continuous import solve_continuous

MAX_GROUPS = 1024
ROUNDING_FLOOR = 1e-11  # in the scaled problem; no smaller residual is asked for on account of large units
DIVERGED = 1e12
PATIENCE = 300  # rounds in which the least residual must halve


storable("Sums", "load jacobian variance movement residual user_residual worst failed solves work")(Sums)
storable("LcpMemory", "bases z centres")(LcpMemory)


@storable("LcpPoint", "f equation sums complete residual user_residual")
@dataclass(frozen=True)
class LcpPoint:
    f: Floats
    equation: Floats  # Bf − E[Wz + b]
    sums: Sums
    complete: bool  # every scenario was solved
    residual: float  # the largest natural residual, in the scaled problem ...
    user_residual: float  # ... and in the user's


def natural(f: Floats, equation: Floats, lower: Floats, upper: Floats) -> Floats:
    """f − clip(f − equation), written so that a large f does not swallow it."""
    return np.asarray(np.clip(equation, f - upper, f - lower))


class Method(Checkpointable):
    def first_order(self, f: Floats) -> Order:
        raise NotImplementedError

    def next_order(self, point: LcpPoint) -> Order:
        raise NotImplementedError


class LcpRounds(Checkpointable):
    STORED = {"best": "best", "last": "last", "mark": "_mark", "method": "_method"}

    def __init__(
        self, model: LcpModel, units: Units, pool: ElasticPool, progress: Progress, z_names: tuple[str, ...]
    ) -> None:
        self._z_names = z_names
        self.model, self._units, self._pool, self._progress = model, units, pool, progress
        self.best: LcpPoint | None = None  # among complete rounds
        self.last: LcpPoint | None = None
        self._mark, self._diagnosed = (math.inf, 0), set[int]()

    def run(self, method: Method) -> NoReturn:
        """Raises Stop at a solution, or if the run cannot go on."""
        self._method, shard = method, LcpShard.whole(self.model, self._units, MAX_GROUPS)
        if saved := self._progress.register(self):
            self.restore(saved)
            shard.remember(saved["scenarios"])
        self._pool.load(shard)
        if self.last:
            point = self._judged(self.last, False)
        else:
            point = self._evaluate(method.first_order(np.clip(0.0, self.model.lower, self.model.upper)))
        while True:
            point = self._evaluate(method.next_order(point))

    def state(self) -> State:
        return super().state() | {"scenarios": Deferred(self._memory)}

    def _memory(self) -> LcpMemory:
        chunks = [chunk for reply in self._pool.call("memory", rested=False) for chunk in reply]
        bases, z, centres = zip(*chunks, strict=True)
        centred = all(own is not None for own in centres)
        return LcpMemory(
            np.concatenate(bases), np.concatenate(z), np.concatenate(centres) if centred else None
        )

    def _evaluate(self, order: Order) -> LcpPoint:
        model, units, progress, f = self.model, self._units, self._progress, order.f
        sums = reduce(Sums.plus, gather(self._pool, progress, "evaluate", order))
        equation = model.B @ f - sums.load
        scaled = natural(f, equation, model.lower, model.upper)
        user = natural(f * units.f, equation * units.equation, model.lower * units.f, model.upper * units.f)
        residuals = (
            float(np.abs(own).max(initial=most))
            for own, most in ((scaled, sums.residual), (user, sums.user_residual))
        )
        point = self.last = LcpPoint(f, equation, sums, sums.failed is None and order.share >= 1, *residuals)
        solved = point.complete and self.within_tolerance(point)
        if point.complete and (solved or self.best is None or point.residual < self.best.residual):
            self.best = point
        cancelled = progress.record(residual=point.user_residual, solves=sums.solves, work=sums.work)
        return self._judged(point, cancelled)

    def _judged(self, point: LcpPoint, cancelled: bool) -> LcpPoint:
        progress, sums, f = self._progress, point.sums, point.f
        if point.complete and self.within_tolerance(point):
            raise Stop(
                "solved", "The natural residual of every scenario and of the first stage is within tolerance."
            )
        if sums.failed is not None:
            self._stop_if_unsolvable(sums.failed)
        progress.end_iteration(cancelled)
        if point.residual < 0.5 * self._mark[0]:
            self._mark = point.residual, len(progress.history)
        diverged = sums.failed is None and not np.abs(f).max(initial=point.residual) < DIVERGED
        if diverged or len(progress.history) > self._mark[1] + PATIENCE:
            raise self.stalled()
        return point

    def within_tolerance(self, point: LcpPoint) -> bool:
        """In both units, so that neither tiny data nor huge data make the test empty."""
        tol, absolute = self._progress.tol, self._progress.options.abs_tol or 0.0
        relative = point.residual <= tol and (point.user_residual <= tol or point.residual <= ROUNDING_FLOOR)
        return relative or point.user_residual <= absolute

    def stalled(self) -> Stop:
        assert self.last
        sums, label = self.last.sums, self.model.scenarios.label
        if sums.failed is not None:
            return Stop(
                "stalled", f"No solution of {label(sums.failed)} was found; its M may not be monotone."
            )
        self._stop_if_unsolvable(sums.worst)
        where = label(sums.worst) if sums.residual >= self.last.residual else "the first stage"
        return Stop(
            "stalled",
            f"The run did not converge; the largest residual is in {where}. The problem may have no "
            "solution, may not be monotone, or may be too degenerate for this method.",
        )

    def _stop_if_unsolvable(self, scenario: int) -> None:
        """Failing at one f proves nothing, so this asks whether any f leaves z ≥ 0, w ≥ 0 possible."""
        if scenario in self._diagnosed:
            return
        self._diagnosed.add(scenario)
        model, free = self.model, self.model.free
        data = model.data.data(model.data.realise(model.scenarios.block(scenario, scenario + 1)[0])[:, 0])
        matrix = sparse.hstack([model.data.matrix(field, data) for field in "MN"], format="csc")
        q = data[model.data.spans["q"]]
        lower, upper = (
            np.append(np.where(free, -np.inf, 0.0), model.lower),
            np.append(np.full(len(q), np.inf), model.upper),
        )
        program = Program.linear(np.zeros(len(lower)), matrix, -q, np.where(free, -q, np.inf), lower, upper)
        found = solve_continuous(program, self._progress.deadline)
        if found.outcome != "infeasible":
            return
        message = f"There is no feasible z in {model.scenarios.label(scenario)}"
        message += ", whatever f is." if len(model.lower) else "."
        rows = np.flatnonzero(np.abs(found.z) > RAY_SHARE * np.abs(found.z).max()).tolist()
        if self._z_names and rows:
            named = [f"{self._z_names[i]} (q = {q[i] * self._units.w[i]:.6g})" for i in rows]
            message += f" The conflict is in the rows of: {listed(named)}."
        raise Stop("infeasible", message)
