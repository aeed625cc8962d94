"""Recovery from a failed search: minimise ‖c‖² within the bounds until the search can go on."""

import math
from collections import deque

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.barrier import is_centred, superlinear
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.searches import ARMIJO, Search, at_most, backtrack
from scenarist.master.nonlinear.system import System
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear import blocks, starts
from scenarist.workers.nonlinear.replies import Errors, Path, Step, Terms, Trial

MULTIPLIER = 100.0  # the largest |c|/δ at the start
MIN_MU, WORTHWHILE = 1e-7, 1e-3  # the second is the share of ‖c‖² that a step along a curve must remove
WINDOW, STAGNANT = 8, 1.01  # ‖c‖² varies by less than this factor over so many iterations
LOCALLY_INFEASIBLE = "The problem is locally infeasible. A feasible point may exist elsewhere."


class Restoration(Checkpointable):
    STORED = {
        "errors": "_errors",
        "outer": "_outer",
        "terms": "_terms",
        "start": "_start",
        "share": "_share",
        "squares": "_squares",
        "stuck": "_stuck",
    }

    def __init__(self, system: System, log: Log, search: Search) -> None:
        self._system, self._log, self._search = system, log, search
        self._errors: Errors | None = None  # at the present point, while it is under way
        self._outer = self._terms = Terms(0.0)
        self._start: Trial | None = None
        self._squares: deque[float] = deque(maxlen=WINDOW)
        self._share, self._stuck = 0.0, False

    @property
    def under_way(self) -> bool:
        return self._errors is not None

    def run(self, outer: Terms, errors: Errors, start: Trial, share: float) -> None:
        """Returns at a point that the search accepts, with at most this share of the violation at `start`."""
        self._search.forbid(start, outer)
        mu = max(outer.mu, min(errors.max_primal, 1.0))
        self._terms = outer._replace(mu=mu, softness=errors.max_primal / MULTIPLIER, damping=math.sqrt(mu))
        self._outer, self._start, self._share, self._stuck = outer, start, share, False
        self._squares.clear()
        self._system.each(starts.recentre, mu, False)
        self._measure()
        self.go_on()

    def go_on(self) -> None:
        while not self._step():
            self._measure()
        self._errors = None
        self._system.each(starts.recentre, self._outer.mu, True)

    def _measure(self) -> None:
        errors = self._errors = self._system.upward(blocks.measure, self._terms)
        self._log.record(
            self._system, "restoration", errors.objective, math.sqrt(errors.squares), self._terms.mu
        )

    def _step(self) -> bool:
        """Whether it was the last."""
        errors, terms, start, squares = self._errors, self._terms, self._start, self._squares
        assert errors and start
        squares.append(errors.squares)
        stagnant = len(squares) == WINDOW and max(squares) < STAGNANT * min(squares)
        centred = self._stuck or stagnant or is_centred(errors, terms.mu)
        settled = centred and terms.mu <= MIN_MU
        if centred:
            terms = terms._replace(mu=min(max(superlinear(terms.mu), MIN_MU), terms.mu))
            squares.clear()
        step, alpha, trial = _iterate(self._system, terms, centred, settled)
        self._stuck = not alpha or (step.max_change < 1e-10 and not step.max_shift)
        self._terms = terms._replace(damping=_next_damping(terms.damping, alpha / step.min_limit))
        if alpha or not settled:
            nearer = bool(alpha) and trial.violation <= self._share * start.violation
            return nearer and self._search.accepts(trial, self._outer)
        if trial.violation > max(self._log.progress.tol, 1e-3 * start.violation):
            raise Failure(Stop("infeasible", LOCALLY_INFEASIBLE))
        self._search.reset()
        return True


def _next_damping(damping: float, share_taken: float) -> float:
    return min(max(damping * (0.1 if share_taken >= 1 else 1 if share_taken > 0.2 else 10), 1e-12), 1e6)


def _iterate(system: System, terms: Terms, centred: bool, settled: bool) -> tuple[Step, float, Trial]:
    """The step, the length taken, and the point reached. Once centred, it tries curvature first."""
    undamped = terms._replace(damping=0.0)
    if centred and (step := system.newton_step(undamped, Path.LINE)).max_shift:
        alpha, trial = _descend(system, undamped, step, Path.CURVE)
        if alpha:
            return step, alpha, trial
    step = system.newton_step(terms, Path.LINE)
    return (step, 0.0, step.here) if settled else (step, *_descend(system, terms, step, Path.LINE))


def _descend(system: System, terms: Terms, step: Step, path: Path) -> tuple[float, Trial]:
    def merit(trial: Trial) -> float:
        return trial.squares / (2 * terms.softness) + terms.mu * trial.barrier

    here, slope = merit(step.here), min(merit(step.slope), 0.0)
    longest, power, found = step.min_limit, 1, []
    if path is Path.CURVE:
        bend = system.bend(terms)
        if not bend.curvature < -1e-10 * here:
            return 0.0, step.here
        slope, longest, power = slope + bend.curvature / 2, bend.min_limit, 2

    def enough(alpha: float, trial: Trial) -> bool:
        found.append(trial)
        limit = here + ARMIJO * alpha**power * slope
        return (
            at_most(merit(trial), limit)
            if power == 1
            else merit(trial) < min(limit, here - WORTHWHILE * step.here.squares / terms.softness)
        )

    alpha = backtrack(system, terms, path, longest, enough)
    return alpha, found[-1] if alpha else step.here
