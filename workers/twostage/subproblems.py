"""Solves a batch of second-stage problems to a certified accuracy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage import far_bounds
from scenarist.workers.twostage.batch import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Answers,
    Batch,
    Request,
    Starts,
)
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.engines import choose_engine
from scenarist.workers.twostage.repair import Repair

STATUS_OF = {"optimal": OPTIMAL, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}
ENOUGH_RAYS = 4  # once the general solver has found this many in a batch, the rest are left unsolved


@dataclass
class Solved:
    """Checked answers.

    OPTIMAL: lower ≤ Q ≤ upper, y is feasible, and z gives a cut of value `lower`.
    INFEASIBLE: z is a unit ray, and `lower` is the breach it proves.
    """

    status: NDArray[np.int8]
    y: Floats
    z: Floats
    lower: Floats
    upper: Floats
    work: int
    curvature: Floats | None
    fallbacks: int = 0

    def put(self, index: Ints, other: "Solved") -> None:
        self.status[index], self.lower[index], self.upper[index] = other.status, other.lower, other.upper
        self.y[:, index], self.z[:, index] = other.y, other.z
        self.work += other.work


class Subproblems:
    def __init__(self, stage: SecondStage) -> None:
        self.stage, self.certifier = stage, Certifier(stage)
        self._near = far_bounds.stage_without(stage)
        self.engine = choose_engine(self._near)

    def attempt(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        """The engine's claims, unchecked."""
        near = far_bounds.batch_without(self.stage, batch, self._near is not self.stage)
        return self.engine.solve(near, starts, request)

    @cached_property
    def _repair(self) -> Repair:
        return Repair(self.stage, self.certifier)

    def contradictory(self, values: Floats) -> Ints:
        """Scenarios with a lower bound above its upper bound, which no x can help."""
        crossed = np.zeros(values.shape[1], bool)
        for lower, upper in (("h_lower", "h_upper"), ("y_lower", "y_upper")):
            sample = values if self.stage.is_random(lower, upper) else values[:, :1]
            crossed |= (self.stage.field(lower, sample) > self.stage.field(upper, sample)).any(axis=0)
        return np.flatnonzero(crossed)

    def solve(
        self,
        values: Floats,
        x: Floats,
        starts: Starts,
        request: Request,
        deadline: float = math.inf,
    ) -> Solved:
        """Stop early where the error can be shown to be within the request's ε; solve the rest exactly."""
        batch, epsilon = self.certifier.pose(values, x), request.epsilon
        slacks = self._repair.slacks(epsilon) if epsilon else None
        solved = self._check(batch, self.attempt(batch, starts, replace(request, slacks=slacks)), epsilon)
        for second_try in [Request()] * bool(epsilon) + [Request(retry=True)]:
            if len(again := np.flatnonzero(solved.status == FAILED)):
                part, part_starts = batch.take(again), starts[again]
                solved.put(again, self._check(part, self.attempt(part, part_starts, second_try), 0.0))
                starts[again] = part_starts
        rays, known = 0, dict[bytes, Solved]()  # a sample of a small table repeats its scenarios
        for s in np.flatnonzero(solved.status == FAILED):
            key, one = values[:, s].tobytes(), np.array([s])
            if key not in known and (rays < ENOUGH_RAYS or request.every_ray):
                known[key] = self._solve_generally(batch.take(one), x, deadline)
                solved.fallbacks += 1
                rays += known[key].status[0] == INFEASIBLE
            if key in known:
                solved.put(one, known[key])
                known[key].work = 0
        return solved

    def _check(
        self, batch: Batch, answers: Answers, epsilon: float, ray_tolerance: float = tolerances.RAY
    ) -> Solved:
        """Claims that the data do not bear out become FAILED."""
        certifier, status, y, z = self.certifier, answers.status, answers.y, answers.z
        refuted = np.flatnonzero(status == INFEASIBLE)
        rays = z.take(refuted, axis=1)
        lower = certifier.lower(batch, y, z)
        upper = certifier.upper(batch, y, z)
        claimed = status == OPTIMAL
        if epsilon and len(short := np.flatnonzero(claimed & (upper == np.inf))):
            part = batch.take(short)
            mended = self._repair.mended(part, y.take(short, axis=1))
            upper[short] = certifier.upper(part, mended, z.take(short, axis=1))
            y[:, short] = mended
        gap = upper - lower
        status[claimed & ~(np.isfinite(gap) & (gap <= epsilon + tolerances.GAP * (1 + np.abs(lower))))] = (
            FAILED
        )
        if len(refuted):
            lower[refuted] = certifier.depth(batch.take(refuted), rays, ray_tolerance)
            z[:, refuted] = rays
            status[refuted[lower[refuted] <= tolerances.CUT_DEPTH]] = FAILED
        return Solved(status, y, z, lower, np.maximum(lower, upper), answers.work, answers.curvature)

    def _solve_generally(self, single: Batch, x: Floats, deadline: float) -> Solved:
        found = solve_continuous(self.stage.program(single.values[:, 0], x), deadline)
        status = np.array([STATUS_OF.get(found.outcome, FAILED)], np.int8)
        answers = Answers(status, found.x[:, None].copy(), found.z[:, None].copy(), found.work)
        # The last resort: any error that can be certified is accepted, and reported.
        return self._check(single, answers, math.inf, tolerances.DUAL)


@lru_cache(maxsize=2)
def subproblems_of(stage: SecondStage) -> Subproblems:
    """Shared by the runs on a problem's samples and on the whole, so that it is set up once."""
    return Subproblems(stage)


def compile_kernels(stage: SecondStage) -> None:
    """Load or compile every kernel that this stage needs, so that local workers find them in the cache."""
    subproblems, x = subproblems_of(stage), np.zeros(stage.n_first)
    certifier, engine = subproblems.certifier, subproblems.engine
    nothing = certifier.pose(np.empty((len(stage.positions), 0)), x)
    answers = Answers.blank(stage.n, stage.m, 0)
    certifier.lower(nothing, answers.y, answers.z)
    certifier.upper(nothing, answers.y, answers.z)
    certifier.slopes(nothing.values, answers.z, np.empty(0), np.zeros(1, np.int64))
    if engine.compiled:
        for retry in (False, True):
            engine.solve(nothing, engine.new_starts(1), Request(retry=retry, curvature_weights=np.empty(0)))
