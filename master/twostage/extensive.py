"""The baseline: the whole extensive form handed to a general solver."""

import math
from dataclasses import replace

from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.infeasibility import Infeasible
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.solvers.general import solve_program


def solve_extensive(model: Model, progress: Progress) -> None:
    """Runs until it raises Stop."""
    progress.stop_if_gap_closed()  # as a resumed run may be
    program, weight = extensive_form(model, progress.seconds_left_or_stop), len(model.scenarios)
    # Costs shrink with the probabilities; left so, the solver's tolerance would swallow them.
    program = replace(
        program,
        cost=weight * program.cost,
        hessian=weight * program.hessian,
        constant=weight * program.constant,
    )
    with timed("general solver"):
        found = solve_program(program, progress.deadline, gap=0.5 * weight * progress.tolerance(0.0))
    if found.outcome in ("optimal", "time_limit", "failed"):
        progress.update_lower_bound(found.bound / weight)
        if math.isfinite(found.value):
            progress.update_incumbent(found.x[: model.first.n], found.value / weight)
    progress.record(work=found.work)
    progress.stop_if_gap_closed()
    if found.outcome == "infeasible":
        raise _explained(model, progress)
    if found.outcome == "unbounded":
        raise Stop("unbounded", "The objective of the extensive form improves without limit.")
    if found.outcome == "time_limit":
        raise Stop("time_limit")
    raise Stop("stalled", "The solver of the extensive form could not close the gap.")


def _explained(model: Model, progress: Progress) -> Stop:
    """Feasibility cuts tell which scenarios are at fault."""
    from scenarist.master.twostage.lshaped.solve import solve_lshaped

    options = replace(progress.options, workers=0, address=None, max_iterations=None)
    second_opinion = Progress(options, progress.objective_scale, progress.started)
    try:
        solve_lshaped(model, second_opinion)
    except Stop as stop:
        if stop.status == "infeasible":
            return stop
    if second_opinion.incumbent.x is not None:
        return Stop("stalled", "The extensive form's solver missed a point that the L-shaped method finds.")
    outcomes = list(model.scenarios.block(0, len(model.scenarios))[0].T)
    labels = [model.scenarios.label(k) for k in range(len(outcomes))]
    return Infeasible("The extensive form is infeasible.", outcomes, labels)
