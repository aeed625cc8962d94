"""A local solve of a bilevel program: solve a single-level form, verify, and cut the point off if need be.

`points` has a row of v = (x, y) for each scenario.
"""

import math
import zlib
from copy import copy
from dataclasses import replace

import numpy as np

from scenarist.master.bilevel.family import strategy_of
from scenarist.master.bilevel.scaling import with_scaled_followers
from scenarist.master.bilevel.single_level_solver import SingleLevelSolver
from scenarist.master.bilevel.verification import Verification, Verifier
from scenarist.master.nonlinear.assessment import Assessment
from scenarist.master.nonlinear.attempt import Outcome, unassessed_outcome
from scenarist.master.nonlinear.presets import FAR_FROM_BOUNDS, WARM_START, Initialisation
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, STOPPING_EXCEPTIONS, Stop
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import Reformulation
from scenarist.problems.core.arrays import Floats

MAX_CUT_ROUNDS = 12
MAX_ESCAPES = 8  # from local optima of the single-level form that the bilevel program lacks
KEEP_Y_EVERY = 3  # one random start in so many keeps its y, and does not begin at a best response
VIOLATION_ROUNDING = 1e-12  # of the largest variable, which a constraint may be violated by beyond `tol`

VERIFIED = "The point is a local optimum of the single-level form, and the follower has no better response."
FOLLOWER_DEVIATES = "At each point found, the follower has a better response."
ONLY_FEASIBLE = "The follower would choose this point, but it was not shown to be a local optimum."
UNVERIFIED_RAY = "The single-level form is unbounded, but the follower's responses could not be verified."


