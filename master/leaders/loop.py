"""Sweeps of best responses, until no leader gains by deviating or the sweeps repeat themselves.

In a Gauss-Seidel sweep each leader sees the moves of those before it, and in a Jacobi sweep all respond to
the same position. Responses are local until one is found to miss a better decision elsewhere.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.leaders.family import SweepRule
from scenarist.master.leaders.game import Game, Position, Response
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats

MAX_SWEEPS, PATIENCE = 500, 30  # in all, and with no smaller gain
SMALL_MOVE = 1e-2  # relative; a larger one must gain something
REPEATED, RUNAWAY = 1e-4, 1e9  # relative to the last step, and to the first
MEMORY = 50  # sweeps, of Anderson's (1965) extrapolation
SOLVED = "No leader was found to gain by deviating alone."
DISPUTED = "The leaders stay in place, but prefer different ones of the followers' equally good responses."
UNDECIDED = "Try the other method or another start; the game may also have no equilibrium."
WANDERING = "The best responses wander. This is the calmest point met, and a larger tol may accept it."


class BestResponses(Checkpointable):
    STORED = {
        "position": "position",
        "first_gains": "first_gains",
        "gains": "gains",
        "solved": "_solved",
        "widely": "_widely",
        "sweeps": "_sweeps",
        "steps": "_steps",
        "calmest": "_calmest",
    }

    def __init__(self, game: Game, rule: SweepRule, progress: Progress) -> None:
        self.rule = rule
        self._game, self._progress, self._leaders = game, progress, range(len(game.columns))
        self.position: Position | None = None
        self.first_gains: Floats | None = None  # at the start
        self.gains: Floats | None = None  # at the position
        self.cycle: list[Floats] = []
        self._solved = self._widely = False
        self._sweeps: list[tuple[Floats, Floats]] = []  # x before and after
        self._steps: list[float] = []
        self._calmest: tuple[float, int, Position] | None = None  # a sweep's gain, number and end
        if saved := progress.register(self):
            self.restore(saved)

    @property
    def residual(self) -> float:
        """The largest gain, relative to that leader's objective."""
        if self.gains is None or self.position is None:
            return math.inf
        return max(map(self._relative, self._leaders, self.gains, self.position.costs))

    def run(self, start: Callable[[], Floats]) -> Stop:
        try:
            self.position = self.position or self._game.at(start(), None, self._progress)
            if not self._solved:
                self._iterate(self.position)
            self._solved = True
            self._progress.snapshot()
        except STOPPING_EXCEPTIONS as ending:
            return Stop.from_exception(ending)
        return Stop("solved", SOLVED)

    def _iterate(self, here: Position) -> None:
        progress, calm = self._progress, self.first_gains is None
        while not (calm and self._is_equilibrium(here)):
            if len(progress.history) >= (progress.options.max_iterations or MAX_SWEEPS):
                self._give_up(here, Stop("iteration_limit"))
                return
            after, gain = self._sweep(here)
            step = self._distance(after.x, here.x)
            self._sweeps, self._steps = [*self._sweeps, (here.x, after.x)], [*self._steps, step]
            calm = gain <= progress.tol and (step <= progress.tol or step >= min(self._steps[:-1], default=1))
            if self._calmest is None or gain < self._calmest[0]:
                self._calmest = gain, len(self._steps), after
            trouble = None if calm else self._trouble(step)
            if not (calm or trouble) and len(self._steps) >= self._calmest[1] + PATIENCE:
                trouble, after = Stop("stalled", WANDERING), self._calmest[2]
            self.position = here = after if calm or trouble else self._extrapolated(after)
            self.gains = None
            progress.record_or_stop(residual=gain, solves=len(self._leaders))
            if trouble:
                self._give_up(here, trouble)
                return

    def _is_equilibrium(self, here: Position) -> bool:
        """Finds the gains, each from many starts."""
        responses = [self._response(leader, here, True) for leader in self._leaders]
        self.gains = np.array([_gain(leader, here, own) for leader, own in enumerate(responses)])
        if self.first_gains is None:
            self.first_gains = self.gains
        if self.residual > self._progress.tol:
            self._widely, self._calmest = bool(self._steps), None
            return False
        for name, own in zip(self._game.names, responses, strict=True):
            if own.doubt:
                raise Stop("stalled", f"No gain was found, but {name} {own.doubt}.")
        return True

    def _give_up(self, here: Position, stop: Stop) -> None:
        """Unless this is an equilibrium after all."""
        if not self._is_equilibrium(here):
            raise stop
        self.cycle = []

    def _sweep(self, here: Position) -> tuple[Position, float]:
        """And the largest relative gain in it."""
        jacobi, x, last, gains = self.rule.simultaneous, here.x.copy(), here, [0.0]
        for leader, own in enumerate(self._game.columns):
            faced = here if jacobi else last
            response = self._response(leader, faced, self._widely)
            if (to := response.position) is None:
                raise Stop("stalled", f"Against the others, {self._game.names[leader]} {response.doubt}.")
            gains.append(self._relative(leader, _gain(leader, faced, response), faced.costs[leader]))
            # Near an optimum the gain is the square of the move, so small moves need show none.
            loss = self._relative(leader, to.costs[leader] - faced.costs[leader], to.costs[leader])
            harmless = loss <= self._progress.tol
            if gains[-1] > self._progress.tol / 2 or (
                harmless and self._distance(to.x, faced.x) <= SMALL_MOVE
            ):
                x[own], last = to.x[own], to
        if self._distance(x, last.x) > 1e-12:
            last = self._game.at(x, last, self._progress)
        return last, max(gains)

    def _response(self, leader: int, to: Position, widely: bool) -> Response:
        self._progress.stop_at_deadline()
        return self._game.response(leader, to, widely, self._progress)

    def _trouble(self, step: float) -> Stop | None:
        ends, tol = [after for _, after in self._sweeps], self._progress.tol
        first, last = (np.abs(x) / self._game.x_units for x in (self._sweeps[0], ends[-1]))
        if last.max() > RUNAWAY * (1 + first.max()):
            return Stop("stalled", f"The best responses run away. {UNDECIDED}")
        if len(self._steps) > 2 and max(self._steps[-3:]) <= 1e-3 * tol:
            return Stop("stalled", DISPUTED)
        for period in range(2, len(ends) * (step > tol)):
            if self._distance(ends[-1], ends[-1 - period]) <= REPEATED * step:
                self.cycle = ends[-period:]
                return Stop("stalled", f"The best responses go round a cycle of {period} sweeps. {UNDECIDED}")
        return None

    def _extrapolated(self, after: Position) -> Position:
        """To where the last sweeps would have no step, if they were linear and as long as they shrink."""
        steps, shrinking = self._steps, 1
        while shrinking < min(len(steps), MEMORY) and steps[-shrinking] < steps[-shrinking - 1]:
            shrinking += 1
        if not self.rule.accelerated or shrinking < 3 or len(steps) > MAX_SWEEPS // 2:
            return after
        starts, ends = map(np.array, zip(*self._sweeps[-shrinking:], strict=True))
        moves = (ends - starts) / self._game.x_units
        weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
        x = after.x - weights @ np.diff(ends, axis=0)
        if self._distance(x, after.x) > 1:
            return after
        guess = self._game.at(x, after, self._progress)
        return guess if np.isfinite(guess.costs).all() else after

    def _relative(self, leader: int, gain: float, cost: float) -> float:
        """Return a gain relative to the leader's cost, or to its unit if that is larger."""
        return (
            float(gain / max(self._game.cost_units[leader], abs(cost))) if math.isfinite(cost) else math.inf
        )

    def _distance(self, a: Floats, b: Floats) -> float:
        units = self._game.x_units
        return float(np.linalg.norm((a - b) / units) / (1 + np.linalg.norm(b / units)))


def _gain(leader: int, here: Position, response: Response) -> float:
    if response.position is None or not math.isfinite(here.costs[leader]):
        return math.inf
    return max(float(here.costs[leader] - response.position.costs[leader]), 0.0)
