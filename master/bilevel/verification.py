"""Verification that the followers would choose a point, by solving their problems again at its x.

`points` has a row of v = (x, y) for each scenario.
"""

import math
import time
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import ValueFunctionCut
from scenarist.problems.core.arrays import Floats
from scenarist.workers.bilevel.follower import Follower
from scenarist.workers.bilevel.functions import Linearisation
from scenarist.workers.core.deadline import GRACE_SECONDS
from scenarist.workers.nonlinear.evaluator import BatchedFunction

# A follower that may not be convex is verified by so many local solves in all, but no fewer in each scenario
# than the second number. Fewer serve to find a start.
VERIFYING_SOLVES, MIN_VERIFYING_SOLVES, STARTING_SOLVES = 24, 5, 5
SCENARIOS_PER_TASK = 256  # of such a follower, on the pool
FOLLOWER_SWEEPS = 8  # in which several followers respond to each other in turn, to find a start
MAX_SCENARIOS_WITH_MULTIPLIERS = 512  # among more, the multipliers start at zero
OBJECTIVE_ROUNDING = 1e-13  # the relative error of a follower's objective

# A better point is sought by perturbing x, if there are few enough scenarios.
MAX_PERTURBED_SCENARIOS = 64
PERTURBATION = 1e-3  # relative to 1 + |x|
PERTURBATION_DIRECTIONS = 4  # each is tried both ways; they are random if x has more free variables
PERTURBED_FEASIBILITY = 1e-12  # the violation of the leader's constraints that such a point may have
PERTURBED_GAIN = 10  # the tolerances by which it must be better


class Verification(NamedTuple):
    """What solving the followers again has shown about a point."""

    objective: float  # the leader's
    violation: float  # of either level's constraints
    follower_gap: float  # the most that a follower gains by another response, in the user's units
    followers_optimal: bool  # whether no follower gains more than the tolerance
    responses: Floats  # the points with the better responses in them
    cuts: tuple[ValueFunctionCut, ...]  # from those responses


