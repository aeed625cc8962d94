"""Solves a batch of second-stage problems to a certified accuracy.

The batch goes to a fast engine, whose solutions are checked against the data. A scenario that fails the check
is tried again with more care, and in the end goes to a chain of general solvers.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage import interior_shard
from scenarist.workers.twostage.batch import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Batch,
    BatchRequest,
    Statuses,
    UncheckedSolutions,
    WarmStarts,
)
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.engines import InteriorLpEngine, choose_engine, suits_kernels
from scenarist.workers.twostage.huge_bounds import batch_without_huge_bounds, stage_without_huge_bounds
from scenarist.workers.twostage.interior_engine import InteriorEngine
from scenarist.workers.twostage.repair import FeasibilityRepair

STATUS_OF = {"optimal": OPTIMAL, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}  # by a solver's outcome
ENOUGH_RAYS = 4  # once general solvers have found this many in a batch, its other failures are left unsolved


@dataclass
class CertifiedSolutions:
    """The checked solutions of a batch, with a column of y and z for each scenario.

    Where the status is OPTIMAL, y is feasible, lower ≤ the recourse cost ≤ upper, and the row multipliers z
    give a cut whose value is `lower`. Where it is INFEASIBLE, z is a Farkas ray of unit 1-norm, and `lower`
    is the violation that it proves.
    """

    status: Statuses
    y: Floats
    z: Floats
    lower: Floats
    upper: Floats
    work: int  # pivots, changes of active set, or interior-point iterations
    hessian: Floats | None  # the weighted sum of Hessians in x, if the request asked for it
    fallbacks: int = 0  # the solves that went to a general solver
    block_lower: Floats | None = (
        None  # the terms of `lower`, with a row for each block, if they were asked for
    )

    @classmethod
    def infeasible(cls, stage: SecondStage, size: int) -> "CertifiedSolutions":
        """Return a batch in which each scenario is INFEASIBLE, with no ray and an infinite violation."""
        return cls(
            status=np.full(size, INFEASIBLE, np.int8),
            y=np.zeros((stage.n, size)),
            z=np.zeros((stage.m, size)),
            lower=np.full(size, np.inf),
            upper=np.full(size, np.inf),
            work=0,
            hessian=None,
        )

    def put(self, scenarios: Ints, other: "CertifiedSolutions") -> None:
        """Replace the solutions of some scenarios by those of another batch, and add its work."""
        self.status[scenarios] = other.status
        self.y[:, scenarios] = other.y
        self.z[:, scenarios] = other.z
        self.lower[scenarios] = other.lower
        self.upper[scenarios] = other.upper
        self.work += other.work
        if self.block_lower is not None:
            self.block_lower[:, scenarios] = other.block_lower


class Subproblems:
    """Solves and certifies the problems of one second stage, for any scenarios and any x."""

    def __init__(self, stage: SecondStage) -> None:
        self.stage = stage
        self.certifier = Certifier(stage)
        engine_stage = stage_without_huge_bounds(stage)
        self._has_fixed_huge_bounds = engine_stage is not stage
        self.engine = choose_engine(engine_stage)

    @cached_property
    def _repair(self) -> FeasibilityRepair:
        """The means to make nearly feasible solutions feasible. Exact solves by the engine never need it."""
        return FeasibilityRepair(self.stage, self.certifier)

    def with_crossed_bounds(self, values: Floats) -> Ints:
        """Return the scenarios in which a lower bound exceeds its upper bound, so that no x is feasible."""
        stage = self.stage
        crossed = np.zeros(values.shape[1], bool)
        for lower, upper in (("h_lower", "h_upper"), ("y_lower", "y_upper")):
            distinct = values if stage.is_random(lower, upper) else values[:, :1]
            crossed |= (stage.field(lower, distinct) > stage.field(upper, distinct)).any(axis=0)
        return np.flatnonzero(crossed)

    def solve(
        self,
        values: Floats,
        x: Floats,
        warm_starts: WarmStarts,
        request: BatchRequest,
        deadline: float = math.inf,
    ) -> CertifiedSolutions:
        """Solve at x the scenarios whose random entries are `values`, and update their warm starts.

        A solve stops early if its error can be shown to be within the request's ε. The others are exact.
        """
        batch = replace(self.certifier.batch_at(values, x), blocks=request.blocks)
        epsilon = request.epsilon
        violations = self._repair.affordable_violations(epsilon) if epsilon else None
        unchecked = self.solve_unchecked(batch, warm_starts, replace(request, extra_violations=violations))
        solved = self._check(batch, unchecked, epsilon)
        if epsilon:
            self._solve_failures_again(solved, batch, warm_starts, BatchRequest())  # exactly, this time
        self._solve_failures_again(solved, batch, warm_starts, BatchRequest(retry=True))
        self._fall_back(solved, batch, x, request.every_ray, deadline)
        return solved

    def solve_unchecked(
        self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest
    ) -> UncheckedSolutions:
        """Return what the engine reports for a batch, and update the warm starts."""
        relaxed = batch_without_huge_bounds(self.stage, batch, self._has_fixed_huge_bounds)
        return self.engine.solve(relaxed, warm_starts, request)

    def _solve_failures_again(
        self, solved: CertifiedSolutions, batch: Batch, warm_starts: WarmStarts, request: BatchRequest
    ) -> None:
        """Give the FAILED scenarios to the engine again, and accept only exact solutions."""
        failed = np.flatnonzero(solved.status == FAILED)
        if len(failed):
            failed_batch = batch.take(failed)
            failed_starts = warm_starts[failed]
            unchecked = self.solve_unchecked(failed_batch, failed_starts, request)
            solved.put(failed, self._check(failed_batch, unchecked, epsilon=0.0))
            warm_starts[failed] = failed_starts

    def _fall_back(
        self, solved: CertifiedSolutions, batch: Batch, x: Floats, every_ray: bool, deadline: float
    ) -> None:
        """Give the FAILED scenarios to general solvers, one at a time."""
        rays = 0
        known: dict[bytes, CertifiedSolutions] = {}  # a sample of a small table repeats its scenarios
        for s in np.flatnonzero(solved.status == FAILED):
            key = batch.values[:, s].tobytes()
            scenario = np.array([s])
            if key not in known:
                if rays >= ENOUGH_RAYS and not every_ray:
                    continue
                known[key] = self._by_general_solver(batch.take(scenario), x, deadline)
                solved.fallbacks += 1
                if known[key].status[0] == INFEASIBLE:
                    rays += 1
            solved.put(scenario, known[key])
            known[key].work = 0  # a repeat takes none

    def _by_general_solver(self, single: Batch, x: Floats, deadline: float) -> CertifiedSolutions:
        """Solve a batch of one scenario. This is the last resort, so any certified error is accepted."""
        solution = solve_continuous(self.stage.program(single.values[:, 0], x), deadline)
        unchecked = UncheckedSolutions(
            status=np.array([STATUS_OF.get(solution.outcome, FAILED)], np.int8),
            y=solution.x[:, None].copy(),
            z=solution.z[:, None].copy(),
            work=solution.work,
        )
        return self._check(single, unchecked, epsilon=math.inf, ray_tolerance=tolerances.DUAL)

    def _check(
        self,
        batch: Batch,
        unchecked: UncheckedSolutions,
        epsilon: float,
        ray_tolerance: float = tolerances.RAY,
    ) -> CertifiedSolutions:
        """Return a solver's solutions with their proven bounds, reusing its arrays.

        A scenario becomes FAILED if its duality gap exceeds `epsilon`, or if its ray proves no infeasibility.
        """
        status = unchecked.status
        y, z = unchecked.y, unchecked.z
        infeasible = np.flatnonzero(status == INFEASIBLE)
        rays = z.take(infeasible, axis=1)  # a copy, since the next line changes z
        lower = self.certifier.lower_bounds(batch, y, z)
        block_lower = self.certifier.block_lower_bounds(batch, y, z, batch.blocks) if batch.blocks else None
        upper = self.certifier.upper_bounds(batch, y, z)  # last, as it moves y

        optimal = status == OPTIMAL
        if epsilon:
            self._repair_solutions(batch, unchecked, upper, np.flatnonzero(optimal & (upper == np.inf)))
        gap = upper - lower
        accurate = np.isfinite(gap) & (gap <= epsilon + tolerances.GAP * (1 + np.abs(lower)))
        status[optimal & ~accurate] = FAILED

        if len(infeasible):
            lower[infeasible] = self.certifier.proven_violations(batch.take(infeasible), rays, ray_tolerance)
            z[:, infeasible] = rays
            unproven = infeasible[lower[infeasible] <= tolerances.CUT_DEPTH]
            status[unproven] = FAILED
        upper = np.maximum(lower, upper)
        return CertifiedSolutions(
            status,
            y,
            z,
            lower,
            upper,
            work=unchecked.work,
            hessian=unchecked.hessian,
            block_lower=block_lower,
        )

    def _repair_solutions(
        self, batch: Batch, solutions: UncheckedSolutions, upper: Floats, scenarios: Ints
    ) -> None:
        """Repair the y of some scenarios in place, and write their new costs into `upper`."""
        if len(scenarios):
            part = batch.take(scenarios)
            repaired = self._repair.repaired(part, solutions.y.take(scenarios, axis=1))
            upper[scenarios] = self.certifier.upper_bounds(
                part, repaired, solutions.z.take(scenarios, axis=1)
            )
            solutions.y[:, scenarios] = repaired


@lru_cache(maxsize=2)
def subproblems_of(stage: SecondStage) -> Subproblems:
    """Return the solver of a stage. It is cached, so that runs on a problem and on its samples share it."""
    return Subproblems(stage)


def solves_by_interior_point(stage: SecondStage) -> bool:
    """Return whether a stage's engine is the interior-point method, for which any accuracy saves work."""
    return not suits_kernels(stage) and isinstance(
        subproblems_of(stage).engine, InteriorEngine | InteriorLpEngine
    )


def compile_kernels(stage: SecondStage) -> None:
    """Load or compile every kernel that this stage needs, so that local workers find them in the cache."""
    subproblems = subproblems_of(stage)
    certifier = subproblems.certifier
    engine = subproblems.engine
    empty = certifier.batch_at(np.empty((len(stage.positions), 0)), np.zeros(stage.n_first))
    solutions = UncheckedSolutions.blank(stage.n, stage.m, 0)
    certifier.lower_bounds(empty, solutions.y, solutions.z)
    certifier.upper_bounds(empty, solutions.y, solutions.z)
    certifier.cut_slopes(empty.values, solutions.z, weights=np.empty(0), edges=np.zeros(1, np.int64))
    if solves_by_interior_point(stage):
        interior_shard.compile_kernels()
    elif engine.compiled:
        for retry in (False, True):
            request = BatchRequest(retry=retry, hessian_weights=np.empty(0))
            engine.solve(empty, engine.new_warm_starts(1), request)
