"""Watches one attempt of the interior-point method: its limits, its progress, and its best point."""

import math

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.driver import Algorithm, StepReport, iterate
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import without_negative_zero
from scenarist.workers.nonlinear.blocks import save_iterate

BEST_ITERATE = "best"  # the name under which the blocks save the best feasible iterate
MAX_ITERATIONS = 3000  # of one attempt
PATIENCE = 150  # iterations without progress, after which an attempt is given up
LAST_PATIENCE = 750  # likewise for the last attempt, which has no fallback
RESTORATION_WEIGHT = 0.2  # of an iteration; showing infeasibility takes many that make no progress
NEARLY_FEASIBLE = 1e-4  # the violation below which a lower objective counts as progress
MIN_DECREASE = 1e-5  # the relative decrease in the objective that counts as progress


class AttemptFailed(Exception):
    """Ends an attempt with one preset. Unlike `Stop`, it leaves the run free to try another."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class IterationMonitor(Checkpointable):
    """Describes an attempt's iterations for the history, and gives the attempt up when it makes no progress.

    The last attempt is given longer, and under the user's `max_iterations` has no limits of its own.
    """

    STORED = {
        "began": "_earlier_iterations",
        "since_headway": "_since_progress",
        "marks": "_targets",
        "best": "best_objective",
        "moving": "_sample_size",
    }

    def __init__(self, system: BlockSystem, progress: Progress, is_last: bool) -> None:
        self._system = system
        self.progress = progress
        self._max_iterations: float = MAX_ITERATIONS
        self._patience: float = LAST_PATIENCE if is_last else PATIENCE
        if is_last and progress.options.max_iterations is not None:
            self._max_iterations = self._patience = math.inf
        self._earlier_iterations = len(progress.history)  # those of the attempts before this one
        self._since_progress = 0.0  # in iterations
        # Progress is to get below any of these. The keys are those in checkpoints.
        self._targets = {"objective": math.inf, "violation": math.inf, "mu": math.inf}
        self.best_objective = math.inf  # the least scaled objective at an iterate that seemed feasible
        self.cg_iterations = 0  # since the last row of the history
        self._sample_size = 0  # the number of scenarios that take steps

    def note_iterate(self, objective: float, violation: float, mu: float) -> None:
        """Save the iterate if it is the best feasible one, and note any progress.

        Progress is a halved violation or μ, or a lower objective at a nearly feasible point.
        """
        system = self._system
        tol = self.progress.tol
        self._sample_size = system.second_stage.sample_size if system.second_stage else 0
        if violation <= tol and objective < self.best_objective and not system.sampling:
            self.best_objective = objective
            system.apply(save_iterate, BEST_ITERATE)

        relevant_violation = max(violation, tol)
        self._note_progress("violation", relevant_violation, next_target=relevant_violation / 2)
        self._note_progress("mu", mu, next_target=mu / 2)
        if violation <= NEARLY_FEASIBLE:
            self._note_progress("objective", objective, next_target=objective - MIN_DECREASE * abs(objective))

    def _note_progress(self, measure: str, value: float, next_target: float) -> None:
        if value < self._targets[measure]:
            self._targets[measure] = next_target
            self._since_progress = 0

    def end_iteration(
        self, report: StepReport, phase: str, objective: float, residual: float, mu: float
    ) -> None:
        """Fill in an iteration's row, as the last act of a step. Raise `Stop` if the run's limits allow none.

        The iteration limit is tested here, and not after the row, so that the last iterate that it allows
        can still be found optimal.
        """
        progress = self.progress
        progress.stop_if_at_limit()
        progress.stop_at_deadline()
        self._since_progress += RESTORATION_WEIGHT if phase == "restoration" else 1
        if self._system.second_stage:
            self._system.second_stage.end_iteration()
        report.add(
            phase=phase,
            objective=without_negative_zero(objective * progress.objective_scale),
            residual=residual,
            barrier=mu,
            work=self.cg_iterations,
            solves=self._sample_size,
        )
        self.cg_iterations = 0

    def fail_if_at_limit(self) -> None:
        """Raise `AttemptFailed` if the attempt has used up its iterations, or has long made no progress."""
        if len(self.progress.history) - self._earlier_iterations >= self._max_iterations:
            raise AttemptFailed(Stop("iteration_limit"))
        if self._since_progress > self._patience:
            raise AttemptFailed(Stop("stalled", "The iterates make no progress."))


class Phase(Algorithm):
    """A loop of the interior-point method: the main one, or one that it calls, such as restoration.

    All phases of an attempt work on the same blocks, and add their rows to the same history. Their states
    are stored as parts of the attempt's.
    """

    def __init__(self, system: BlockSystem, monitor: IterationMonitor) -> None:
        self._system = system
        self._monitor = monitor
        self._tol = monitor.progress.tol

    def stop_if_converged(self, progress: Progress) -> None:
        """Do nothing: a local method has no bounds that could meet, and a phase finishes by itself."""

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Test the attempt's limits. The monitor has tested the run's before the row was added."""
        self._monitor.fail_if_at_limit()

    def _run_to_end(self) -> None:
        """Have the driver take steps from the present state until the phase is finished."""
        self.finished = False
        iterate(self, self._monitor.progress)
