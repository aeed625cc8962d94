"""A local solve of a bilevel program: solve a single-level form, verify, and cut the point off if need be."""

import math
import zlib
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from scenarist.master.bilevel.family import strategy_of
from scenarist.master.bilevel.penalty import LARGEST as LARGEST_FOR_PENALTY
from scenarist.master.bilevel.penalty import PenaltyMethod
from scenarist.master.bilevel.units import with_scaled_followers
from scenarist.master.bilevel.verification import Check, Verifier
from scenarist.master.nonlinear.attempt import Outcome, unexamined
from scenarist.master.nonlinear.local import LocalSolver
from scenarist.master.nonlinear.recipe import NEARBY, PAIRED, Opening
from scenarist.master.nonlinear.verdict import Verdict
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, STOPPING_EXCEPTIONS, Stop
from scenarist.master.smpcc.leaves import ScenarioLeaves
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.bilevel import single_level
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import Form
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.kinks import kinks_of
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.smpcc.shard import Chunk

MAX_ROUNDS, MAX_ESCAPES = 12, 8  # of cuts, and from false local optima
GAP_WEIGHTS = [10.0**power for power in range(8)]
VERIFIED = "The point is a local optimum of the single-level form, and the follower has no better response."
NOT_CHOSEN = "At each point found, the follower has a better response."
NOT_STATIONARY = "The follower would choose this point, but it was not shown to be a local optimum."
RUNS_AWAY = "The single-level form is unbounded, but whether the follower goes along could not be checked."


