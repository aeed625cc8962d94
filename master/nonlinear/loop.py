"""The primal-dual interior-point loop, over one block or over a root and its scenarios."""

import math
from typing import NoReturn

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.nonlinear.barrier import BARRIER_RULES, is_centred, superlinear
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.mover import Mover
from scenarist.master.nonlinear.pairs import Unpaired, ahead_of_overlap
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.searches import curvilinear
from scenarist.master.nonlinear.stopping import Stopping
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear import blocks, starts, trials
from scenarist.workers.nonlinear.replies import Errors, Step, Terms

DIVERGED, MAX_RETREATS = 1e15, 30
BEYOND_BOUNDS = 1e3  # times the largest finite bound, which a diverging iterate has also passed
OUTGROWN = 1e90  # a scaled objective, at which the attempt ends so that it can go on in other units
OUTGROWN_VARIABLE = 1e3  # likewise for a scaled variable, if the factorisation suffers from it
OVERFLOWING = 1e305  # an objective in the user's units, close to the largest number
# On one barrier problem. Only with one step length for all is the search sure to converge.
MAX_OWN_STEPS = 15
FIRST = "first"
UNBOUNDED = "The objective improves without limit, as far as the iterates could follow it."


class InteriorPoint(Checkpointable):
    STORED = {
        "terms": "terms",
        "errors": "errors",
        "pairs": "pairs",
        "rule": "rule",
        "mover": "mover",
        "stopping": "stopping",
        "age": "age",
        "decrement": "decrement",
    }

    def __init__(self, system: System, log: Log, recipe: Recipe, pairs: Unpaired, terms: Terms) -> None:
        self.system, self.log, self.recipe, self.pairs, self.terms = system, log, recipe, pairs, terms
        self.rule, self.mover = BARRIER_RULES[recipe.barrier](), Mover(system, log, recipe.acceptance)
        self.escapes = recipe.escapes or recipe.acceptance == "curvilinear"
        self.stopping = Stopping(system, log, terms.mu, self.escapes)
        self.age = 0  # iterations on this barrier problem
        self.errors: Errors  # at the last point measured
        self.decrement = 0.0  # the fall that the last step promised through the first stage

    def run(self, saved: State | None = None) -> Verdict:
        """Returns at a stationary point. Raises Failure, Overlap or Stop otherwise."""
        measured = self._resume(saved)
        while True:
            errors, measured = self.errors if measured else self._measure(), False
            self._check_divergence(errors)
            centred = bool(self.mover.idle) or is_centred(errors, self.terms.mu)
            if verdict := self.stopping.verdict(self.terms, errors, self.mover.stuck):
                return verdict
            self._update_terms(errors)
            if centred and self.system.sampling:
                self._enlarge_sample()
                continue
            step = self._newton_step()
            if self._wants_curvature(step, centred):
                if curvilinear(self.system, self.terms, step):
                    self.mover.restart()
                    self.stopping.restart(self.terms.mu)
                    continue
                step = self._newton_step()
            if not self.mover.move(self.terms, errors, step):
                self._enlarge_sample()

    def _resume(self, saved: State | None) -> bool:
        """Whether the present point has been measured and recorded."""
        if saved is None:
            self.system.each(blocks.save, FIRST)
            return False
        self.restore(saved)
        self.log.check_headway()
        return not self.mover.end_move(self.terms, self.errors)

    def _measure(self) -> Errors:
        for _ in range(MAX_RETREATS):
            errors = self.errors = self.system.recentred(self.terms)
            if math.isfinite(errors.max_dual + errors.max_primal + errors.objective):
                break
            self.system.each(trials.retreat)
        else:
            raise Failure(Stop("stalled", "The derivatives are not finite near the last point."))
        violation, mu = max(errors.max_primal, errors.max_overlap), self.terms.mu
        self.log.moving = self.system.leaves.moving if self.system.leaves else 0
        self.log.offer(self.system, errors.objective, violation, mu)
        self.log.record(
            self.system, "interior", errors.objective, max(errors.of_barrier_problem(0), violation), mu
        )
        return errors

    def _update_terms(self, errors: Errors) -> None:
        old, terms = self.terms, self.pairs.tightened(self.terms, errors)
        if terms == old:
            # Over many scenarios the cost is flat in x, so a small gradient does not mean that x is near.
            floor = min(max(self.stopping.min_mu, self.decrement / 10), old.mu)
            mu = max(superlinear(old.mu), floor) if self.mover.idle else self.rule.next(old.mu, errors, floor)
            terms = self.pairs.at(old, mu)
            if self.system.leaves and mu < old.mu:
                terms = ahead_of_overlap(terms, errors)
        if terms.penalty > old.penalty:
            self.system.each(starts.raise_penalty, terms.penalty - old.penalty)
        if terms != old:
            self.terms, self.age = terms, 0
            self.mover.search.reset()
        self.age += 1
        if self.system.leaves:
            self.system.leaves.own_steps = self.recipe.own_steps and self.age <= MAX_OWN_STEPS

    def _newton_step(self) -> Step:
        step = self.system.newton_step(self.terms, self.mover.search.path)
        self.log.work += step.work
        self.decrement = self.system.first_stage_decrement()
        return step

    def _wants_curvature(self, step: Step, centred: bool) -> bool:
        always = self.recipe.acceptance == "curvilinear" and step.here.violation <= 10 * self.terms.mu
        return self.escapes and (self.stopping.at_saddle or (step.max_shift > 0 and (centred or always)))

    def _enlarge_sample(self) -> None:
        self.system.enlarge(self.terms)
        self.system.each(blocks.save, FIRST)
        self.mover.restart()

    def _check_divergence(self, errors: Errors) -> None:
        far = errors.max_size > max(DIVERGED, BEYOND_BOUNDS * errors.max_bound)
        if far or errors.objective / self.system.root.form.scales.objective < -OVERFLOWING:
            self._diverged(errors)
        if errors.objective < -OUTGROWN:
            raise Failure(Stop("stalled", "The objective has outgrown its scale."))
        # Variables that outgrow their units lose their curvature, and then their pivots are delayed.
        root = self.system.root
        at_best = errors.objective == self.log.best
        if at_best and root.krylov is None and not self.system.leaves and root.direct.ldl.filled_in:
            largest = np.abs(self.system.x / root.form.evaluator.units).max()
            if largest > OUTGROWN_VARIABLE:
                raise Failure(Stop("stalled", "The variables have outgrown their units."))

    def _diverged(self, errors: Errors) -> NoReturn:
        """Far out, rounding hides any violation. So unboundedness also needs a truly feasible point."""
        tol = self.log.progress.tol
        feasible = (
            max(errors.max_primal / errors.max_size, errors.max_overlap) <= tol and not self.system.sampling
        )
        if feasible and self.log.best == math.inf:
            self.system.each(blocks.recall, FIRST)
            self.mover.restart()
            first, step = self.system.upward(blocks.measure, self.terms), self._newton_step()
            if step.here.violation > tol:
                self.mover.recover(self.terms, first, step.here, tol / step.here.violation)
        scale = min(self.system.root.form.scales.objective, 1.0)
        if feasible and errors.objective / scale < -math.sqrt(DIVERGED):
            raise Stop("unbounded", UNBOUNDED)
        raise Failure(Stop("stalled", "The iterates grow without limit."))
