"""Moves along a Newton step by the chosen search, and recovers when that fails or crawls."""

import math

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.filter import Filter
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.restoration import Restoration
from scenarist.master.nonlinear.searches import Centrality, Lagrangian, Luksan, Search, backtrack
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.watchdog import Watchdog
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear.replies import Errors, Step, Terms, Trial

CRAWL, MAX_CRAWLING = 1e-2, 5
NEGLIGIBLE_CHANGE, MAX_IDLE = 1e-14, 6
AFTER_FAILURE, AFTER_CRAWLING = 0.9, 0.1  # the share of the violation that restoration may leave
SEARCHES: dict[str, type[Search]] = {
    "filter": Filter,
    "lagrangian": Lagrangian,
    "curvilinear": Lagrangian,
    "luksan": Luksan,
    "centrality": Centrality,
}


class Mover(Checkpointable):
    STORED = {
        "search": "search",
        "restoration": "_restoration",
        "watchdog": "_watchdog",
        "idle": "idle",
        "crawling": "_crawling",
    }

    def __init__(self, system: System, log: Log, acceptance: str) -> None:
        self._system, self._log, self.search = system, log, SEARCHES[acceptance]()
        self._restoration = Restoration(system, log, self.search)
        self._watchdog = Watchdog(system, log, self.search)
        self.idle = 0  # iterations in a row with no real step
        self._crawling = 0  # iterations in a row with a very short one

    @property
    def stuck(self) -> bool:
        return self.idle >= MAX_IDLE

    def restart(self) -> None:
        self.search.reset()
        self.idle = self._crawling = 0

    def move(self, terms: Terms, errors: Errors, step: Step) -> bool:
        """False if only a sample of the scenarios moves, and it fails to descend."""
        system, tol = self._system, self._log.progress.tol
        if not math.isfinite(sum(step.slope) + step.min_limit):
            raise Failure(Stop("stalled", "The Newton system cannot be solved."))
        if system.sampling:
            return self.search.advance(system, terms, step) >= CRAWL
        negligible, infeasible = step.max_change <= NEGLIGIBLE_CHANGE, errors.max_primal > tol
        if self._crawling >= MAX_CRAWLING:
            self._crawling = 0
            self._leap(terms, errors, step)
        elif not negligible and (alpha := self.search.advance(system, terms, step)):
            self.idle = (self.idle + 1) * (alpha * step.max_change <= NEGLIGIBLE_CHANGE)
            self._crawling = (self._crawling + 1) * (alpha < CRAWL * max(step.min_limit, CRAWL))
        elif infeasible or (not negligible and errors.max_primal > tol / 100):
            self.recover(terms, errors, step.here, AFTER_FAILURE)
        else:  # rounding hides any progress, so trust the step
            self.idle, most = self.idle + 1, 10 * step.here.violation + tol
            self.search.reset()
            backtrack(system, terms, self.search.path, step.min_limit, lambda _, at: at.violation <= most)
        return True

    def end_move(self, terms: Terms, errors: Errors) -> bool:
        """Completes the move in which a checkpoint was saved. Returns whether there was one."""
        if self._watchdog.start:
            self._leap(terms, errors, self._system.newton_step(terms, self.search.path))
        elif self._restoration.under_way:
            self._restoration.go_on()
        else:
            return False
        return True

    def _leap(self, terms: Terms, errors: Errors, step: Step) -> None:
        start = self._watchdog.start or step.here
        if not self._watchdog.leap(terms, step) and errors.max_primal > self._log.progress.tol:
            self.recover(terms, errors, start, AFTER_CRAWLING)

    def recover(self, terms: Terms, errors: Errors, here: Trial, share: float) -> None:
        self._crawling = 0
        self._restoration.run(terms, errors, here, share)
