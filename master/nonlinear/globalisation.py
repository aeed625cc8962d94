"""Makes Newton's method converge from afar: a line search, backed by a watchdog and by restoration."""

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.filter import FilterSearch
from scenarist.master.nonlinear.line_search import LineSearch, backtrack
from scenarist.master.nonlinear.merit import ArgaezMerit, LuksanMerit, PrimalDualMerit
from scenarist.master.nonlinear.monitor import AttemptFailed, IterationMonitor
from scenarist.master.nonlinear.restoration import Restoration
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.nonlinear.watchdog import Watchdog
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, Residuals, StepSummary

SHORT_STEP = 1e-2  # a step is short if it is less than this share of the longest that the bounds allow
MAX_SHORT_STEPS = 5  # in a row, after which the watchdog takes over
NEGLIGIBLE_CHANGE = 1e-14  # a null step changes no variable by more than this, relative to its size
MAX_NULL_STEPS = 6  # in a row, after which the method has stalled
# The share of the violation that restoration may leave, after a failed line search and a failed watchdog.
REDUCTION_AFTER_SEARCH, REDUCTION_AFTER_WATCHDOG = 0.9, 0.1
FEASIBILITY_MARGIN = 100  # a failed search leads to restoration if the violation exceeds tol divided by this
MAX_VIOLATION_GROWTH = 10  # in a step that is taken without a line search

# By the values of the option `acceptance`.
LINE_SEARCHES: dict[str, type[LineSearch]] = {
    "filter": FilterSearch,
    "lagrangian": PrimalDualMerit,
    "curvilinear": PrimalDualMerit,  # where there is no negative curvature to follow
    "luksan": LuksanMerit,
    "centrality": ArgaezMerit,
}


class Globalisation(Checkpointable):
    """Moves along each Newton step by the line search, and recovers when that fails or takes short steps."""

    STORED = {
        "search": "line_search",
        "restoration": "_restoration",
        "watchdog": "_watchdog",
        "idle": "null_steps",
        "crawling": "_short_steps",
    }

    def __init__(self, system: BlockSystem, monitor: IterationMonitor, acceptance: str) -> None:
        self._system = system
        self._tol = monitor.progress.tol
        self.line_search = LINE_SEARCHES[acceptance]()
        self._restoration = Restoration(system, monitor, self.line_search)
        self._watchdog = Watchdog(system, monitor, self.line_search)
        self.null_steps = 0  # in a row
        self._short_steps = 0  # in a row

    @property
    def stalled(self) -> bool:
        """Whether so many steps in a row have changed nothing that no more can be expected."""
        return self.null_steps >= MAX_NULL_STEPS

    @property
    def recovering(self) -> bool:
        """Whether a watchdog or restoration phase is under way, as it may be in a restored state."""
        return self._watchdog.reference is not None or self._restoration.under_way

    def restart(self) -> None:
        """Forget the earlier steps, after the iterate has been moved by other means."""
        self.line_search.reset()
        self.null_steps = 0
        self._short_steps = 0

    def advance(self, parameters: BarrierParameters, residuals: Residuals, step: StepSummary) -> bool:
        """Move to the next iterate. Return False only if a sample of the scenarios fails to descend."""
        if not step.is_finite:
            raise AttemptFailed(Stop("stalled", "The Newton system cannot be solved."))
        if self._system.sampling:
            return self.line_search.advance(self._system, parameters, step) >= SHORT_STEP
        if self._short_steps >= MAX_SHORT_STEPS:
            self._short_steps = 0
            if not self._watchdog.run(parameters, step):
                self._after_failed_watchdog(parameters, residuals, step.current)
        else:
            self._search_or_recover(parameters, residuals, step)
        return True

    def _search_or_recover(
        self, parameters: BarrierParameters, residuals: Residuals, step: StepSummary
    ) -> None:
        if step.max_relative_change <= NEGLIGIBLE_CHANGE:
            allowed_violation = self._tol
        else:
            alpha = self.line_search.advance(self._system, parameters, step)
            if alpha:
                self._count_step(alpha, step)
                return
            allowed_violation = self._tol / FEASIBILITY_MARGIN

        if residuals.max_primal > allowed_violation:
            self.restore_feasibility(parameters, residuals, step.current, REDUCTION_AFTER_SEARCH)
        else:
            self._take_null_step(parameters, step)

    def _count_step(self, alpha: float, step: StepSummary) -> None:
        is_null = alpha * step.max_relative_change <= NEGLIGIBLE_CHANGE
        self.null_steps = self.null_steps + 1 if is_null else 0
        is_short = alpha < SHORT_STEP * max(step.longest, SHORT_STEP)
        self._short_steps = self._short_steps + 1 if is_short else 0

    def _take_null_step(self, parameters: BarrierParameters, step: StepSummary) -> None:
        """Take a step whose progress rounding hides, as far as it keeps the violation small."""
        self.null_steps += 1
        self.line_search.reset()
        max_violation = MAX_VIOLATION_GROWTH * step.current.violation + self._tol

        def acceptable(alpha: float, trial: MeritTerms) -> bool:
            return trial.violation <= max_violation

        backtrack(self._system, parameters, self.line_search.path, step.longest, acceptable)

    def _after_failed_watchdog(
        self, parameters: BarrierParameters, residuals: Residuals, start: MeritTerms
    ) -> None:
        if residuals.max_primal > self._tol:
            self.restore_feasibility(parameters, residuals, start, REDUCTION_AFTER_WATCHDOG)

    def restore_feasibility(
        self, parameters: BarrierParameters, residuals: Residuals, start: MeritTerms, reduction: float
    ) -> None:
        """Run restoration from the iterate, until at most the share `reduction` of its violation is left."""
        self._short_steps = 0
        self._restoration.run(parameters, residuals, start, reduction)

    def resume_recovery(self, parameters: BarrierParameters, residuals: Residuals) -> None:
        """Complete the watchdog or restoration phase in which a checkpoint was saved."""
        reference = self._watchdog.reference
        if reference is None:
            self._restoration.resume()
        elif not self._watchdog.resume(parameters):
            self._after_failed_watchdog(parameters, residuals, reference)
