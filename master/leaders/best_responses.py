"""The method of best responses, or diagonalisation, for a game of several leaders.

In a Gauss-Seidel sweep each leader sees the moves of those before it, and in a Jacobi sweep all respond to
the same profile. Sweeps go on until no leader gains by deviating, or until they cycle or diverge. Responses
are local solves, until a multistart finds that those have missed a better decision elsewhere.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.leaders.family import SweepRule
from scenarist.master.leaders.game import BestResponse, LeadersGame, Profile
from scenarist.master.run.driver import Algorithm, StepReport, drive
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats

MAX_SWEEPS = 500  # unless `max_iterations` is given
SMALL_MOVE = 1e-2  # relative; a leader makes a larger move only if it gains by it
SAME_DECISION = 1e-12  # the relative distance within which two x differ only by rounding

# The signs that the sweeps have failed.
MAX_SWEEPS_WITHOUT_PROGRESS = 30  # in a row, with no smaller gain than an earlier one had
DIVERGENCE = 1e9  # the factor by which x has grown since the first sweep
IDLE_SWEEPS = 3  # in a row, in which gains remain but x hardly moves ...
IDLE_STEP = 1e-3  # ... that is, by no more than this share of the tolerance
CYCLE_DISTANCE = 1e-4  # within which x comes back to an earlier point, relative to the last step

# Anderson's (1965) acceleration uses the latest sweeps, as far back as their steps have been shrinking.
MIN_MEMORY, MAX_MEMORY = 3, 50
MAX_ACCELERATED_SWEEPS = MAX_SWEEPS // 2  # after which the plain sweeps take over
MAX_EXTRAPOLATION = 1.0  # the relative distance that it may move x
RANK_TOLERANCE = 1e-8  # of its least-squares problem

SOLVED = "No leader was found to gain by deviating alone."
DISPUTED = "The leaders stay in place, but prefer different ones of the followers' equally good responses."
NO_PROGRESS = (
    "The best responses do not converge. This point had the smallest gain, and a larger tol may accept it."
)
ADVICE = "Try the other method or another start; the game may also have no equilibrium."


class BestResponses(Algorithm):
    """Sweeps through the leaders' best responses. Each row of the history is one sweep.

    `start` returns the first x. It is called only if the run is not resumed, as it may take a solve.
    """

    STORED = {
        "position": "profile",
        "first_gains": "first_gains",
        "gains": "gains",
        "solved": "finished",
        "widely": "_multistart_in_sweeps",
        "sweeps": "_sweeps",
        "steps": "_steps",
        "calmest": "_best_sweep",
    }

    def __init__(
        self, game: LeadersGame, rule: SweepRule, start: Callable[[], Floats], progress: Progress
    ) -> None:
        self.rule = rule
        self.profile: Profile | None = None
        self.gains: Floats | None = None  # each leader's from deviating alone, if the profile has been tested
        self.first_gains: Floats | None = None  # those at the start
        self.cycle: list[Floats] = []  # x after each of the sweeps that repeat, if any do
        self._game = game
        self._leaders = range(len(game.leader_columns))
        self._start = start
        self._progress = progress
        self._multistart_in_sweeps = False
        self._sweeps: list[tuple[Floats, Floats]] = []  # x before and after each
        self._steps: list[float] = []  # the relative distance between those
        # The least gain of any sweep, with that sweep's number and the profile at its end.
        self._best_sweep: tuple[float, int, Profile] | None = None
        self._test_is_due = False  # whether to test for equilibrium before the next sweep
        self._failure: Stop | None = None  # why further sweeps are of no use

    def run(self) -> Stop:
        """Sweep from the start or from a checkpoint, and return why the run ended."""
        try:
            drive(self, self._progress)
            # The last test of equilibrium makes no row in the history, so the driver has not saved it.
            self._progress.snapshot()
        except STOPPING_EXCEPTIONS as ending:
            return Stop.from_exception(ending)
        return Stop("solved", SOLVED)

    def initialise(self) -> None:
        """Evaluate the start, which may already be an equilibrium."""
        self.profile = self._game.evaluate(self._start(), None, self._progress)
        self._test_is_due = True

    def step(self, report: StepReport) -> None:
        """Test for equilibrium if the last sweep changed little, and unless it is one, sweep again."""
        if self._test_is_due:
            self._finish_if_equilibrium()
        if self.finished:
            return
        assert self.profile
        end, gain = self._sweep(self.profile)
        self._remember_sweep(self.profile, end, gain)
        self._test_is_due = self._seems_converged(gain)
        self.profile = end if self._test_is_due else self._next_profile(end)
        self.gains = None
        report.add(residual=gain, solves=len(self._leaders))

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Raise `Stop` if the sweeps have failed or are used up, unless they ended at an equilibrium."""
        used_up = len(progress.history) >= (progress.options.max_iterations or MAX_SWEEPS)
        if self.finished or not (self._failure or used_up):
            return
        self._finish_if_equilibrium()
        if not self.finished:
            raise self._failure or Stop("iteration_limit")

    @property
    def residual(self) -> float:
        """The largest of the `gains`, each relative to that leader's cost."""
        if self.gains is None or self.profile is None:
            return math.inf
        return max(map(self._relative, self._leaders, self.gains, self.profile.costs))

    def _finish_if_equilibrium(self) -> None:
        """Find each leader's gain from many starts, and finish if none is above the tolerance."""
        profile = self.profile
        assert profile
        responses = [self._best_response(leader, profile, multistart=True) for leader in self._leaders]
        self.gains = np.array([_gain(leader, profile, response) for leader, response in enumerate(responses)])
        if self.first_gains is None:
            self.first_gains = self.gains
        if self.residual > self._progress.tol:
            self._multistart_in_sweeps = bool(self._sweeps)  # if there were sweeps, they missed this gain
            self._best_sweep = None
            return
        for name, response in zip(self._game.leader_names, responses, strict=True):
            if response.caveat:
                raise Stop("stalled", f"No gain was found, but {name} {response.caveat}.")
        self.cycle = []
        self.finished = True

    def _sweep(self, start: Profile) -> tuple[Profile, float]:
        """Find each leader's best response once. Return the new profile and the largest relative gain.

        Gauss-Seidel responds to the earlier leaders' new decisions, and Jacobi to `start`. A leader with no
        best response raises `Stop`.
        """
        x = start.x.copy()
        latest = start
        largest_gain = 0.0
        for leader, columns in enumerate(self._game.leader_columns):
            faced = start if self.rule.simultaneous else latest
            response = self._best_response(leader, faced, self._multistart_in_sweeps)
            if response.profile is None:
                raise Stop(
                    "stalled", f"Against the others, {self._game.leader_names[leader]} {response.caveat}."
                )
            gain = self._relative(leader, _gain(leader, faced, response), faced.costs[leader])
            largest_gain = max(largest_gain, gain)
            if gain > self._progress.tol / 2 or self._is_harmless(leader, faced, response.profile):
                latest = response.profile
                x[columns] = latest.x[columns]
        if self._distance(x, latest.x) > SAME_DECISION:
            latest = self._game.evaluate(x, latest, self._progress)
        return latest, largest_gain

    def _best_response(self, leader: int, profile: Profile, multistart: bool) -> BestResponse:
        self._progress.stop_at_deadline()
        return self._game.best_response(leader, profile, multistart, self._progress)

    def _is_harmless(self, leader: int, before: Profile, after: Profile) -> bool:
        """Return whether a leader's move is small, and costs it no more than the tolerance.

        Near an optimum the gain is the square of the move, so a small move need show none.
        """
        loss = self._relative(leader, after.costs[leader] - before.costs[leader], after.costs[leader])
        return loss <= self._progress.tol and self._distance(after.x, before.x) <= SMALL_MOVE

    def _remember_sweep(self, start: Profile, end: Profile, gain: float) -> None:
        """Add a sweep to those from which convergence, cycles and extrapolations are found."""
        self._sweeps.append((start.x, end.x))
        self._steps.append(self._distance(end.x, start.x))
        if self._best_sweep is None or gain < self._best_sweep[0]:
            self._best_sweep = gain, len(self._sweeps), end

    def _seems_converged(self, gain: float) -> bool:
        """Return whether the last sweep gained nothing, and its step is tiny or no longer shrinking."""
        *earlier_steps, step = self._steps
        tol = self._progress.tol
        return gain <= tol and (step <= tol or step >= min(earlier_steps, default=1))

    def _next_profile(self, end: Profile) -> Profile:
        """Return the profile to go on from after a sweep. If the sweeps have failed, note why."""
        assert self._best_sweep
        _, best_number, best_end = self._best_sweep
        if self._has_diverged():
            self._failure = Stop("stalled", f"The best responses diverge. {ADVICE}")
        elif self._is_idle():
            self._failure = Stop("stalled", DISPUTED)
        elif cycle := self._find_cycle():
            self.cycle = cycle
            self._failure = Stop(
                "stalled", f"The best responses go round a cycle of {len(cycle)} sweeps. {ADVICE}"
            )
        elif len(self._sweeps) >= best_number + MAX_SWEEPS_WITHOUT_PROGRESS:
            self._failure = Stop("stalled", NO_PROGRESS)
            return best_end
        elif self.rule.accelerated and len(self._sweeps) <= MAX_ACCELERATED_SWEEPS:
            return self._accelerated(end)
        return end

    def _has_diverged(self) -> bool:
        """Return whether x has grown out of all proportion to its size in the first sweep."""
        units = self._game.x_units
        first_size = (np.abs(self._sweeps[0]) / units).max()
        _, x = self._sweeps[-1]
        return bool((np.abs(x) / units).max() > DIVERGENCE * (1 + first_size))

    def _is_idle(self) -> bool:
        """Return whether the last few sweeps have all left x in place."""
        recent = self._steps[-IDLE_SWEEPS:]
        return len(recent) == IDLE_SWEEPS and max(recent) <= IDLE_STEP * self._progress.tol

    def _find_cycle(self) -> list[Floats]:
        """Return x after each sweep of the shortest cycle that the last sweep closed, or an empty list."""
        ends = [end for _, end in self._sweeps]
        step = self._steps[-1]
        if step > self._progress.tol:
            for period in range(2, len(ends)):
                if self._distance(ends[-1], ends[-1 - period]) <= CYCLE_DISTANCE * step:
                    return ends[-period:]
        return []

    def _accelerated(self, end: Profile) -> Profile:
        """Return Anderson's extrapolation of the latest sweeps, or the last one's `end` if that is not safe.

        It is the point at which a sweep would make no step, if sweeps were a linear map.
        """
        steps = self._steps
        memory = 1
        while memory < min(len(steps), MAX_MEMORY) and steps[-memory] < steps[-memory - 1]:
            memory += 1
        if memory < MIN_MEMORY:
            return end
        starts, ends = map(np.array, zip(*self._sweeps[-memory:], strict=True))
        residuals = (ends - starts) / self._game.x_units
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=RANK_TOLERANCE)[0]
        x = end.x - weights @ np.diff(ends, axis=0)
        if self._distance(x, end.x) > MAX_EXTRAPOLATION:
            return end
        extrapolated = self._game.evaluate(x, end, self._progress)
        return extrapolated if np.isfinite(extrapolated.costs).all() else end

    def _relative(self, leader: int, change: float, cost: float) -> float:
        """Return a change relative to the leader's cost, or to its unit if that is larger."""
        if not math.isfinite(cost):
            return math.inf
        return float(change / max(self._game.cost_units[leader], abs(cost)))

    def _distance(self, a: Floats, b: Floats) -> float:
        """Return |a − b| / (1 + |b|), in the units of x."""
        units = self._game.x_units
        return float(np.linalg.norm((a - b) / units) / (1 + np.linalg.norm(b / units)))


def _gain(leader: int, profile: Profile, response: BestResponse) -> float:
    """Return what a leader saves by its response: ∞ if it has none, or the profile is infeasible for it."""
    if response.profile is None or not math.isfinite(profile.costs[leader]):
        return math.inf
    return max(float(profile.costs[leader] - response.profile.costs[leader]), 0.0)
