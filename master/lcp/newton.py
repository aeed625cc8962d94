"""Newton's method on f, from the workers' sensitivities, with a proximal method as its safeguard.

E[Wz] is piecewise linear in f, so Newton steps end in a few rounds if it is continuous. A semidefinite M can
make it jump, or leave a scenario without a solution. The proximal problem, with M + δI and B + δI around a
centre, has neither fault, and for a monotone problem its centres converge (Rockafellar, 1976).
"""

import math
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.lcp.box import box_step
from scenarist.master.lcp.rounds import LcpPoint, LcpRounds, Method, natural
from scenarist.master.run.options import Options
from scenarist.problems.core.arrays import Floats
from scenarist.workers.lcp.shard import Order

FIRST_DELTA, MIN_DELTA, LARGEST_DELTA = 0.03, 1e-9, 1e4
PLAIN_TRIES, PROXIMAL_TRIES = 3, 5  # step lengths in one search
SLOW, MAX_SLOW_STEPS = 0.6, 3  # a plain step that leaves more of the residual than this is slow
INNER_ERROR = 0.3  # allowed in a proximal problem, relative to δ × the distance from its centre
LONGEST_STEP = 1e6  # relative to f; a longer one comes from a derivative that is only rounding
EASY, HARD = 3, 12  # rounds for one proximal problem


@storable("Line", "origin step merit slope length tries")
class Line(NamedTuple):
    """A search along a Newton step, for the first point that lowers the residual."""

    origin: Floats
    step: Floats
    merit: float
    slope: float
    length: float
    tries: int  # that are left


class Newton(Method):
    """δ is zero for as long as plain steps do well."""

    STORED = {
        "delta": "_delta",
        "centre": "_centre",
        "count": "_count",
        "slow": "_slow",
        "hard": "_hard",
        "line": "_line",
    }

    def __init__(self, rounds: LcpRounds, options: Options) -> None:
        self._rounds, self._model = rounds, rounds.model
        self._delta, self._centre = 0.0, np.zeros(len(rounds.model.B))
        self._slow = 0  # plain steps
        self._count, self._hard = 0, False  # rounds at this centre and δ, and whether δ had to rise there
        self._line: Line | None = None

    def first_order(self, f: Floats) -> Order:
        return self._order(f)

    def next_order(self, point: LcpPoint) -> Order:
        line, self._line = self._line, None
        if line and not (point.complete and self._merit(point) <= (1 - 0.01 * line.length) * line.merit):
            return self._along(self._shortened(line, point)) if line.tries else self._safer(line.origin)
        if not self._delta:
            self._slow += line is not None and self._merit(point) > SLOW * line.merit
        elif self._near_enough(point):
            if not self._hard and self._count <= 2 * EASY:
                self._delta = max(self._delta / (10 if self._count <= EASY else 4), MIN_DELTA)
            return self._centred_at(point.f)
        hopeful = self._count < HARD if self._delta else self._slow < MAX_SLOW_STEPS
        line = self._newton_line(point) if point.complete and hopeful else None
        return self._along(line) if line else self._safer(point.f)

    def _newton_line(self, point: LcpPoint) -> Line | None:
        model, equation = self._model, self._equation(point)
        matrix = model.B - point.sums.jacobian + self._delta * np.eye(len(point.f))
        step = box_step(matrix, equation, model.lower - point.f, model.upper - point.f)
        if step is None or not np.isfinite(step).all() or not step.any():
            return None
        step *= min(LONGEST_STEP * (1 + np.abs(point.f).max()) / np.abs(step).max(), 1.0)
        tries = PROXIMAL_TRIES if self._delta else PLAIN_TRIES
        return Line(point.f, step, self._merit(point), float(equation @ step), 1.0, tries)

    def _along(self, line: Line) -> Order:
        self._line = line._replace(tries=line.tries - 1)
        return self._order(
            np.clip(line.origin + line.length * line.step, self._model.lower, self._model.upper)
        )

    def _shortened(self, line: Line, trial: LcpPoint) -> Line:
        """Along the step the equation changes sign; the secant says roughly where."""
        slope, beyond = line.slope, float(self._equation(trial) @ line.step) if trial.complete else 0.0
        share = float(np.clip(slope / (slope - beyond), 0.05, 0.7)) if slope * beyond < 0 else 0.3
        return line._replace(length=line.length * share)

    def _safer(self, f: Floats) -> Order:
        """After a failure at f: turns to proximal problems, or to a larger δ."""
        if not self._delta:
            self._delta = FIRST_DELTA
            return self._centred_at(f)
        self._delta, self._count, self._hard = 10 * self._delta, 0, True
        if self._delta > LARGEST_DELTA:
            raise self._rounds.stalled()
        return self._order(f)

    def _centred_at(self, f: Floats) -> Order:
        """The next proximal problem is centred at f and the last z."""
        self._centre, self._count, self._hard = f, 0, False
        return self._order(f, recentre=True)

    def _order(self, f: Floats, recentre: bool = False) -> Order:
        self._count += 1
        return Order(f, self._delta, recentre, jacobian=True)

    def _equation(self, point: LcpPoint) -> Floats:
        return point.equation + self._delta * (point.f - self._centre)

    def _merit(self, point: LcpPoint) -> float:
        return float(
            np.linalg.norm(natural(point.f, self._equation(point), self._model.lower, self._model.upper))
        )

    def _near_enough(self, point: LcpPoint) -> bool:
        """The equation changes by up to 1/δ per unit of f, so a distance to a bound counts that much."""
        model, delta = self._model, self._delta
        error = natural(point.f, delta * self._equation(point), model.lower, model.upper) / delta
        distance = math.sqrt(point.sums.movement + float(((point.f - self._centre) ** 2).sum()))
        return point.complete and float(np.linalg.norm(error)) <= INNER_ERROR * delta * distance