class BilevelSolver:
    """An outcome's x is the leader's, followed by each scenario's y. It is feasible only if it is verified.

    In the place of multipliers it holds the most that a follower was found to gain.
    """

    def __init__(self, given: BilevelModel, sense: float, options: Options) -> None:
        self.model: Any
        self.model, units = with_scaled_followers(given)
        self.sense, self.verifier = sense, Verifier(self.model, units)
        local_method = strategy_of(options).local_method
        self._by_penalty, self._form = local_method == "penalty", options.reformulation or "kkt"
        self._method = "auto" if self._by_penalty else local_method
        self._built: dict[Any, Any] = {}  # forms without cuts, which every start uses

    @property
    def typical(self) -> Floats:
        """One size serves all the variables, as the model comes in units that suit it."""
        return np.ones(1)

    def within(self, lower: Floats, upper: Floats, start: Floats) -> "BilevelSolver":
        """With other bounds on x, and another start. It shares what this one has built."""
        other, model, given = copy(self), self.model, {"lower": lower, "upper": upper, "start": start}
        whole: Any = {name: np.append(own, getattr(model, name)[model.nx :]) for name, own in given.items()}
        other.model = replace(model, **whole)
        return other

    def solve(self, start: Floats, progress: Progress, opening: Opening | None = None) -> Outcome:
        """A start with no `opening` is the user's own."""
        points = self.model.spread(start)
        points = np.clip(points, self.model.lower, self.model.upper)
        try:
            # Some starts keep their y, since of two best responses `settled` would always find the same.
            if opening is None or zlib.crc32(start.tobytes()) % 3:
                points = self.verifier.settled(points, progress)
            found = self.improved(points, progress, opening or NEARBY)
            if opening is None and found.stop.status not in ("solved", "unbounded", *CUT_SHORT):
                again = self.improved(points, progress, PAIRED)
                found = again if again.stop.status in CUT_SHORT else min(found, again, key=Outcome.rank)
        except STOPPING_EXCEPTIONS as ending:
            return unexamined(Stop.from_exception(ending), self.model.flat(points))
        return found

    def improved(self, points: Floats, progress: Progress, opening: Opening) -> Outcome:
        """Where a follower's multipliers are not unique, the single-level form has local optima that the
        bilevel program lacks (Case, 1997). Small moves of x find the way out of those."""
        found = self._verified(points, progress, opening)
        for _ in range(MAX_ESCAPES):
            if found.stop.status != "solved":
                break
            if (
                lower := self.verifier.lower_nearby(self.model.spread(found.x), self.model, progress)
            ) is None:
                break
            again = self._verified(lower, progress, NEARBY)
            if again.stop.status in CUT_SHORT:
                return found._replace(stop=again.stop)
            if again.stop.status != "solved" or again.verdict.objective >= self.verifier.expected(lower):
                again = self.outcome_at(lower, Stop("stalled", NOT_STATIONARY), progress)
            found = again if again.verdict.feasible else found
        return found

    def _verified(self, points: Floats, progress: Progress, opening: Opening) -> Outcome:
        form, fallbacks = Form(self._form), [points]
        for _ in range(MAX_ROUNDS):
            found, points = self._single_level(points, form, progress, opening)
            if form.cuts and found.stop.status not in CUT_SHORT:
                # That run went on from the point cut off. The better responses may be worth more.
                worth = self.verifier.expected(fallbacks[-1]) + progress.tol
                if not (found.stop.status == "solved" and found.verdict.objective <= worth):
                    found, points = self._single_level(fallbacks[-1], form, progress, opening)
            stop = found.stop
            if stop.status == "unbounded" and self.verifier.is_convex(points):
                return found._replace(x=self.model.flat(points))
            if not found.verdict.feasible or stop.status == "unbounded":
                break
            check = self.verifier.check(points, progress, cutting=True)
            if self._passes(check, points, progress):
                return found._replace(
                    stop=Stop("solved", VERIFIED) if stop.status == "solved" else stop,
                    verdict=found.verdict._replace(objective=check.objective),
                    x=self.model.flat(points),
                    multipliers=np.array([check.gap]),
                )
            stop = stop if stop.status in CUT_SHORT else Stop("stalled", NOT_CHOSEN)
            fallbacks.append(check.responses)
            if not check.cuts or stop.status in CUT_SHORT:
                break
            form, opening = form._replace(cuts=form.cuts + check.cuts), NEARBY
        if stop.status == "unbounded":
            stop = Stop("stalled", RUNS_AWAY)
        elif (form.cuts and stop.status == "infeasible") or stop.status == "solved":
            stop = Stop("stalled", NOT_CHOSEN)
        return self._fallback(fallbacks, found._replace(stop=stop), progress)

    def outcome_at(self, points: Floats, stop: Stop, progress: Progress) -> Outcome:
        """Feasible if it is verified, with no claim of stationarity."""
        check = self.verifier.check(points, progress)
        verdict = Verdict(
            check.objective, check.violation, self._passes(check, points, progress), math.inf, "none"
        )
        return Outcome(stop, verdict, self.model.flat(points), np.array([check.gap]), False)

    def _passes(self, check: Check, points: Floats, progress: Progress) -> bool:
        return check.chosen and check.violation <= progress.tol + 1e-12 * float(np.abs(points).max())

    def _fallback(self, candidates: list[Floats], failed: Outcome, progress: Progress) -> Outcome:
        """The best of the points met on the way, if the followers would choose it."""
        best = min(candidates, key=self.verifier.expected)
        kept = failed.stop.status in (*CUT_SHORT, "iteration_limit") or failed.stop.message == RUNS_AWAY
        outcome = self.outcome_at(best, failed.stop if kept else Stop("stalled", NOT_STATIONARY), progress)
        return outcome if outcome.verdict.feasible else outcome._replace(stop=failed.stop)

    def _single_level(
        self, points: Floats, form: Form, progress: Progress, opening: Opening
    ) -> tuple[Outcome, Floats]:
        whole = self.verifier.with_multipliers(points)
        for weight in GAP_WEIGHTS if form.name == "gap-penalty" else [0.0]:
            inner = progress.for_phase(replace(progress.options, method=self._method), self.sense)
            found, ends = self._once(whole, form._replace(weight=weight), inner, opening)
            points = ends[:, : self.model.n]
            if not weight or found.stop.status in (*CUT_SHORT, "infeasible"):
                break
            if found.verdict.feasible and found.stop.status != "unbounded":
                whole, opening = ends, NEARBY
                gap = found.verdict.objective - self.verifier.expected(points)
                if gap <= 0.1 * weight * progress.tol:
                    break
        return found, points

    def _once(
        self, whole: Floats, form: Form, progress: Progress, opening: Opening
    ) -> tuple[Outcome, Floats]:
        key, decomposed = form[:2], len(whole) > 1
        built: Any = None if form.cuts else self._built.get(key)
        if built is None:
            model = (single_level.decomposed if decomposed else single_level.deterministic)(self.model, form)
            built = (model, None if isinstance(model, StochasticModel) else kinks_of(model))
            self._built |= {} if form.cuts else {key: built}
        if decomposed:
            return self._by_scenario(built[0], whole, form, progress, opening)
        model = self._bounded(built[0])
        if self._by_penalty:
            found = PenaltyMethod(model, progress, self.sense).run(whole[0], max(opening.penalty, 0.1) * 10)
            return found, found.x[None]
        kinks = built[1] and built[1]._replace(smooth=self._bounded(built[1].smooth))
        found = LocalSolver(model, kinks, self.sense).solve(whole[0], progress, opening)
        if (
            found.stop.status == "stalled"
            and self._method == "auto"
            and not kinks
            and model.n <= LARGEST_FOR_PENALTY // 10
        ):
            # Multipliers that are not unique trouble the interior-point method, but not the penalty's LPs.
            found = min(
                found, PenaltyMethod(model, progress, self.sense).run(found.x, 100.0), key=Outcome.rank
            )
        return found, found.x[None]

    def _by_scenario(
        self, built: Any, whole: Floats, form: Form, progress: Progress, opening: Opening
    ) -> tuple[Outcome, Floats]:
        nx, ends = self.model.nx, list[tuple[Outcome, Floats]]()
        model = replace(
            built,
            first=self._bounded(built.first),
            scenarios=single_level.block_data(self.model, form, whole),
        )
        start = np.append(whole[0, :nx], model.first.start[nx:])
        progress.resume(model.scenarios, start)

        def collect(outcome: Outcome, leaves: ScenarioLeaves) -> None:
            if outcome.verdict.feasible:
                ends.append((outcome, np.vstack(leaves.replies(Chunk.solutions, ()))))

        found = ScenarioSolver(model, self.sense).solve(start, progress, opening, collect)
        if not ends:
            return found._replace(verdict=found.verdict._replace(feasible=False)), whole
        solutions = min(ends, key=lambda end: end[0].rank())[1]
        return found, np.hstack(
            [np.tile(found.x[:nx], (len(whole), 1)), solutions[:, 1 : 1 + whole.shape[1] - nx]]
        )

    def _bounded(self, model: NonlinearModel) -> NonlinearModel:
        """With the present bounds on x, and the derivatives that it already has."""
        lower, upper, nx = model.lower.copy(), model.upper.copy(), self.model.nx
        lower[:nx], upper[:nx] = self.model.lower[:nx], self.model.upper[:nx]
        return model.with_bounds(lower, upper)
