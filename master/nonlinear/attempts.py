"""The sequence of attempts in one local solve: a preset, its restarts in other units, and its fallbacks.

Which attempt comes next depends only on the outcomes of those before. So a resumed solve replays the saved
outcomes, and thereby arrives at the attempt that was under way.
"""

from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.nonlinear.attempt import Attempt, Outcome
from scenarist.master.nonlinear.presets import Preset
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.run.progress import Progress

# Selections from a list of presets.
FIRST_PRESET = slice(1)
FALLBACK_PRESETS = slice(1, None)
ALL_PRESETS = slice(None)
MAX_RESCALINGS = 12  # after one preset

# Sets up and runs an attempt, given its preset, whether that is the last, and the restart if it is one.
AttemptRunner = Callable[[Preset, bool, Rescaling | None], Outcome]


class AttemptSequence(Checkpointable):
    """The attempts so far. This is what the checkpoint of a local solve holds."""

    STORED = {"ended": "_outcomes", "present": "_current"}

    def __init__(self, progress: Progress) -> None:
        self._outcomes: list[Outcome] = []  # of the attempts that have ended, in this run or a saved one
        self._next_index = 0  # in those outcomes; it is behind their end while they are replayed
        self._current: Attempt | None = None
        self._saved_attempt: State | None = None
        saved = progress.register(self)
        if saved:
            self._outcomes = saved.get("ended", [])
            self._saved_attempt = saved.get("present")

    @property
    def resuming(self) -> bool:
        """Whether the next attempt needs no start, as it comes from a checkpoint."""
        return self._saved_attempt is not None

    def try_in_turn(self, presets: list[Preset], which: slice, runner: AttemptRunner) -> Outcome:
        """Try some of the presets until an outcome is final, and return the best outcome."""
        outcomes: list[Outcome] = []
        with np.errstate(all="ignore"):
            for preset in presets[which]:
                outcomes += self._with_restarts(runner, preset, is_last=preset is presets[-1])
                if outcomes[-1].final:
                    break
        return best_outcome(outcomes)

    def _with_restarts(self, runner: AttemptRunner, preset: Preset, is_last: bool) -> list[Outcome]:
        """Return the outcomes of a preset, and of its restarts in other units for as long as they improve."""
        outcomes = [self._next_outcome(runner, preset, is_last, None)]
        for _ in range(MAX_RESCALINGS):
            previous = outcomes[-1]
            if previous.rescaling is None:
                break
            restarted = preset._replace(initialisation=previous.rescaling.initialisation)
            outcomes.append(self._next_outcome(runner, restarted, is_last, previous.rescaling))
            if not outcomes[-1].rank() < previous.rank():
                break
        return outcomes

    def _next_outcome(
        self, runner: AttemptRunner, preset: Preset, is_last: bool, rescaling: Rescaling | None
    ) -> Outcome:
        """Return the next attempt's outcome, which a checkpoint may already hold."""
        if self._next_index == len(self._outcomes):
            self._outcomes.append(runner(preset, is_last, rescaling))
        outcome = self._outcomes[self._next_index]
        self._next_index += 1
        return outcome

    def run(self, attempt: Attempt) -> Outcome:
        """Run an attempt as part of the checkpoint, from its saved state if it has one."""
        self._current = attempt
        saved = self._saved_attempt
        self._saved_attempt = None
        if saved:
            attempt.restore(saved)
        return attempt.run()


def best_outcome(outcomes: list[Outcome]) -> Outcome:
    """Return the outcome that stands for several, which are in the order in which they were found.

    It has the best point. Unless that is a solution, a final outcome at the end says why the search stopped.
    Where no point is feasible, one that was shown to be locally infeasible is preferred.
    """
    best = min(outcomes, key=Outcome.rank)
    last = outcomes[-1]
    if last.final and best.stop.status != "solved":
        return best._replace(stop=last.stop, final=True)
    infeasible = [outcome for outcome in outcomes if outcome.stop.status == "infeasible"]
    if infeasible and not best.assessment.feasible:
        return min(infeasible, key=Outcome.rank)
    return best
