"""One attempt at a local solve: the interior-point method with one preset, from one start.

If the point that it finds leaves doubt about the complementarity pairs, the attempt goes on to their
branches. A branch is the nonlinear program in which one member of each pair is fixed at its bound.
"""

import math
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.master.nonlinear.assessment import Assessment, assess_first_order
from scenarist.master.nonlinear.complementarity import PAIR_TREATMENTS, PairTreatment
from scenarist.master.nonlinear.loop import InteriorPoint
from scenarist.master.nonlinear.monitor import BEST_ITERATE, AttemptFailed, IterationMonitor
from scenarist.master.nonlinear.presets import Preset
from scenarist.master.nonlinear.rescaling import Rescaling, rescaling_at
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.nonlinear.termination import ActiveSetUnclear
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.nonlinear.active_set import enter_branch
from scenarist.workers.nonlinear.blocks import return_to_iterate, save_iterate
from scenarist.workers.nonlinear.conditions import last_check
from scenarist.workers.nonlinear.messages import BarrierParameters
from scenarist.workers.nonlinear.violations import Violation

STATIONARY_ITERATE = "stationary"  # the name under which the blocks save the point whose branches are tried
BRANCH_MU = 1e-6  # the first μ on a branch
MAX_BRANCHES = 50  # that one attempt follows downhill
MIN_DECREASE = 1e-12  # relative, for a branch to count as better
UNDEFINED = "The functions or their derivatives are not finite at the start, nor at points around it."

storable("Breach", "amount row scenario")(Violation)


@storable("Outcome", "stop verdict x multipliers final bound_multipliers rescaling breaches")
class Outcome(NamedTuple):
    """How a local solve ended, and at what point."""

    stop: Stop
    assessment: Assessment
    x: Floats  # the first stage's variables, in the user's units
    multipliers: Floats  # of the first stage's rows
    final: bool  # whether it is pointless to try another preset
    bound_multipliers: Floats = np.empty((2, 0))  # of x's lower and upper bounds, if they are known
    rescaling: Rescaling | None = None  # if the attempt is worth going on with in other units
    violations: tuple[Violation, ...] = ()  # the largest, if the attempt ends as infeasible

    def rank(self) -> tuple[int, float]:
        """Return a key that sorts solutions first, then feasible points by objective, then by violation."""
        assessment = self.assessment
        if not assessment.feasible:
            return 2, (math.inf if math.isnan(assessment.violation) else assessment.violation)
        if self.stop.status in ("solved", "unbounded"):
            return 0, assessment.objective
        return 1, assessment.objective


def unassessed_outcome(stop: Stop, x: Floats, rows: int = 0) -> Outcome:
    """Return a final outcome at a point of which nothing is known, for a model with so many rows."""
    unknown = Assessment(
        objective=math.nan, violation=math.inf, feasible=False, residual=math.inf, stationarity="none"
    )
    return Outcome(stop, unknown, x.copy(), multipliers=np.zeros(rows), final=True)


def undefined_start(start: Floats, rows: int, prefix: str = "") -> Outcome:
    """Return the outcome of an attempt that finds no point to begin at. `prefix` can name a scenario."""
    return unassessed_outcome(Stop("stalled", prefix + UNDEFINED), start, rows)._replace(final=False)


