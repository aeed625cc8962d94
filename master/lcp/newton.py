"""Newton's method on f, from the workers' sensitivities, with a proximal method as its safeguard.

E[Wz] is piecewise linear in f, so Newton steps end in a few rounds if it is continuous. A semidefinite M can
make it jump, or leave a scenario without a solution. The proximal problem, with M + δI and B + δI around a
centre, has neither fault, and for a monotone problem its centres converge (Rockafellar, 1976).
"""

import math

import numpy as np

from scenarist.master.lcp.box import box_step
from scenarist.master.lcp.rounds import LcpRounds, Point, natural
from scenarist.problems.arrays import Floats
from scenarist.workers.lcp.shard import Order

FIRST_DELTA, LEAST_DELTA, LARGEST_DELTA = 0.03, 1e-9, 1e4
PLAIN_TRIES, PROXIMAL_TRIES = 3, 5  # step lengths in one search
SLOW, MOST_SLOW_STEPS = 0.6, 3  # a plain step that leaves more of the residual than this is slow
INNER_ERROR = 0.3  # allowed in a proximal problem, relative to δ × the distance from its centre
LONGEST_STEP = 1e6  # relative to f; a longer one comes from a derivative that is only rounding
EASY, HARD = 3, 12  # rounds for one proximal problem


class Newton:
    def __init__(self, rounds: LcpRounds) -> None:
        self._rounds, self._model = rounds, rounds.model
        self._delta, self._centre, self._count = 0.0, np.zeros(len(rounds.model.B)), 0

    def run(self, f: Floats) -> None:
        """Runs until it raises Stop."""
        point, slow = self._evaluate(f), 0
        while point.complete and slow < MOST_SLOW_STEPS and (better := self._search(point, PLAIN_TRIES)):
            slow += self._merit(better) > SLOW * self._merit(point)
            point = better
        self._delta, f = FIRST_DELTA, point.f
        while True:
            f = self._proximal(f)

    def _proximal(self, f: Floats) -> Floats:
        """Roughly solves the problem centred at f and the last z, and adjusts δ to how hard that was."""
        self._centre, self._count = f, 0
        point, hard = self._evaluate(f, recentre=True), False
        while not self._near_enough(point):
            better = self._search(point, PROXIMAL_TRIES) if point.complete and self._count < HARD else None
            if better is None:
                self._delta, self._count, hard = 10 * self._delta, 0, True
                if self._delta > LARGEST_DELTA:
                    raise self._rounds.stalled()
            point = better or self._evaluate(point.f)
        if not hard and self._count <= 2 * EASY:
            self._delta = max(self._delta / (10 if self._count <= EASY else 4), LEAST_DELTA)
        return point.f

    def _search(self, point: Point, tries: int) -> Point | None:
        """The first point along the Newton step that lowers the residual."""
        model, equation = self._model, self._equation(point)
        matrix = model.B - point.sums.jacobian + self._delta * np.eye(len(point.f))
        step = box_step(matrix, equation, model.lower - point.f, model.upper - point.f)
        if step is None or not np.isfinite(step).all() or not step.any():
            return None
        step *= min(LONGEST_STEP * (1 + np.abs(point.f).max()) / np.abs(step).max(), 1.0)
        length, merit, slope = 1.0, self._merit(point), float(equation @ step)
        for _ in range(tries):
            trial = self._evaluate(np.clip(point.f + length * step, model.lower, model.upper))
            if trial.complete and self._merit(trial) <= (1 - 0.01 * length) * merit:
                return trial
            # Along the step the equation changes sign; the secant says roughly where.
            beyond = float(self._equation(trial) @ step) if trial.complete else 0.0
            length *= float(np.clip(slope / (slope - beyond), 0.05, 0.7)) if slope * beyond < 0 else 0.3
        return None

    def _evaluate(self, f: Floats, recentre: bool = False) -> Point:
        self._count += 1
        return self._rounds.evaluate(Order(f, self._delta, recentre, jacobian=True))

    def _equation(self, point: Point) -> Floats:
        return point.equation + self._delta * (point.f - self._centre)

    def _merit(self, point: Point) -> float:
        return float(
            np.linalg.norm(natural(point.f, self._equation(point), self._model.lower, self._model.upper))
        )

    def _near_enough(self, point: Point) -> bool:
        """The equation changes by up to 1/δ per unit of f, so a distance to a bound counts that much."""
        model, delta = self._model, self._delta
        error = natural(point.f, delta * self._equation(point), model.lower, model.upper) / delta
        distance = math.sqrt(point.sums.movement + float(((point.f - self._centre) ** 2).sum()))
        return point.complete and float(np.linalg.norm(error)) <= INNER_ERROR * delta * distance
