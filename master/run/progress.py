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
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.uncertainty.scenarios import Scenarios

Callback = Callable[[Iteration], object]

INNER_ACCURACY = 0.05  # of a solve within a run, relative to the tolerance of the run
# The least scale of a relative gap, in the scaled problem. At the default tol, smaller gaps are rounding.
MIN_GAP_SCALE = 1e-7
MIN_RELATIVE_SIZE = 0.01  # of that least scale; so small an objective is still found to a relative gap
MIN_CROSSING = 1e-9  # a lower bound that exceeds the upper bound by less is rounding error at any tol
_FIELDS_OF_A_PHASE = ("phase", "objective", "residual", "barrier", "solves", "work")


@storable("Findings", "estimate regret samples scheme caveats")
class SampleFindings(NamedTuple):
    """What samples have shown about a decision."""

    estimate: float  # of its expected cost
    gap_bound: float  # a confidence bound on its optimality gap
    samples: int
    scheme: str  # by which the samples were drawn
    caveats: str  # sentences for the result's message


@storable("Incumbent", "value x findings")
class Incumbent(NamedTuple):
    """The best decision so far."""

    value: float  # an upper bound on the cost of x
    x: Floats | None
    findings: SampleFindings | None = None  # if the bound is statistical

    @property
    def objective(self) -> float:
        """The cost to report: the estimate if there is one, and otherwise the bound."""
        return self.findings.estimate if self.findings else self.value