class Attempt(Checkpointable):
    """Runs a preset on a system whose blocks have been put at their start, or restored from a checkpoint.

    `paired` says whether the model has complementarity pairs, and `is_last` that no other preset will follow.
    """

    STORED = {
        "system": "_system",
        "log": "_monitor",
        "overlapped": "_on_nearest_branch",
        "stationary": "_stationary_point",
        "descents": "_branches_followed",
    }

    def __init__(
        self, system: BlockSystem, progress: Progress, preset: Preset, paired: bool, is_last: bool
    ) -> None:
        self._system = system
        self._tol = progress.tol
        self._preset = preset
        self._monitor = IterationMonitor(system, progress, is_last)
        self._pair_treatment = PAIR_TREATMENTS[preset.complementarity]() if paired else PairTreatment()
        initialisation = preset.initialisation
        self.initial_parameters = self._pair_treatment.initial_parameters(
            initialisation.mu, initialisation.penalty
        )
        self._on_nearest_branch = False  # whether the pairs had to be settled by fixing their nearer members
        self._stationary_point: Assessment | None = None  # from which other branches are being tried
        self._branches_followed = 0
        self._loop: InteriorPoint | None = None  # the one that is running
        self._saved_loop: State | None = None  # the state with which the next loop resumes

    def state(self) -> State:
        """Return the attempt's state, with that of the loop that is running."""
        return super().state() | {"loop": self._loop}

    def restore(self, state: State) -> None:
        """Restore the attempt. The loop's state is kept until `run` has found its way back to that loop."""
        super().restore(state)
        self._saved_loop = state["loop"]

    def run(self) -> Outcome:
        """Find a stationary point and follow any branch that descends from it. Failures become outcomes."""
        try:
            assessment = self._follow_branches(self._stationary_point or self._find_stationary_point())
        except AttemptFailed as failure:
            return self._outcome_without_solution(failure.stop, final=False)
        except Stop as stop:
            return self._outcome_without_solution(stop, final=True)
        except KeyboardInterrupt:
            if self._system.second_stage:  # the scenarios may be halfway through an operation
                return self._unassessed_outcome(Stop("interrupted"), final=True)
            return self._outcome_without_solution(Stop("interrupted"), final=True)
        conclusion = _conclusion_at(assessment)
        return self._outcome(conclusion, assessment, final=conclusion.status == "solved")

    def _find_stationary_point(self) -> Assessment:
        if not self._saved_loop:
            self._system.estimate_multipliers(self.initial_parameters)
        if not self._on_nearest_branch:
            try:
                return self._run_loop(self._pair_treatment, self.initial_parameters)
            except ActiveSetUnclear:
                self._on_nearest_branch = True
        return self._solve_branch(None)

    def _run_loop(self, pair_treatment: PairTreatment, parameters: BarrierParameters) -> Assessment:
        saved = self._saved_loop
        self._saved_loop = None
        self._loop = InteriorPoint(self._system, self._monitor, self._preset, pair_treatment, parameters)
        return self._loop.run(saved)

    def _solve_branch(self, active: Flags | None) -> Assessment:
        """Solve the branch on which these bounds are active, or by default the nearest one."""
        if not self._saved_loop:
            self._system.apply(enter_branch, BRANCH_MU, active)
            self._system.broadcast_x()
        try:
            return self._run_loop(PairTreatment(), BarrierParameters(BRANCH_MU))
        except AttemptFailed as failure:
            if failure.stop.status == "infeasible":
                raise AttemptFailed(
                    Stop("stalled", "The nearest branch of the pairs is infeasible.")
                ) from None
            raise

    def _follow_branches(self, assessment: Assessment) -> Assessment:
        """Follow a deterministic problem's branches while one descends, and assess the last point."""
        system = self._system
        while assessment.may_descend and not system.second_stage and self._branches_followed < MAX_BRANCHES:
            branch = None  # a resumed loop is on its branch already
            if not self._saved_loop:
                from scenarist.workers.nonlinear.branches import search_branches

                search = search_branches(system.first_stage, self._tol)
                if search.strongly_stationary:
                    return assessment._replace(stationarity="strong", may_descend=False)
                branch = search.descending_branch
                if branch is None:
                    return (
                        assessment._replace(stationarity="M", may_descend=False)
                        if search.decided
                        else assessment
                    )
                system.apply(save_iterate, STATIONARY_ITERATE)

            self._stationary_point = assessment
            better = self._better_point_on(branch, assessment.objective)
            if better is None:
                system.apply(return_to_iterate, STATIONARY_ITERATE)
                # Assessing the point gives the blocks its multipliers again.
                assess_first_order(system, self._tol)
                break
            assessment = better
            self._branches_followed += 1
        return assessment

    def _better_point_on(self, branch: Flags | None, objective: float) -> Assessment | None:
        """Solve a branch, and return its solution's assessment if that has a lower objective."""
        try:
            found = self._solve_branch(branch)
        except AttemptFailed:
            return None
        return found if found.objective < objective - MIN_DECREASE * abs(objective) else None

    def _outcome_without_solution(self, stop: Stop, final: bool) -> Outcome:
        """Return the outcome at the best feasible iterate, or at the last iterate if none was feasible."""
        system = self._system
        if system.sampling:
            return self._unassessed_outcome(stop, final)
        if self._monitor.best_objective < math.inf and stop.status != "unbounded":
            system.apply(return_to_iterate, BEST_ITERATE)
        assessment = assess_first_order(system, self._tol)
        if assessment.feasible and stop.status == "infeasible":
            stop = Stop("stalled", "The iterates left the feasible set and did not find it again.")
        return self._outcome(stop, assessment, final)

    def _unassessed_outcome(self, stop: Stop, final: bool) -> Outcome:
        rows = self._system.first_stage.form.model.m
        return unassessed_outcome(stop, self._system.x, rows)._replace(final=final)

    def _outcome(self, stop: Stop, assessment: Assessment, final: bool) -> Outcome:
        """Return the outcome at the iterate, which must be the point that was last assessed."""
        system = self._system
        conditions = last_check(system.first_stage)
        may_go_on = assessment.feasible and not final
        return Outcome(
            stop=stop,
            assessment=assessment,
            x=system.x,
            multipliers=conditions.y[0],
            final=final,
            bound_multipliers=conditions.bound_multipliers(),
            rescaling=rescaling_at(system, assessment, self._tol) if may_go_on else None,
            violations=tuple(system.largest_violations()) if stop.status == "infeasible" else (),
        )


def _conclusion_at(stationary_point: Assessment) -> Stop:
    """Return the status and the message that a stationary point earns."""
    if stationary_point.second_order is False:
        return Stop("stalled", "The point is stationary but no minimiser: it has negative curvature.")
    if stationary_point.may_descend:
        return Stop("stalled", "The point is stationary, but a branch of its pairs may still descend.")
    return Stop("solved", "The point meets the conditions of a local optimum.")
