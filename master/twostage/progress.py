"""The bounds, the best point and the history of a run, and the limits on it."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from scenarist.master.options import Options
from scenarist.master.result import Iteration, Status
from scenarist.problems.arrays import Floats

Callback = Callable[[Iteration], object]
ROUNDING_FLOOR = 1e-7  # of the objective's natural unit; at the default tol, gaps below it are rounding error


class Stop(Exception):
    """Ends a run, from however deep within it."""

    def __init__(self, status: Status, message: str = "") -> None:
        super().__init__(message)
        self.status: Status = status
        self.message = message


class Incumbent(NamedTuple):
    value: float
    x: Floats | None


class Progress:
    """Values are those of the scaled minimisation; `unit` (negative when maximising) gives the user's."""

    def __init__(
        self, options: Options, unit: float, started: float, callback: Callback | None = None
    ) -> None:
        self.options, self.unit, self.started, self._callback = options, unit, started, callback
        self.deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        self.lower = -math.inf
        self.best = Incumbent(math.inf, None)  # replaced whole, so that Ctrl-C cannot part value from point
        self.history: list[Iteration] = []
        # Near zero the gap is absolute: in the user's units, or the problem's own if those are smaller.
        self._floor = max(min(1.0, 1 / abs(unit)), ROUNDING_FLOOR)

    def size(self, value: float) -> float:
        return max(abs(value), self._floor)

    def tolerance(self, value: float) -> float:
        """The absolute gap allowed at this objective value."""
        return self.options.tol * self.size(value)

    @property
    def gap(self) -> float:
        upper = self.best.value
        return (
            max(upper - self.lower, 0.0) / self.size(upper) if math.isfinite(upper - self.lower) else math.inf
        )

    @property
    def closed(self) -> bool:
        return self.gap <= self.options.tol

    def raise_lower(self, bound: float) -> None:
        self.lower = max(self.lower, bound)

    def offer(self, x: Floats, value: float) -> None:
        if value < self.best.value:
            self.best = Incumbent(value, x)

    def bounds(self) -> tuple[float, float]:
        """Lower and upper bound in the user's terms."""
        lower, upper = sorted((min(self.lower, self.best.value) * self.unit, self.best.value * self.unit))
        return lower + 0.0, upper + 0.0

    def seconds_left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise Stop("time_limit")
        return left

    def record(self, epsilon: float = 0.0, error: float = 0.0, **counts: int) -> bool:
        """Add an iteration to the history. Returns whether the callback asks to stop."""
        seconds, unit = time.monotonic() - self.started, abs(self.unit)
        entry = Iteration(
            len(self.history) + 1, *self.bounds(), self.gap, seconds, epsilon * unit, error * unit, **counts
        )
        self.history.append(entry)
        return self._callback is not None and self._callback(entry) is True

    def stop_if_closed(self) -> None:
        upper = self.best.value
        if math.isfinite(upper) and self.lower - upper > max(self.tolerance(upper), 1e-9):
            self.lower = -math.inf
            raise Stop("stalled", "The bounds crossed: the data are too ill-conditioned for this tolerance.")
        if self.closed:
            raise Stop("solved")
