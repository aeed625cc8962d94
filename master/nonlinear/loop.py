"""The primal-dual interior-point loop."""

import math
from typing import NoReturn

from scenarist.master.nonlinear.barrier import BARRIER_RULES, is_centred, superlinear
from scenarist.master.nonlinear.filter import Filter
from scenarist.master.nonlinear.finish import INTERIOR, finish
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.pairs import MOST_PENALTY, Unpaired, ahead_of_overlap, overlaps
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.restoration import restore
from scenarist.master.nonlinear.searches import Centrality, Lagrangian, Luksan, Search, backtrack, curvilinear
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine, with_branches, with_curvature
from scenarist.master.nonlinear.watchdog import leap
from scenarist.master.progress import Stop
from scenarist.workers.nonlinear import blocks, starts, trials
from scenarist.workers.nonlinear.replies import Errors, Path, Step, Terms

FIRST_CHECK, LAST_CHECK = 1e-5, 1e-16  # errors at which to try to finish
EARLY_ACCURACY = 1e-2  # of the tolerance, while the barrier could still do better
DIVERGED, FIRST = 1e15, "first"
CRAWL, MOST_CRAWLING, MOST_OWN_STEPS = 1e-2, 5, 15
MOST_RETREATS, MOST_IDLE, NEGLIGIBLE_CHANGE = 30, 6, 1e-14
SEARCHES: dict[str, type[Search]] = {
    "filter": Filter,
    "lagrangian": Lagrangian,
    "curvilinear": Lagrangian,
    "luksan": Luksan,
    "centrality": Centrality,
}
OVERLAPPING = (
    "No penalty drives the pairs to complementarity from here. A feasible point may exist elsewhere."
)


class Overlap(Exception):
    """The barrier problems are solved, but the active set is not clear enough to finish."""


