"""Recovery from a failed search: minimise ‖c‖² within the bounds until the search can go on."""

import math

from scenarist.master.nonlinear.barrier import Monotone, is_centred, superlinear
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.searches import ARMIJO, Search, at_most, backtrack
from scenarist.master.nonlinear.system import System
from scenarist.master.progress import Stop
from scenarist.workers.nonlinear import blocks, starts
from scenarist.workers.nonlinear.replies import Errors, Path, Step, Terms, Trial

MULTIPLIER = 100.0  # the largest |c|/δ at the start
REDUCTION, LEAST_MU = 0.9, 1e-7
LOCALLY_INFEASIBLE = (
    "The constraints' violation has a local minimum above zero here. A feasible point may exist elsewhere."
)


def restore(system: System, log: Log, search: Search, outer: Terms, errors: Errors, start: Trial) -> None:
    """Returns at a point that is less infeasible, and that `search` accepts."""
    search.forbid(start, outer)
    terms = outer._replace(mu=max(outer.mu, min(errors.most_primal, 1.0)), softness=errors.most_primal / MULTIPLIER)
    system.each(starts.recentre, terms.mu, False)
    rule, stuck = Monotone(superlinear), False
    while True:
        errors = system.upward(blocks.measure, terms)
        log.record("restoration", errors.objective, math.sqrt(errors.squares), terms.mu)
        centred = stuck or is_centred(errors, terms.mu)
        settled = centred and terms.mu <= LEAST_MU
        lowered = max(superlinear(terms.mu), LEAST_MU) if stuck else rule.next(terms.mu, errors, LEAST_MU)
        terms = terms._replace(mu=min(lowered, terms.mu))
        step = system.newton_step(terms, Path.LINE)
        trial = _descend(system, terms, step, Path.CURVE) if centred and step.most_shift else None
        if trial is None and not settled:
            step = system.newton_step(terms, Path.LINE) if centred and step.most_shift else step
            trial = _descend(system, terms, step, Path.LINE)
        stuck = trial is None or (step.most_change < 1e-10 and not step.most_shift)
        if trial and trial.violation <= REDUCTION * start.violation and search.accepts(trial, outer):
            break
        if trial is None and settled:
            if step.here.violation <= max(log.progress.tol, 1e-3 * start.violation):
                search.reset()
                break
            raise Failure(Stop("infeasible", LOCALLY_INFEASIBLE))
    system.each(starts.recentre, outer.mu, True)


def _descend(system: System, terms: Terms, step: Step, path: Path) -> Trial | None:
    def merit(trial: Trial) -> float:
        return trial.squares / (2 * terms.softness) + terms.mu * trial.barrier

    here, slope, longest, power, found = merit(step.here), min(merit(step.slope), 0.0), step.least_limit, 1, []
    if path is Path.CURVE:
        bend = system.bend(terms)
        if not bend.curvature < -1e-10 * here:
            return None
        slope, longest, power = slope + bend.curvature / 2, bend.least_limit, 2

    def enough(alpha: float, trial: Trial) -> bool:
        found.append(trial)
        limit = here + ARMIJO * alpha**power * slope
        return at_most(merit(trial), limit) if power == 1 else merit(trial) < min(limit, here - 1e-10 * abs(here))

    return found[-1] if backtrack(system, terms, path, longest, enough) else None