class Progress:
    """The bounds, incumbent, history and deadline of one run.

    Objective values here are those of the scaled minimisation. Multiplied by `objective_scale`, which is
    negative when the user maximises, they are in the user's terms.
    """

    def __init__(
        self,
        options: Options,
        objective_scale: float,
        started: float,
        callback: Callback | None = None,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        self.options = options
        self.objective_scale = objective_scale
        self.started = started
        self.callback = callback
        self.checkpointer = checkpointer or Checkpointer()
        self.tol = options.tol or EXACT_TOL
        self.deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        self.lower_bound = -math.inf
        self.incumbent = Incumbent(math.inf, None)  # replaced whole, so Ctrl-C cannot part value from point
        self.history: list[Iteration] = []
        self.saved: State | None = None  # the algorithm's state in the checkpoint, still encoded
        self.watcher: Callable[[], None] | None = (
            None  # may raise `Stop` after an iteration within the limits
        )
        self._algorithm: Checkpointable | None = None
        self._abs_tol = (options.abs_tol or 0.0) / abs(objective_scale)
        # Near zero the gap is absolute: in the user's units, or the scaled problem's if those are smaller.
        self._min_gap_scale = max(min(1.0, 1 / abs(objective_scale)), MIN_GAP_SCALE)
        if self._abs_tol:
            self._min_gap_scale = min(self._min_gap_scale, self._abs_tol / self.tol)

    def for_subproblem(self, tol: float, share: float = 1.0, max_iterations: int | None = None) -> "Progress":
        """Return the progress of a solve within this run, which may take a share of the time left.

        It has a history of its own, in scaled values.
        """
        options = replace(self.options, tol=tol, max_iterations=max_iterations)
        inner = Progress(options, 1.0, self.started, checkpointer=self.checkpointer.inner())
        inner.deadline = time.monotonic() + share * self.seconds_left_or_stop()
        inner._min_gap_scale = self._min_gap_scale
        inner._abs_tol = INNER_ACCURACY * self._abs_tol
        return inner

    def for_phase(self, options: Options, objective_scale: float) -> "Progress":
        """Return the progress of a solve within this run, whose iterations also count as this run's."""

        def record_here(entry: Iteration) -> bool:
            facts = {name: getattr(entry, name) for name in _FIELDS_OF_A_PHASE}
            return self.record(resumable=False, **facts)

        inner = Progress(options, objective_scale, self.started, record_here, self.checkpointer.inner())
        inner.deadline = self.deadline
        return inner

    # Checkpoints

    def resume(self, *problem: object) -> None:
        """Take the bounds and history from the checkpoint of the problem with these data, if it has one."""
        state = self.checkpointer.claim(self.objective_scale, *problem)
        if state:
            self.lower_bound = decoded(state["lower"])
            self.incumbent = decoded(state["best"])
            self.history = decoded(state["history"])
            self.saved = state["loop"]  # its records cannot be decoded until the algorithm is imported

    def register(self, algorithm: Checkpointable) -> State | None:
        """Put an algorithm's state into checkpoints from now on, and return its saved state, if any."""
        saved: State | None = decoded(self.saved)
        self.saved = None
        self._algorithm = algorithm
        return saved

    def hand_over(self, method: str) -> None:
        """Let another method go on, which starts afresh but for the bounds and the history."""
        self.checkpointer.method = method
        self.saved = None
        self.watcher = None
        self._algorithm = None
        self.snapshot()

    def snapshot(self) -> None:
        """Make the algorithm's present state the one from which the run would resume."""
        if self.checkpointer.active:
            count = len(self.history)
            history = Deferred(lambda: self.history[:count])
            self.checkpointer.snapshot(
                {
                    "lower": self.lower_bound,
                    "best": self.incumbent,
                    "history": history,
                    "loop": self._algorithm,
                }
            )

    # Bounds

    def update_lower_bound(self, bound: float) -> None:
        """Keep a lower bound if it is the best so far."""
        self.lower_bound = max(self.lower_bound, bound)

    def update_incumbent(self, x: Floats, value: float) -> None:
        """Keep a feasible decision if its cost is the least so far."""
        if value < self.incumbent.value:
            self.incumbent = Incumbent(value, x)

    def gap_scale(self, value: float) -> float:
        """Return the denominator of the relative gap at an objective value: its size, unless that is tiny."""
        return max(abs(value), self._min_gap_scale)

    def tolerance(self, value: float) -> float:
        """Return the absolute gap that is allowed at an objective value."""
        return max(self.tol * self.gap_scale(value), self._abs_tol)

    @property
    def gap(self) -> float:
        """The relative optimality gap."""
        width = self.incumbent.value - self.lower_bound
        if not math.isfinite(width):
            return math.inf
        return max(width, 0.0) / self.gap_scale(self.incumbent.objective)

    @property
    def gap_is_closed(self) -> bool:
        """Whether the gap is within the relative or the absolute tolerance."""
        return self.gap <= self.tol or self.gap * self.gap_scale(self.incumbent.objective) <= self._abs_tol

    def bounds(self) -> tuple[float, float]:
        """Return the lower and the upper bound on the optimum, in the user's terms."""
        upper = self.incumbent.value
        ends = (min(self.lower_bound, upper) * self.objective_scale, upper * self.objective_scale)
        lower, upper = sorted(map(without_negative_zero, ends))
        return lower, upper

    # The history

    @property
    def seconds(self) -> float:
        """The time that the run has taken, including that before it was resumed."""
        return time.monotonic() - self.started + self.checkpointer.earlier_seconds

    def record(
        self,
        epsilon: float = 0.0,
        error: float = 0.0,
        estimates: tuple[float, float] | None = None,
        resumable: bool = True,
        **facts: Any,
    ) -> bool:
        """Add an iteration to the history, and return whether the callback asks to stop.

        The arguments are fields of `Iteration`, of which the three named ones are given scaled. An iteration
        is `resumable` if the algorithm could go on from the state that it has now.
        """
        scale = self.objective_scale
        if estimates:
            ends = estimates if scale > 0 else estimates[::-1]
            facts["estimates"] = tuple(scale * end for end in ends)
        lower, upper = self.bounds()
        entry = Iteration(
            iteration=len(self.history) + 1,
            lower_bound=lower,
            upper_bound=upper,
            gap=self.gap,
            seconds=self.seconds,
            epsilon=epsilon * abs(scale),
            error=error * abs(scale),
            **facts,
        )
        self.history.append(entry)
        if resumable:
            self.snapshot()
        self.checkpointer.save_if_due()
        return self.callback is not None and self.callback(entry) is True

    # Limits

    def stop_at_deadline(self) -> None:
        """Raise `Stop` if the time limit has passed."""
        self.seconds_left_or_stop()

    def seconds_left_or_stop(self) -> float:
        """Return the time until the deadline, or raise `Stop` if there is none."""
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise Stop("time_limit")
        return left

    def stop_if_at_limit(self) -> None:
        """Raise `Stop` if the history has as many iterations as are allowed, or if the watcher says so."""
        if len(self.history) >= (self.options.max_iterations or math.inf):
            raise Stop("iteration_limit")
        if self.watcher:
            self.watcher()

    def stop_if_gap_closed(self) -> None:
        """Raise `Stop` if the bounds meet, or if they cross and so cannot be trusted."""
        upper = self.incumbent.value
        if math.isfinite(upper) and self.lower_bound - upper > max(self.tolerance(upper), MIN_CROSSING):
            self.lower_bound = -math.inf
            raise Stop("stalled", "The bounds crossed: the data are too ill-conditioned for this tolerance.")
        if self.gap_is_closed:
            raise Stop("solved")

    # The result

    def run_fields(self, stop: Stop, scenarios: Scenarios | None = None, remark: str = "") -> dict[str, Any]:
        """Return the fields of a result that say how the run went.

        `scenarios` are those that an exact method solved. A statistical method has its findings instead.
        """
        options = self.options
        findings = self.incumbent.findings
        message = stop.message or MESSAGES[stop.status]
        count = 0
        scheme = None
        if findings:
            count = findings.samples
            scheme = findings.scheme or None
            if stop.status == "solved" and not stop.message:
                message = NARROW_ENOUGH.format(100 * options.confidence)
            remark = findings.caveats + remark
        elif scenarios is not None:
            count = len(scenarios)
            scheme = scheme_of(options) if options.samples else None
            remark += sample_caveat(options)
        return {
            "status": stop.status,
            "message": message + remark,
            "sampling": scheme,
            "scenarios": count,
            "seconds": self.seconds,
            "options": options,
            "history": self.history,
        }

    def bound_fields(self) -> dict[str, Any]:
        """Return the fields of a result that bound the optimum, in the user's terms."""
        incumbent = self.incumbent
        lower, upper = self.bounds()
        objective = None
        optimality_gap = math.inf
        if incumbent.x is not None:
            objective = without_negative_zero(incumbent.objective * self.objective_scale)
            if incumbent.findings:
                optimality_gap = incumbent.findings.gap_bound
            else:
                optimality_gap = max(incumbent.value - self.lower_bound, 0.0)
        return {
            "objective": objective,
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": self.gap,
            "interval": (lower, upper) if incumbent.findings else None,
            "optimality_gap": optimality_gap * abs(self.objective_scale),
        }
