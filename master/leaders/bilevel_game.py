"""A game in which each leader's best response is a bilevel program, with the other leaders held in place."""

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi
import numpy as np

from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.scaling import in_fitted_units, typical_sizes
from scenarist.master.bilevel.search import search
from scenarist.master.leaders.game import BestResponse, Profile
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.presets import WARM_START
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.core.arrays import Floats, Ints

DEFAULT_STARTS = 8  # of a leader's multistart
# A leader's problem is solved to a share of the run's tolerance, but to no less than a least one.
INNER_TOLERANCE_SHARE, MIN_INNER_TOLERANCE = 1e-2, 1e-10
MAX_INNER_ITERATIONS = 300


def inner_options(options: Options, tol: float) -> Options:
    """Return the options of a solve within the run, whose method is free and whose scenarios are chosen."""
    return replace(options, method="auto", tol=tol, max_iterations=None, samples=None, sampling="auto")


class BilevelGame:
    """A `LeadersGame` from one bilevel model for each leader, over the same variables and followers.

    Profiles are in the user's units, and the solvers' points in fitted ones. A `flat` solution holds x and
    then each scenario's y.
    """

    def __init__(
        self, models: Sequence[BilevelModel], leader_columns: list[Ints], leader_names: list[str]
    ) -> None:
        typical = typical_sizes(models)
        scaled, units = zip(*(in_fitted_units(model, typical) for model in models), strict=True)
        self.leader_columns = leader_columns
        self.leader_names = leader_names
        self.x_units, self._y_units = np.split(units[0].variables, [scaled[0].nx])
        self.cost_units = np.array([leader_units.objective for leader_units in units])
        self._model: BilevelModel = scaled[0]  # for what all the models share
        self._leader_solvers = [BilevelSolver(model, 1.0, Options()) for model in scaled]
        self._followers_solver = BilevelSolver(_with_indifferent_leader(scaled[0]), 1.0, Options())

    def evaluate(self, x: Floats, nearby: Profile | None, progress: Progress) -> Profile:
        """Return the profile at x, brought within its bounds, by solving the followers' game."""
        model = self._model
        x = np.clip(x / self.x_units, model.lower[: model.nx], model.upper[: model.nx])
        y = model.start[model.nx :] if nearby is None else nearby.y / self._y_units
        solver = self._followers_solver.restricted(x_lower=x, x_upper=x, x_start=x)
        outcome = solver.solve(np.append(x, y), _inner_progress(progress))
        _raise_if_cut_short(outcome)
        profile = self._profile_at(outcome.x, progress)
        return profile if outcome.assessment.feasible else profile._replace(costs=profile.costs + math.inf)

    def best_response(
        self, leader: int, profile: Profile, multistart: bool, progress: Progress
    ) -> BestResponse:
        """Solve a leader's problem from the profile, and from many starts if asked or if that fails."""
        points = self.scaled_points(profile)
        solver = self._solver_with_others_fixed(leader, points[0, : self._model.nx])
        local = solver.solve_from_points(points, _inner_progress(progress), WARM_START)
        _raise_if_cut_short(local)
        outcomes = [local]
        if multistart or local.stop.status != "solved":
            outcomes += self.solve_from_other_starts(solver, leader, profile, _inner_progress(progress))
            _raise_if_cut_short(*outcomes)

        if any(outcome.stop.status == "unbounded" for outcome in outcomes):
            return BestResponse(None, "can gain without limit")
        feasible = [outcome for outcome in outcomes if outcome.assessment.feasible]
        if not feasible:
            return BestResponse(None, "has no feasible decision that could be found")
        best = _best_of(feasible, progress.tol)
        caveat = "" if best.stop.status == "solved" else "has a best response that could not be confirmed"
        return BestResponse(self.profile_after_move(leader, best.x, profile, progress), caveat)

    def solve_from_other_starts(
        self, solver: BilevelSolver, leader: int, profile: Profile, inner: Progress
    ) -> list[Outcome]:
        """Search all of a leader's decisions. A subclass may know a cheaper way to choose starts."""
        return [search(solver, inner).best]

    def profile_after_move(self, leader: int, flat: Floats, before: Profile, progress: Progress) -> Profile:
        """Return the profile at a leader's solution. A subclass may solve the followers again."""
        return self._profile_at(flat, progress)

    def scaled_points(self, profile: Profile) -> Floats:
        """Return a row of (x, y) for each scenario, in the solvers' units."""
        return self._model.as_points(np.append(profile.x / self.x_units, profile.y / self._y_units))

    def _profile_at(self, flat: Floats, progress: Progress) -> Profile:
        """Return a solver's solution in the user's units, with each leader's cost."""
        points = self._model.as_points(flat)
        nx = self._model.nx
        costs = [
            solver.verifier.leader_objective_if_feasible(points, progress.tol)
            for solver in self._leader_solvers
        ]
        return Profile(
            points[0, :nx] * self.x_units, points[:, nx:] * self._y_units, np.array(costs) * self.cost_units
        )

    def _solver_with_others_fixed(self, leader: int, x: Floats) -> BilevelSolver:
        """Return a leader's solver, with bounds that hold the other leaders at x."""
        columns = self.leader_columns[leader]
        lower, upper = x.copy(), x.copy()
        lower[columns], upper[columns] = self._model.lower[columns], self._model.upper[columns]
        return self._leader_solvers[leader].restricted(lower, upper, x_start=x)


def _with_indifferent_leader(model: BilevelModel) -> BilevelModel:
    """Return the model with no objective or constraints for the leader, which leaves the followers' game."""
    v, xi = model.symbols()
    no_rows = casadi.SX(0, 1)
    return replace(model, leader=Level.of(model.leader.columns, v, xi, casadi.SX(0), no_rows, no_rows))


def _inner_progress(progress: Progress) -> Progress:
    """Return the progress of one leader's solve. It has the run's deadline, and a history of its own."""
    tol = max(INNER_TOLERANCE_SHARE * progress.tol, MIN_INNER_TOLERANCE)
    options = replace(
        inner_options(progress.options, tol),
        starts=progress.options.starts or DEFAULT_STARTS,
        max_iterations=MAX_INNER_ITERATIONS,
    )
    return Progress(options, 1.0, progress.started)


def _best_of(feasible: list[Outcome], tol: float) -> Outcome:
    """Return the first outcome within half the tolerance of the best, and a local optimum if there is one."""
    least = min(outcome.assessment.objective for outcome in feasible)
    good_enough = least + tol * max(1, abs(least)) / 2
    good = [outcome for outcome in feasible if outcome.assessment.objective <= good_enough]
    return next((outcome for outcome in good if outcome.stop.status == "solved"), good[0])


def _raise_if_cut_short(*outcomes: Outcome) -> None:
    """End the whole run if the time limit or the user ended one of these solves."""
    for outcome in outcomes:
        if outcome.stop.status in CUT_SHORT:
            raise Stop(outcome.stop.status)
