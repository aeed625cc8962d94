"""One recipe from one start: the loop, and then the branches of the pairs where it leaves doubt."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.master.nonlinear.log import BEST, Failure, Log
from scenarist.master.nonlinear.loop import InteriorPoint
from scenarist.master.nonlinear.pairs import TREATMENTS, Unpaired
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.rescaling import Rescaling, rescaling_at
from scenarist.master.nonlinear.stopping import Overlap
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.nonlinear import active_set, blocks
from scenarist.workers.nonlinear.breaches import Breach, breaches_of, largest_of
from scenarist.workers.nonlinear.replies import Terms

BRANCH_MU, MAX_BRANCHES = 1e-6, 50
STATIONARY = "stationary"

storable("Breach", "amount row scenario")(Breach)


@storable("Outcome", "stop verdict x multipliers final bound_multipliers rescaling breaches")
class Outcome(NamedTuple):
    stop: Stop
    verdict: Verdict
    x: Floats
    multipliers: Floats  # of the root's rows
    final: bool  # whether trying another recipe is pointless
    bound_multipliers: Floats = np.empty((2, 0))  # of the root's lower and upper bounds, if they are known
    rescaling: Rescaling | None = None  # if the attempt is worth going on with in other units
    breaches: tuple[Breach, ...] = ()  # if the attempt ends as infeasible

    def rank(self) -> tuple[int, float]:
        """Lower is better."""
        if self.verdict.feasible:
            return (0 if self.stop.status in ("solved", "unbounded") else 1), self.verdict.objective
        return 2, math.inf if math.isnan(self.verdict.violation) else self.verdict.violation


def unexamined(stop: Stop, x: Floats, rows: int = 0) -> Outcome:
    return Outcome(stop, Verdict(math.nan, math.inf, False, math.inf, "none"), x.copy(), np.zeros(rows), True)


def first_terms(recipe: Recipe, paired: bool) -> tuple[Unpaired, Terms]:
    pairs = TREATMENTS[recipe.complementarity]() if paired else Unpaired()
    return pairs, pairs.first(recipe.opening.mu, recipe.opening.penalty)


class Attempt(Checkpointable):
    STORED = {
        "system": "_system",
        "log": "_log",
        "overlapped": "_overlapped",
        "stationary": "_stationary",
        "descents": "_descents",
    }

    def __init__(self, system: System, log: Log, recipe: Recipe, pairs: Unpaired, terms: Terms) -> None:
        self._system, self._log, self._recipe, self._pairs, self._terms = system, log, recipe, pairs, terms
        self._overlapped = False  # whether the pairs had to be settled by the nearest branch
        self._stationary: Verdict | None = None  # the point from which other branches are being tried
        self._descents = 0
        self._saved_loop: State | None = None

    def state(self) -> State:
        return super().state() | {"loop": self._loop}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._saved_loop = state["loop"]

    def run(self) -> Outcome:
        """The blocks are at their start, unless they have been restored."""
        system, log, verdict, final = self._system, self._log, None, True
        try:
            verdict = self._descend_branches(self._stationary or self._first_stationary())
            stop = _conclusion(verdict)
            final = stop.status == "solved"
        except Failure as failure:
            verdict, stop, final = None, failure.stop, False
        except Stop as stopped:
            verdict, stop = None, stopped
        except KeyboardInterrupt:
            verdict, stop = None, Stop("interrupted")
            if system.leaves:  # they may be halfway through an order
                return unexamined(stop, system.x, system.root.form.model.m)
        if verdict is None and system.sampling:
            return unexamined(stop, system.x, system.root.form.model.m)._replace(final=final)
        if verdict is None:
            if log.best < math.inf and stop.status != "unbounded":
                system.each(blocks.recall, BEST)
            verdict = examine(system, log.progress.tol)
            if verdict.feasible and stop.status == "infeasible":
                stop = Stop("stalled", "The iterates left the feasible set and did not find it again.")
        checked, rescaling = system.root.conditions, None
        if verdict.feasible and not final:
            rescaling = rescaling_at(system, verdict, log.progress.tol)
        outcome = Outcome(
            stop, verdict, system.x, checked.y[0], final, checked.bound_multipliers(), rescaling
        )
        if stop.status == "infeasible":
            breaches = breaches_of(system.root) + (system.leaves.breaches() if system.leaves else [])
            return outcome._replace(breaches=tuple(largest_of(breaches)))
        return outcome

    def _first_stationary(self) -> Verdict:
        if not self._saved_loop:
            self._system.estimate_multipliers(self._terms)
        if not self._overlapped:
            try:
                return self._run_loop(self._pairs, self._terms)
            except Overlap:
                self._overlapped = True
        return self._on_branch(None)

    def _run_loop(self, pairs: Unpaired, terms: Terms) -> Verdict:
        saved, self._saved_loop = self._saved_loop, None
        self._loop = InteriorPoint(self._system, self._log, self._recipe, pairs, terms)
        return self._loop.run(saved)

    def _on_branch(self, held: Flags | None) -> Verdict:
        if not self._saved_loop:
            self._system.each(active_set.enter_branch, BRANCH_MU, held)
            self._system.share_link()
        try:
            return self._run_loop(Unpaired(), Terms(BRANCH_MU))
        except Failure as failure:
            if failure.stop.status == "infeasible":
                raise Failure(Stop("stalled", "The nearest branch of the pairs is infeasible.")) from None
            raise

    def _descend_branches(self, verdict: Verdict) -> Verdict:
        system, tol, held = self._system, self._log.progress.tol, None
        while verdict.descends and not system.leaves and self._descents < MAX_BRANCHES:
            if not self._saved_loop:
                from scenarist.workers.nonlinear.branches import search_branches

                branches = search_branches(system.root, tol)
                if (held := branches.held) is None:
                    best = "strong" if branches.strong else "M" if branches.decided else verdict.stationarity
                    return verdict._replace(stationarity=best, descends=not branches.decided)
                system.each(blocks.save, STATIONARY)
            self._stationary = verdict
            with suppress(Failure):
                better = self._on_branch(held)
                if better.objective < verdict.objective - 1e-12 * abs(verdict.objective):
                    verdict, self._descents = better, self._descents + 1
                    continue
            system.each(blocks.recall, STATIONARY)
            examine(system, tol)
            break
        return verdict


def _conclusion(verdict: Verdict) -> Stop:
    if verdict.second_order is False:
        return Stop("stalled", "The point is stationary but no minimiser: it has negative curvature.")
    if verdict.descends:
        return Stop("stalled", "The point is stationary, but a branch of its pairs may still descend.")
    return Stop("solved", "The point meets the conditions of a local optimum.")
