"""Gives a two-stage program's extensive form, or deterministic equivalent, to a general solver."""

import math
from dataclasses import replace

from scenarist.master.run.progress import MIN_RELATIVE_SIZE, Progress
from scenarist.master.run.stopping import Handover, Stop
from scenarist.master.twostage.lshaped.infeasibility import Infeasible
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.solvers.large import solve_to_gap

GAP_SHARE = 0.5  # of the run's tolerance, to which the solver is asked to close the gap


def solve_extensive(model: TwoStageModel, progress: Progress) -> None:
    """Solve the extensive form as one iteration, and raise the `Stop` that says how it ended."""
    progress.stop_if_gap_closed()  # as a resumed run may be
    program = extensive_form(model, progress.seconds_left_or_stop)
    # Costs shrink with the probabilities. Unless they are scaled back, the solver's tolerance swallows them.
    factor = len(model.scenarios)
    program = replace(
        program,
        cost=factor * program.cost,
        hessian=factor * program.hessian,
        constant=factor * program.constant,
    )
    gap = GAP_SHARE * factor * progress.tolerance(0.0)
    with timed("general solver"):
        if program.integer.any():
            solution = solve_program(program, progress.deadline, gap)
        else:
            solution = solve_to_gap(
                program, progress.deadline, MIN_RELATIVE_SIZE * gap, GAP_SHARE * progress.tol
            )
    if solution.outcome in ("optimal", "time_limit", "failed"):
        progress.update_lower_bound(solution.bound / factor)
        if math.isfinite(solution.value):
            progress.update_incumbent(solution.x[: model.first.n], solution.value / factor)
    progress.record(work=solution.work)
    progress.stop_if_gap_closed()

    if solution.outcome == "infeasible":
        raise _diagnose_infeasibility(model, progress)
    if solution.outcome == "unbounded":
        raise Stop("unbounded", "The objective of the extensive form improves without limit.")
    if solution.outcome == "time_limit":
        raise Stop("time_limit")
    raise Stop("stalled", "The solver of the extensive form could not close the gap.")


def solve_or_hand_over(model: TwoStageModel, progress: Progress) -> None:
    """Solve the extensive form, and let the L-shaped method go on if that stalls."""
    try:
        solve_extensive(model, progress)
    except Stop as stop:
        if stop.status == "stalled":
            raise Handover("lshaped") from None
        raise


def _diagnose_infeasibility(model: TwoStageModel, progress: Progress) -> Stop:
    """Return a `Stop` that names the scenarios at fault, which the L-shaped method's cuts reveal."""
    from scenarist.master.twostage.lshaped.solve import solve_lshaped

    options = replace(progress.options, workers=0, address=None, max_iterations=None)
    lshaped_run = Progress(options, progress.objective_scale, progress.started)
    try:
        solve_lshaped(model, lshaped_run)
    except Stop as stop:
        if stop.status == "infeasible":
            return stop
    if lshaped_run.incumbent.x is not None:
        return Stop("stalled", "The extensive form's solver missed a point that the L-shaped method finds.")
    count = len(model.scenarios)
    xi, _ = model.scenarios.block(0, count)
    labels = [model.scenarios.label(k) for k in range(count)]
    return Infeasible("The extensive form is infeasible.", list(xi.T), labels)
