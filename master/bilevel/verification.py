"""Whether a point is one that the followers would choose, and what it is worth to the leader."""

import math
import time
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import Cut
from scenarist.problems.core.arrays import Floats
from scenarist.workers.bilevel.follower import Follower
from scenarist.workers.core.deadline import GRACE_SECONDS
from scenarist.workers.nonlinear.evaluator import Batched

MAX_SOLVES, MIN_SOLVES, FOR_A_START = 24, 5, 5  # local solves of a follower that may not be convex
SCENARIOS_PER_TASK, MAX_WITH_MULTIPLIERS, SWEEPS = 256, 512, 8
NUDGE, NUDGES, MAX_NUDGED = 1e-3, 4, 64  # a relative move of x, the directions tried, and scenarios


class Check(NamedTuple):
    objective: float  # the leader's
    violation: float  # of either level's constraints
    gap: float  # the most that a follower gains by another response, in its own units
    chosen: bool  # whether no follower gains more than the tolerance
    responses: Floats  # the points with the better responses in them
    cuts: tuple[Cut, ...]


def _best(
    follower: Follower, points: Floats, xi: Floats, solves: int, seed: int, seconds: float
) -> tuple[Floats, Floats]:
    return follower.best(points, xi, solves, seed, time.monotonic() + seconds + GRACE_SECONDS)


class Verifier:
    def __init__(self, model: BilevelModel, units: Floats) -> None:
        self._model, self._units, (self._xi, self._probabilities) = model, units, model.data
        self.followers = [Follower(model, number) for number in range(len(model.followers))]
        self._leader = Batched(model.leader.function)
        self._responses = model.responses and Batched(model.responses)

    def is_convex(self, points: Floats) -> bool:
        return all(follower.is_convex(points, self._xi) for follower in self.followers)

    def leader_values(self, points: Floats) -> Floats:
        return self._leader(points, self._xi)[0][:, 0]

    def expected(self, points: Floats) -> float:
        """The leader's objective, or ∞ where it is undefined."""
        value = float(self._probabilities @ self.leader_values(points))
        return math.inf if math.isnan(value) else value

    def cost_if_allowed(self, points: Floats, tol: float) -> float:
        """∞ unless the leader's constraints hold."""
        _, below, equal = self._leader(points, self._xi)
        return self.expected(points) if (np.hstack([below, np.abs(equal)]) <= tol).all() else math.inf

    def lower_nearby(self, points: Floats, within: BilevelModel, progress: Progress) -> Floats | None:
        """A clearly better feasible point after a small move of x, if one is found and cheap to look for."""
        if len(self.followers) != 1 or len(points) > MAX_NUDGED or not self.is_convex(points):
            return None
        x, value, (follower,) = points[0, : within.nx], self.expected(points), self.followers
        free = np.flatnonzero((within.lower < within.upper)[: len(x)])
        moves = np.eye(len(x))[free]
        if len(free) > NUDGES:
            moves = np.random.default_rng(0).uniform(-1, 1, (NUDGES, len(free))) @ moves
        for move in np.vstack([moves, -moves]) * NUDGE * (1 + np.abs(x)):
            moved = np.clip(points + np.pad(move, (0, within.n - len(x))), within.lower, within.upper)
            moved, values = follower.best(moved, self._xi, FOR_A_START, 0)
            margin = 10 * progress.tol * max(1.0, abs(value))
            if np.isfinite(values).all() and self.cost_if_allowed(moved, 1e-12) < value - margin:
                return moved
        return None

    def follower_values(self, points: Floats) -> Floats:
        """Of each follower, in each scenario."""
        return np.array([own.local(points, self._xi).value for own in self.followers]) * self._units[:, None]

    def settled(self, points: Floats, progress: Progress) -> Floats:
        """With each follower at a good response, as a start. Several followers take turns for a while."""
        for _ in range(SWEEPS if len(self.followers) > 1 else 1):
            for follower in self.followers:
                progress.stop_at_deadline()
                found, values = self._best(follower, points, FOR_A_START, progress)
                points = np.where(np.isfinite(values)[:, None], found, points)
        return points

    def with_multipliers(self, points: Floats) -> Floats:
        """Among many scenarios they are left at zero, for each block to find."""
        few = len(points) <= MAX_WITH_MULTIPLIERS
        own = [
            each.multipliers(points[: None if few else 1], self._xi[: None if few else 1])
            for each in self.followers
        ]
        return np.hstack([points, *(part if few else np.zeros((len(points), part.shape[1])) for part in own)])

    def check(self, points: Floats, progress: Progress, cutting: bool = False) -> Check:
        costs, below, equal = self._leader(points, self._xi)
        breaches = [below, np.abs(equal), self._model.lower - points, points - self._model.upper]
        if self._responses:
            breaches.append(
                np.abs(np.minimum(points[:, self._model.nx :], self._responses(points, self._xi)[0]))
            )
        solves = max(MAX_SOLVES // len(points), MIN_SOLVES)
        responses, cuts, gap, chosen = points.copy(), [], 0.0, True
        for follower, unit in zip(self.followers, self._units, strict=True):
            here, (found, values) = (
                follower.local(points, self._xi),
                self._best(follower, points, solves, progress),
            )
            breaches.append(follower.violation(here.rows)[:, None])
            terms = np.abs(
                np.nan_to_num(here.gradient, posinf=0, neginf=0) * points[:, follower.columns]
            ).sum(axis=1)
            allowed = progress.tol * (1 + terms) + 1e-13 * np.abs(here.value)
            gains = np.nan_to_num(here.value - values, nan=np.inf)
            gap = max(gap, unit * float(gains.max()))
            if (better := gains > allowed).any():
                chosen, found = False, np.where(better[:, None], found, points)
                responses[:, follower.columns] = found[:, follower.columns]
                if cutting and np.isfinite(values[better]).all():
                    cuts.append(follower.cut(found, self._xi, np.full(len(points), progress.tol / 2)))
        objective, violation = float(self._probabilities @ costs[:, 0]), np.hstack(breaches).max(initial=0.0)
        return Check(
            objective,
            math.inf if math.isnan(violation + objective) else float(violation),
            gap,
            chosen,
            responses,
            tuple(cuts),
        )

    def _best(
        self, follower: Follower, points: Floats, solves: int, progress: Progress
    ) -> tuple[Floats, Floats]:
        seed = progress.options.seed
        if follower.quadratic:
            return follower.best(points, self._xi, solves, seed)
        if len(points) <= SCENARIOS_PER_TASK:
            return _best(follower, points, self._xi, solves, seed, progress.deadline - time.monotonic())
        spans = [
            slice(start, start + SCENARIOS_PER_TASK) for start in range(0, len(points), SCENARIOS_PER_TASK)
        ]
        tasks, parts = (
            [partial(_best, follower, points[own], self._xi[own], solves, seed) for own in spans],
            {},
        )
        with closing(pool_for_run(progress, len(tasks), lambda: None)) as pool:
            pool.share([follower])
            for number, parts[number] in pool.each(tasks, progress.deadline):
                if isinstance(parts[number], Exception):
                    raise parts[number]
                progress.stop_at_deadline()
        found, values = zip(*(parts[number] for number in range(len(tasks))), strict=True)
        return np.vstack(found), np.concatenate(values)