class InteriorPoint:
    def __init__(self, system: System, log: Log, recipe: Recipe, pairs: Unpaired, terms: Terms) -> None:
        self.system, self.log, self.recipe, self.pairs, self.terms = system, log, recipe, pairs, terms
        self.search, self.rule = SEARCHES[recipe.acceptance](), BARRIER_RULES[recipe.barrier]()
        # K scenarios put kinks about 1/K apart in x, and the finish needs to be among the right ones.
        self.first_check = min(FIRST_CHECK, 0.01 / system.leaves.count) if system.leaves else FIRST_CHECK
        self.tol, self.check_at = log.progress.tol, min(self.first_check, 10 * terms.mu)
        self.idle = 0  # iterations in a row with no real step
        self.crawling = 0  # iterations in a row with a very short one
        self.age = 0  # iterations on this barrier problem
        self.decrement = 0.0
        self.saddle: Verdict | None = None

    def run(self) -> Verdict:
        """Returns at a stationary point. Raises Failure, Overlap or Stop otherwise."""
        self.system.each(blocks.save, FIRST)
        while True:
            errors = self._measure()
            centred = bool(self.idle) or is_centred(errors, self.terms.mu)
            if verdict := self._stationary_point(errors):
                return verdict
            if centred and self.system.sampling:
                self._enlarge(errors)
                continue
            self._update_terms(errors)
            step = self.system.newton_step(self.terms, self.search.path)
            self.log.work, self.decrement = self.log.work + step.work, self.system.first_stage_decrement()
            if self._wants_curvature(step, centred):
                if curvilinear(self.system, self.terms, step):
                    self._left_saddle()
                    continue
                step = self.system.newton_step(self.terms, self.search.path)
            self._search(step, errors)

    def _measure(self) -> Errors:
        for _ in range(MOST_RETREATS):
            errors = self.system.recentred(self.terms)
            if math.isfinite(errors.most_dual + errors.most_primal + errors.objective):
                break
            self.system.each(trials.retreat)
        else:
            raise Failure(Stop("stalled", "The derivatives are not finite near the last point."))
        violation = max(errors.most_primal, errors.most_overlap)
        self.log.moving = self.system.leaves.moving if self.system.leaves else 0
        self.log.offer(self.system, errors.objective, violation, self.terms.mu)
        self.log.record(
            "interior", errors.objective, max(errors.of_barrier_problem(0), violation), self.terms.mu
        )
        if errors.most_size > DIVERGED or errors.objective < -(DIVERGED**6):
            self._diverged(errors)
        return errors

    def _diverged(self, errors: Errors) -> NoReturn:
        """Far out, rounding hides any violation. So unboundedness also needs a truly feasible point."""
        feasible = max(errors.most_primal / errors.most_size, errors.most_overlap) <= self.tol
        if feasible and self.log.best == math.inf:
            self.system.each(blocks.recall, FIRST)
            first = self.system.upward(blocks.measure, self.terms)
            step = self.system.newton_step(self.terms, Path.LINE)
            self.search.reset()
            if step.here.violation > self.tol:
                self._restore(first, step, self.tol / step.here.violation)
        if feasible and errors.objective < -math.sqrt(DIVERGED):
            raise Stop(
                "unbounded", "The objective improves without limit, as far as the iterates could follow it."
            )
        raise Failure(Stop("stalled", "The iterates grow without limit."))

    def _stationary_point(self, errors: Errors) -> Verdict | None:
        error, stuck = errors.of_barrier_problem(0.0), self.idle >= MOST_IDLE
        if self.system.sampling or (error > self.check_at and not stuck):
            return None
        if overlaps(errors, self.terms) and not stuck:
            if self.terms.penalty >= MOST_PENALTY:
                raise Failure(Stop("infeasible", OVERLAPPING))
            return None
        late = stuck or error <= EARLY_ACCURACY * self.tol
        accuracy = self.tol * (1 if late else EARLY_ACCURACY)
        verdict = finish(self.system, self.log, self.terms, errors, accuracy)
        if verdict and self.system.leaves:
            verdict = with_branches(self.system, verdict, self.tol, self.log.progress.seconds_left())
            if verdict.descends and not late:
                self.system.each(blocks.recall, INTERIOR)
                verdict = None
        if verdict is None and late:
            if self.terms.penalty or self.terms.relaxation:
                raise Overlap
            verdict = examine(self.system, self.tol)
        self.check_at = min(self.check_at, max(error, self.terms.mu)) / 100
        if verdict and verdict.residual <= self.tol:
            verdict = with_curvature(self.system, verdict)
            if verdict.second_order is not False or not self._escapes or self.saddle or stuck:
                return verdict
            self.saddle = verdict
            self.system.each(blocks.recall, INTERIOR)
        if stuck or self.check_at < LAST_CHECK:
            raise Failure(Stop("stalled", "No step improves the point, which is not stationary."))
        return None

    def _update_terms(self, errors: Errors) -> None:
        terms = self.pairs.tightened(self.terms, errors)
        if terms == self.terms:
            # Over many scenarios the cost is flat in x, so a small gradient does not mean that x is near.
            floor = min(max(self.check_at / 11, self.decrement / 10), terms.mu)
            mu = max(superlinear(terms.mu), floor) if self.idle else self.rule.next(terms.mu, errors, floor)
            terms = self.pairs.at(terms, mu)
            if self.system.leaves and mu < self.terms.mu:
                terms = ahead_of_overlap(terms, errors)
        if terms.penalty > self.terms.penalty:
            self.system.each(starts.raise_penalty, terms.penalty - self.terms.penalty)
        if terms != self.terms:
            self.terms, self.age = terms, 0
            self.search.reset()
        self.age += 1
        if self.system.leaves:  # only with one step length for all is the search sure to converge
            self.system.leaves.own_steps = self.recipe.own_steps and self.age <= MOST_OWN_STEPS

    def _enlarge(self, errors: Errors | None) -> None:
        """Given the `errors` of a solved sample, μ falls first. Otherwise the sample failed to descend."""
        if errors:
            self._update_terms(errors)
        self.system.enlarge(self.terms)
        self.system.each(blocks.save, FIRST)
        self.search.reset()
        self.idle = self.crawling = 0

    @property
    def _escapes(self) -> bool:
        return self.recipe.escapes or self.recipe.acceptance == "curvilinear"

    def _wants_curvature(self, step: Step, centred: bool) -> bool:
        always = self.recipe.acceptance == "curvilinear" and step.here.violation <= 10 * self.terms.mu
        return self._escapes and (self.saddle is not None or (step.most_shift > 0 and (centred or always)))

    def _left_saddle(self) -> None:
        self.search.reset()
        self.idle, self.saddle = 0, None
        self.check_at = min(self.first_check, max(self.check_at, 11 * self.terms.mu))

    def _search(self, step: Step, errors: Errors) -> None:
        if not math.isfinite(sum(step.slope) + step.least_limit):
            raise Failure(Stop("stalled", "The Newton system cannot be solved."))
        negligible, infeasible = step.most_change <= NEGLIGIBLE_CHANGE, errors.most_primal > self.tol
        if self.system.sampling:
            if self.search.advance(self.system, self.terms, step) < CRAWL:
                self._enlarge(None)
        elif self.crawling >= MOST_CRAWLING:
            self.crawling = 0
            if not leap(self.system, self.log, self.search, self.terms, step) and infeasible:
                self._restore(errors, step, 0.1)
        elif not negligible and (alpha := self.search.advance(self.system, self.terms, step)):
            self.idle = (self.idle + 1) * (alpha * step.most_change <= NEGLIGIBLE_CHANGE)
            self.crawling = (self.crawling + 1) * (alpha < CRAWL * max(step.least_limit, CRAWL))
        elif infeasible or (not negligible and errors.most_primal > EARLY_ACCURACY * self.tol):
            self._restore(errors, step, 0.9)
        else:  # rounding hides any progress, so trust the step
            self.idle += 1
            self.search.reset()
            tolerable = 10 * step.here.violation + self.tol
            backtrack(
                self.system,
                self.terms,
                self.search.path,
                step.least_limit,
                lambda _, trial: trial.violation <= tolerable,
            )

    def _restore(self, errors: Errors, step: Step, share: float) -> None:
        self.crawling = 0
        restore(self.system, self.log, self.search, self.terms, errors, step.here, share)