class Verifier:
    """Evaluates the leader and solves the followers of one model.

    A follower's objective in the user's units is the model's times its entry of `follower_units`.
    """

    def __init__(self, model: BilevelModel, follower_units: Floats) -> None:
        self.followers = [Follower(model, number) for number in range(len(model.followers))]
        self._model = model
        self._follower_units = follower_units
        self._xi, self._probabilities = model.scenario_data()
        self._leader = BatchedFunction(model.leader.function)
        self._complementarity = BatchedFunction(model.complementarity) if model.complementarity else None

    def followers_are_convex(self, points: Floats) -> bool:
        """Return whether every follower's problem is an LP or a convex QP at these points."""
        return all(follower.functions.is_convex_qp(points, self._xi) for follower in self.followers)

    def leader_values(self, points: Floats) -> Floats:
        """Return the leader's objective in each scenario."""
        values, _, _ = self._leader(points, self._xi)
        return values[:, 0]

    def leader_objective(self, points: Floats) -> float:
        """Return the leader's expected objective, or ∞ if it is undefined."""
        value = float(self._probabilities @ self.leader_values(points))
        return math.inf if math.isnan(value) else value

    def leader_objective_if_feasible(self, points: Floats, tol: float) -> float:
        """Return the leader's expected objective, or ∞ unless its constraints hold to within `tol`."""
        _, g, h = self._leader(points, self._xi)
        return self.leader_objective(points) if (np.hstack([g, np.abs(h)]) <= tol).all() else math.inf

    def follower_values(self, points: Floats) -> Floats:
        """Return a row for each follower of its objective in each scenario, in the user's units."""
        values = [follower.functions.linearise(points, self._xi).objective for follower in self.followers]
        return np.array(values) * self._follower_units[:, None]

    def with_best_responses(self, points: Floats, progress: Progress) -> Floats:
        """Return the points with each follower moved to a good response, as a start for a local solve."""
        sweeps = FOLLOWER_SWEEPS if len(self.followers) > 1 else 1
        for _ in range(sweeps):
            for follower in self.followers:
                progress.stop_at_deadline()
                responses, values = self._best_responses(follower, points, STARTING_SOLVES, progress)
                points = np.where(np.isfinite(values)[:, None], responses, points)
        return points

    def with_multipliers(self, points: Floats) -> Floats:
        """Return the points with each follower's multipliers appended, as a start for the single level.

        Among many scenarios they are left at zero, for each scenario's subproblem to find.
        """
        if len(points) <= MAX_SCENARIOS_WITH_MULTIPLIERS:
            return np.hstack(
                [points, *(follower.multipliers(points, self._xi) for follower in self.followers)]
            )
        count = sum(follower.multipliers(points[:1], self._xi[:1]).size for follower in self.followers)
        return np.hstack([points, np.zeros((len(points), count))])

    def better_point_nearby(self, points: Floats, model: BilevelModel, progress: Progress) -> Floats | None:
        """Return a clearly better feasible point after a small move of x within `model`'s bounds, or None.

        One is sought only where that is cheap: for a single convex follower, in few scenarios.
        """
        if len(self.followers) != 1 or len(points) > MAX_PERTURBED_SCENARIOS:
            return None
        if not self.followers_are_convex(points):
            return None
        x = points[0, : model.nx]
        free = np.flatnonzero((model.lower < model.upper)[: model.nx])
        directions = np.eye(model.nx)[free]
        if len(free) > PERTURBATION_DIRECTIONS:
            weights = np.random.default_rng(0).uniform(-1, 1, (PERTURBATION_DIRECTIONS, len(free)))
            directions = weights @ directions
        value = self.leader_objective(points)
        target = value - PERTURBED_GAIN * progress.tol * max(1.0, abs(value))
        for move in np.vstack([directions, -directions]) * PERTURBATION * (1 + np.abs(x)):
            moved = np.clip(points + np.pad(move, (0, model.ny)), model.lower, model.upper)
            moved, values = self.followers[0].best_responses(moved, self._xi, STARTING_SOLVES, seed=0)
            if not np.isfinite(values).all():
                continue
            if self.leader_objective_if_feasible(moved, PERTURBED_FEASIBILITY) < target:
                return moved
        return None

    def verify(self, points: Floats, progress: Progress, make_cuts: bool = False) -> Verification:
        """Measure the constraint violation at a point, and what each follower gains by another response."""
        costs, g, h = self._leader(points, self._xi)
        violations = [g, np.abs(h), self._model.lower - points, points - self._model.upper]
        if self._complementarity:
            (w,) = self._complementarity(points, self._xi)
            violations.append(np.abs(np.minimum(points[:, self._model.nx :], w)))

        solves = max(VERIFYING_SOLVES // len(points), MIN_VERIFYING_SOLVES)
        responses = points.copy()
        cuts = []
        gap = 0.0
        followers_optimal = True
        for follower, unit in zip(self.followers, self._follower_units, strict=True):
            present = follower.functions.linearise(points, self._xi)
            violations.append(follower.functions.violation(present.constraints)[:, None])
            best, best_values = self._best_responses(follower, points, solves, progress)
            gains = np.nan_to_num(present.objective - best_values, nan=np.inf)
            gap = max(gap, float(unit) * float(gains.max()))  # Python's floats overflow without a warning
            improvable = gains > _allowed_gains(present, points[:, follower.columns], progress.tol)
            if improvable.any():
                followers_optimal = False
                improved = np.where(improvable[:, None], best, points)
                responses[:, follower.columns] = improved[:, follower.columns]
                if make_cuts and np.isfinite(best_values[improvable]).all():
                    cuts.append(
                        follower.cut(improved, self._xi, slack=np.full(len(points), progress.tol / 2))
                    )

        objective = float(self._probabilities @ costs[:, 0])
        violation = float(np.hstack(violations).max(initial=0.0))
        if math.isnan(violation + objective):
            violation = math.inf
        return Verification(objective, violation, gap, followers_optimal, responses, tuple(cuts))

    def _best_responses(
        self, follower: Follower, points: Floats, solves: int, progress: Progress
    ) -> tuple[Floats, Floats]:
        """Return `Follower.best_responses`. A search in many scenarios is shared out over the pool."""
        seed = progress.options.seed
        if follower.functions.is_qp:
            return follower.best_responses(points, self._xi, solves, seed)
        if len(points) <= SCENARIOS_PER_TASK:
            return _search_task(
                follower, points, self._xi, solves, seed, progress.deadline - time.monotonic()
            )

        tasks = []
        for first in range(0, len(points), SCENARIOS_PER_TASK):
            span = slice(first, first + SCENARIOS_PER_TASK)
            tasks.append(partial(_search_task, follower, points[span], self._xi[span], solves, seed))
        replies = {}
        with closing(pool_for_run(progress, len(tasks), lambda: None)) as pool:
            pool.share([follower])
            for number, reply in pool.run_tasks(tasks, progress.deadline):
                if isinstance(reply, Exception):
                    raise reply
                replies[number] = reply
                progress.stop_at_deadline()
        responses, values = zip(*(replies[number] for number in range(len(tasks))), strict=True)
        return np.vstack(responses), np.concatenate(values)


def _allowed_gains(present: Linearisation, y: Floats, tol: float) -> Floats:
    """Return what a follower may gain in each scenario: tol × (1 + Σ|yᵢ ∂f/∂yᵢ|), and f's rounding error."""
    term_sizes = np.abs(np.nan_to_num(present.gradient, posinf=0, neginf=0) * y).sum(axis=1)
    return tol * (1 + term_sizes) + OBJECTIVE_ROUNDING * np.abs(present.objective)


def _search_task(
    follower: Follower, points: Floats, xi: Floats, solves: int, seed: int, seconds: float
) -> tuple[Floats, Floats]:
    """Search for best responses in the time that is left, which the pool passes as the last argument."""
    return follower.best_responses(points, xi, solves, seed, time.monotonic() + seconds + GRACE_SECONDS)