class BilevelSolver:
    """Finds local solutions that the followers would choose. `Multistart` can run it from many starts.

    An outcome's x is the leader's, followed by each scenario's y, and it is feasible only if it is verified.
    In the place of multipliers it holds one number, which `follower_gap_of` reads. The model's objective
    times `sense` is the user's.
    """

    def __init__(self, model: BilevelModel, sense: float, options: Options) -> None:
        self.model, follower_units = with_scaled_followers(model)
        self.objective_unit = sense
        self.verifier = Verifier(self.model, follower_units)
        self.single_level = SingleLevelSolver(
            self.model, self.verifier, sense, strategy_of(options).local_method
        )
        self._reformulation = Reformulation(options.reformulation or "kkt")

    @property
    def typical_sizes(self) -> Floats:
        """The typical size of the variables. One serves them all, since the model is scaled."""
        return np.ones(1)

    def restricted(self, x_lower: Floats, x_upper: Floats, x_start: Floats) -> "BilevelSolver":
        """Return a solver with other bounds on x and another start. It shares what this one has built."""
        model = self.model
        other = copy(self)
        other.model = replace(
            model,
            lower=np.append(x_lower, model.lower[model.nx :]),
            upper=np.append(x_upper, model.upper[model.nx :]),
            start=np.append(x_start, model.start[model.nx :]),
        )
        other.single_level = replace(self.single_level, model=other.model)
        return other

    def solve(
        self, start: Floats, progress: Progress, initialisation: Initialisation | None = None
    ) -> Outcome:
        """Solve from x and y, usually after moving y to a best response.

        A start with no `initialisation` is the user's own, and gets a second try if the first fails.
        """
        points = np.clip(self.model.as_points(start), self.model.lower, self.model.upper)
        # Some starts keep their y, since of two best responses the search would always find the same.
        keeps_y = initialisation is not None and zlib.crc32(start.tobytes()) % KEEP_Y_EVERY == 0
        try:
            if not keeps_y:
                points = self.verifier.with_best_responses(points, progress)
            outcome = self.solve_from_points(points, progress, initialisation or WARM_START)
            if initialisation is not None or outcome.stop.status in ("solved", "unbounded", *CUT_SHORT):
                return outcome
            retry = self.solve_from_points(points, progress, FAR_FROM_BOUNDS)
        except STOPPING_EXCEPTIONS as ending:
            return unassessed_outcome(Stop.from_exception(ending), self.model.as_flat(points))
        return retry if retry.stop.status in CUT_SHORT else min(outcome, retry, key=Outcome.rank)

    def solve_from_points(
        self, points: Floats, progress: Progress, initialisation: Initialisation
    ) -> Outcome:
        """Solve from these points as they are, and go on from any better point near the solution.

        Where a follower's multipliers are not unique, the single-level form has local optima that the bilevel
        program lacks (Case, 1997). Small moves of x find the way out of those.
        """
        outcome = self._solve_with_cuts(points, progress, initialisation)
        for _ in range(MAX_ESCAPES):
            if outcome.stop.status != "solved":
                break
            better = self.verifier.better_point_nearby(self.model.as_points(outcome.x), self.model, progress)
            if better is None:
                break
            escaped = self._solve_with_cuts(better, progress, WARM_START)
            if escaped.stop.status in CUT_SHORT:
                return outcome._replace(stop=escaped.stop)
            better_value = self.verifier.leader_objective(better)
            if escaped.stop.status != "solved" or escaped.assessment.objective >= better_value:
                escaped = self.outcome_at(better, Stop("stalled", ONLY_FEASIBLE), progress)
            if escaped.assessment.feasible:
                outcome = escaped
        return outcome

    def outcome_at(self, points: Floats, stop: Stop, progress: Progress) -> Outcome:
        """Verify a point, and return it as an outcome that makes no claim of stationarity."""
        verification = self.verifier.verify(points, progress)
        assessment = Assessment(
            objective=verification.objective,
            violation=verification.violation,
            feasible=_is_feasible(verification, points, progress.tol),
            residual=math.inf,
            stationarity="none",
        )
        follower_gap = np.array([verification.follower_gap])
        return Outcome(stop, assessment, self.model.as_flat(points), follower_gap, final=False)

    def _solve_with_cuts(self, points: Floats, progress: Progress, initialisation: Initialisation) -> Outcome:
        """Solve the single-level form, and add value-function cuts until no follower would deviate."""
        reformulation = self._reformulation
        candidates = [points]  # the start, and then each point cut off with the better responses in it
        last_cut_off = None
        for _ in range(MAX_CUT_ROUNDS):
            outcome, points = self.single_level.solve(points, reformulation, progress, initialisation)
            # After a cut, that solve went on from the point cut off. The better responses may be worth more.
            if reformulation.cuts and self._is_worth_restarting(outcome, candidates[-1], progress.tol):
                outcome, points = self.single_level.solve(
                    candidates[-1], reformulation, progress, initialisation
                )
            stop = outcome.stop
            if stop.status == "unbounded" and self.verifier.followers_are_convex(points):
                return outcome._replace(x=self.model.as_flat(points))
            if not outcome.assessment.feasible or stop.status == "unbounded":
                break

            verification = self.verifier.verify(points, progress, make_cuts=True)
            if _is_feasible(verification, points, progress.tol):
                verified = self._verified_outcome(outcome, points, verification)
                if last_cut_off is None:
                    return verified
                return self._after_breaking_tie(verified, last_cut_off, reformulation, progress)
            last_cut_off = points
            candidates.append(verification.responses)
            if stop.status in CUT_SHORT:
                break
            stop = Stop("stalled", FOLLOWER_DEVIATES)
            if not verification.cuts:
                break
            reformulation = reformulation._replace(cuts=reformulation.cuts + verification.cuts)
            initialisation = WARM_START
        return self._best_candidate(candidates, _cause_of_failure(stop, reformulation), progress)

    def _after_breaking_tie(
        self, verified: Outcome, cut_off: Floats, reformulation: Reformulation, progress: Progress
    ) -> Outcome:
        """Return a better solution if the y that was cut off at another x is a best response at this one.

        A cut becomes active where the follower is indifferent between two responses. By the optimistic
        convention the leader chooses between them, but a local solve sees only the nearer.
        """
        nx = self.model.nx
        tied = np.hstack([self.model.as_points(verified.x)[:, :nx], cut_off[:, nx:]])
        if self.verifier.leader_objective(tied) >= verified.assessment.objective - progress.tol:
            return verified
        if not _is_feasible(self.verifier.verify(tied, progress), tied, progress.tol):
            return verified
        outcome, points = self.single_level.solve(tied, reformulation, progress, WARM_START)
        if outcome.stop.status in CUT_SHORT:
            return verified._replace(stop=outcome.stop)
        verification = self.verifier.verify(points, progress)
        if not _is_feasible(verification, points, progress.tol):
            return verified
        return min(verified, self._verified_outcome(outcome, points, verification), key=Outcome.rank)

    def _is_worth_restarting(self, outcome: Outcome, candidate: Floats, tol: float) -> bool:
        """Return whether a solve that had time to finish failed, or ended worse than the candidate."""
        if outcome.stop.status in CUT_SHORT:
            return False
        good_enough = self.verifier.leader_objective(candidate) + tol
        return not (outcome.stop.status == "solved" and outcome.assessment.objective <= good_enough)

    def _verified_outcome(self, outcome: Outcome, points: Floats, verification: Verification) -> Outcome:
        """Return the outcome of the single-level form as one of the bilevel program."""
        return outcome._replace(
            stop=Stop("solved", VERIFIED) if outcome.stop.status == "solved" else outcome.stop,
            assessment=outcome.assessment._replace(objective=verification.objective),
            x=self.model.as_flat(points),
            multipliers=np.array([verification.follower_gap]),
        )

    def _best_candidate(self, candidates: list[Floats], failure: Stop, progress: Progress) -> Outcome:
        """Return the best point that a failed solve met, which is of use if the followers would choose it."""
        outcome = self.outcome_at(min(candidates, key=self.verifier.leader_objective), failure, progress)
        at_limit = failure.status in (*CUT_SHORT, "iteration_limit")
        if outcome.assessment.feasible and not at_limit and failure.message != UNVERIFIED_RAY:
            return outcome._replace(stop=Stop("stalled", ONLY_FEASIBLE))
        return outcome


def follower_gap_of(outcome: Outcome) -> float:
    """Return the most that a follower was found to gain at a feasible outcome of a `BilevelSolver`."""
    return float(outcome.multipliers[0])


def _is_feasible(verification: Verification, points: Floats, tol: float) -> bool:
    """Return whether the constraints of both levels hold, and no follower has a better response."""
    allowed = tol + VIOLATION_ROUNDING * float(np.abs(points).max())
    return verification.followers_optimal and verification.violation <= allowed


def _cause_of_failure(stop: Stop, reformulation: Reformulation) -> Stop:
    """Return what the status of an unverified single-level solve says of the bilevel program."""
    if stop.status == "unbounded":
        return Stop("stalled", UNVERIFIED_RAY)
    if stop.status == "solved" or (stop.status == "infeasible" and reformulation.cuts):
        return Stop("stalled", FOLLOWER_DEVIATES)
    return stop
