"""The bounds, the best point and the history of a run, and the limits on it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from scenarist.master.checkpoints.checkpointer import Checkpointer
from scenarist.master.checkpoints.state import Checkpointable, Deferred, State, decoded, storable
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.result import Iteration
from scenarist.master.run.scenario_choice import sample_caveat, scheme_of
from scenarist.master.run.stopping import MESSAGES, NARROW_ENOUGH, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios

Callback = Callable[[Iteration], object]
INNER_ACCURACY = 0.05  # of a solve within a run, relative to the tolerance of the run
ROUNDING_FLOOR = 1e-7  # of the objective's natural unit; at the default tol, gaps below it are rounding error


@storable("Findings", "estimate regret samples scheme caveats")
class SampleFindings(NamedTuple):
    """What samples have shown about a decision."""

    estimate: float  # of its cost
    regret: float  # a bound on how far that is from the optimum
    samples: int
    scheme: str
    caveats: str


@storable("Incumbent", "value x findings")
class Incumbent(NamedTuple):
    value: float  # an upper bound on the cost of x
    x: Floats | None
    findings: SampleFindings | None = None

    @property
    def objective(self) -> float:
        return self.findings.estimate if self.findings else self.value


class Progress:
    """Values are those of the scaled minimisation; `objective_scale` (negative when maximising) gives the user's."""

    def __init__(
        self,
        options: Options,
        unit: float,
        started: float,
        callback: Callback | None = None,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        self.checkpointer = checkpointer or Checkpointer()
        self.saved: State | None = None  # of the loop, if the run is resumed
        self._loop: Checkpointable | None = None
        self.options, self.objective_scale, self.started, self.callback = options, unit, started, callback
        self.tol = options.tol or EXACT_TOL
        self.deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        self.lower = -math.inf
        self.best = Incumbent(math.inf, None)  # replaced whole, so that Ctrl-C cannot part value from point
        self.history: list[Iteration] = []
        # Near zero the gap is absolute: in the user's units, or the problem's own if those are smaller.
        self._floor = max(min(1.0, 1 / abs(unit)), ROUNDING_FLOOR)
        self._absolute = (options.abs_tol or 0.0) / abs(unit)
        if self._absolute:
            self._floor = min(self._floor, self._absolute / self.tol)

    def child(self, tol: float, share: float = 1.0, max_iterations: int | None = None) -> "Progress":
        """For a run within this one, which may take a share of the time left. It reports scaled values."""
        options = replace(self.options, tol=tol, max_iterations=max_iterations)
        child = Progress(options, 1.0, self.started, checkpointer=self.checkpointer.inner())
        child.deadline, child._floor = time.monotonic() + share * self.seconds_left(), self._floor
        child._absolute = INNER_ACCURACY * self._absolute
        return child

    def within(self, options: Options, unit: float) -> "Progress":
        """For a run within this one, whose iterations also count as this one's."""

        def relay(entry: Iteration) -> bool:
            facts = {
                name: getattr(entry, name)
                for name in ("phase", "objective", "residual", "barrier", "solves", "work")
            }
            return self.record(resumable=False, **facts)

        inner = Progress(options, unit, self.started, relay, self.checkpointer.inner())
        inner.deadline = self.deadline
        return inner

    def resume(self, *problem: object) -> None:
        """Takes up the checkpoint, if there is one. These data tell the run's problem from any other."""
        if state := self.checkpointer.claim(self.objective_scale, *problem):
            self.lower, self.best, self.history = decoded([state["lower"], state["best"], state["history"]])
            self.saved = state["loop"]  # whose records are not known until the loop is imported

    def register(self, loop: Checkpointable) -> State | None:
        """This loop's state goes into checkpoints from now on. Returns the state that it is to resume."""
        saved: State | None = decoded(self.saved)
        self.saved, self._loop = None, loop
        return saved

    @property
    def seconds(self) -> float:
        """Over all the sittings of a resumed run."""
        return time.monotonic() - self.started + self.checkpointer.earlier_seconds

    def size(self, value: float) -> float:
        return max(abs(value), self._floor)

    def tolerance(self, value: float) -> float:
        """The absolute gap allowed at this objective value."""
        return max(self.tol * self.size(value), self._absolute)

    @property
    def gap(self) -> float:
        width = self.best.value - self.lower
        return max(width, 0.0) / self.size(self.best.objective) if math.isfinite(width) else math.inf

    @property
    def closed(self) -> bool:
        return self.gap <= self.tol or self.gap * self.size(self.best.objective) <= self._absolute

    def raise_lower(self, bound: float) -> None:
        self.lower = max(self.lower, bound)

    def offer(self, x: Floats, value: float) -> None:
        if value < self.best.value:
            self.best = Incumbent(value, x)

    def bounds(self) -> tuple[float, float]:
        """Lower and upper bound in the user's terms."""
        lower, upper = sorted(
            (min(self.lower, self.best.value) * self.objective_scale, self.best.value * self.objective_scale)
        )
        return lower + 0.0, upper + 0.0

    def seconds_left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise Stop("time_limit")
        return left

    def record(
        self,
        epsilon: float = 0.0,
        error: float = 0.0,
        estimates: tuple[float, float] | None = None,
        resumable: bool = True,
        **facts: Any,
    ) -> bool:
        """Add an iteration to the history. Returns whether the callback asks to stop.

        It is `resumable` if the loop could go on from the state that it has now.
        """
        seconds, unit = self.seconds, abs(self.objective_scale)
        if estimates:
            facts["estimates"] = tuple(
                self.objective_scale * end for end in estimates[:: 1 if self.objective_scale > 0 else -1]
            )
        entry = Iteration(
            len(self.history) + 1, *self.bounds(), self.gap, seconds, epsilon * unit, error * unit, **facts
        )
        self.history.append(entry)
        if resumable:
            self.snapshot()
        self.checkpointer.save_if_due()
        return self.callback is not None and self.callback(entry) is True

    def step(self, **facts: Any) -> None:
        """Records an iteration of a loop that has no bounds to test, and stops if the callback asks."""
        if self.record(**facts):
            raise Stop("interrupted")

    def snapshot(self) -> None:
        """The loop could go on from the state that it has now."""
        if self.checkpointer.active:
            count = len(self.history)
            history = Deferred(lambda: self.history[:count])
            self.checkpointer.snapshot(
                {"lower": self.lower, "best": self.best, "history": history, "loop": self._loop}
            )

    def end_iteration(self, cancelled: bool) -> None:
        self.stop_if_closed()
        if cancelled:
            raise Stop("interrupted")
        self.stop_if_at_limit()

    def stop_if_at_limit(self) -> None:
        if len(self.history) >= (self.options.max_iterations or math.inf):
            raise Stop("iteration_limit")

    def stop_if_closed(self) -> None:
        upper = self.best.value
        if math.isfinite(upper) and self.lower - upper > max(self.tolerance(upper), 1e-9):
            self.lower = -math.inf
            raise Stop("stalled", "The bounds crossed: the data are too ill-conditioned for this tolerance.")
        if self.closed:
            raise Stop("solved")

    def run_fields(self, stop: Stop, scenarios: Scenarios | None = None, remark: str = "") -> dict[str, Any]:
        """The fields of a result that say how the run went. `scenarios` are those that it solved; a
        statistical method has its findings instead."""
        options, message = self.options, stop.message or MESSAGES[stop.status]
        count, scheme, caveats = 0, None, ""
        if found := self.best.findings:
            count, scheme, remark = found.samples, found.scheme or None, found.caveats + remark
            if stop.status == "solved" and not stop.message:
                message = NARROW_ENOUGH.format(100 * options.confidence)
        elif scenarios is not None:
            count, caveats = len(scenarios), sample_caveat(options)
            scheme = scheme_of(options) if options.samples else None
        return {
            "status": stop.status,
            "message": message + remark + caveats,
            "sampling": scheme,
            "scenarios": count,
            "seconds": self.seconds,
            "options": options,
            "history": self.history,
        }

    def bound_fields(self) -> dict[str, Any]:
        """The fields of a result that bound the optimum, in the user's units."""
        best, (lower, upper) = self.best, self.bounds()
        regret = best.findings.regret if best.findings else max(best.value - self.lower, 0.0)
        return {
            "objective": None if best.x is None else best.objective * self.objective_scale + 0.0,
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": self.gap,
            "interval": (lower, upper) if best.findings else None,
            "optimality_gap": math.inf if best.x is None else regret * abs(self.objective_scale),
        }
