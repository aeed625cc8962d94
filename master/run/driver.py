"""The one loop around every algorithm. It resumes, records, saves and tests limits, so that they need not."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop


@dataclass
class StepReport:
    """What one step has done so far. It becomes a row of the history, even if the step is cut short.

    A step that adds no facts makes no row.
    """

    facts: dict[str, Any] = field(default_factory=dict)  # keywords of `Progress.record`
    resumable: bool = True  # whether the algorithm could go on from its state after this step
    stop: Stop | None = None  # ends the run after this step, unless it has converged

    def add(self, **facts: Any) -> None:
        """Add fields of `Iteration` to the row."""
        self.facts.update(facts)


class Algorithm(Checkpointable, ABC):
    """An iterative method. All that it needs in order to go on after a step is listed in `STORED`."""

    finished = False  # set by an algorithm that ends by itself, and not by raising `Stop`

    @abstractmethod
    def initialise(self) -> None:
        """Set the state for the first step. A resumed run has `restore` called instead."""

    @abstractmethod
    def step(self, report: StepReport) -> None:
        """Make one iteration, and describe it in `report`."""

    def stop_if_converged(self, progress: Progress) -> None:
        """Raise `Stop` if the run has its answer. By default that is when the bounds meet."""
        progress.stop_if_gap_closed()

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Raise `Stop` at the iteration limit. By default that counts the rows of the history."""
        progress.stop_if_at_limit()


def drive(algorithm: Algorithm, progress: Progress) -> None:
    """Run an algorithm, from its checkpoint if there is one, until it is finished or `Stop` is raised."""
    saved = progress.register(algorithm)
    if saved:
        algorithm.restore(saved)
        _test(algorithm, progress, cancelled=False)
    else:
        algorithm.initialise()
    iterate(algorithm, progress)


def iterate(algorithm: Algorithm, progress: Progress) -> None:
    """Take the steps of an algorithm whose state is set, such as one that is stored as part of another."""
    while not algorithm.finished:
        report = StepReport()
        try:
            algorithm.step(report)
        except BaseException:
            if report.facts:
                progress.record(resumable=False, **report.facts)
            raise
        if report.facts:
            cancelled = progress.record(resumable=report.resumable, **report.facts)
            _test(algorithm, progress, cancelled)
        if report.stop:
            raise report.stop
        if not algorithm.finished:
            progress.stop_at_deadline()


def _test(algorithm: Algorithm, progress: Progress, cancelled: bool) -> None:
    """Raise `Stop` if the run has converged, or else was cancelled, or else is at its limit."""
    algorithm.stop_if_converged(progress)
    if cancelled:
        raise Stop("interrupted")
    algorithm.stop_if_at_limit(progress)
