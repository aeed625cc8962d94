"""Chooses a decision by cut sampling (Shanbhag, 2005, section 2.3, after Dantzig and Infanger, 1995).

Each iteration makes one cut from a fresh sample, and lowers it by β standard errors. The bounds that follow
are approximate, so they only decide when to stop: when a t-test finds no difference between them, the best
point is sampled again, and a second such test ends the search.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.driver import Algorithm, StepReport
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.loop import is_descent_ray
from scenarist.master.twostage.lshaped.oracle import OracleResult, RecourseOracle
from scenarist.master.twostage.lshaped.sparse_master import Box, SparseMaster
from scenarist.master.twostage.lshaped.stabilisation import UnboundedRay
from scenarist.master.twostage.lshaped.start import StartingPoint
from scenarist.master.twostage.sampling.saa import CHOICE_TIME_SHARE
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.master.twostage.sampling.tally import UNBOUNDED_OUTCOMES
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.solvers.solution import Solution
from scenarist.workers.twostage.partition import Partition

BATCHES = 8  # independent parts of each sample, from which its standard error comes
CRITICAL_VALUE = 1.96  # standard errors, beyond which a difference is significant
BASE_ITERATIONS, ITERATIONS_PER_VARIABLE = 50, 10  # which make up the limit on one search

# The factor on the box's radius after a trial point that is:
RADIUS_FACTOR_IF_BEST = 2
RADIUS_FACTOR_IF_WORSE = 0.7  # significantly worse than the best
RADIUS_FACTOR_IF_UNDECIDED = 1.2
MAX_RADIUS = 1e6  # beyond which an unbounded master problem is taken at its word


@storable("SampledTrial", "x value error")
@dataclass(frozen=True)
class SampledTrial:
    """A feasible point, with its objective in one sample and the standard error of that."""

    x: Floats
    value: float
    standard_error: float


class _SampleEvaluation(NamedTuple):
    """One fresh sample, solved at one point."""

    model: TwoStageModel
    oracle: RecourseOracle
    result: OracleResult  # with a cut for each batch


class _MasterSolution(NamedTuple):
    """The outcome of the master problem without a box."""

    lower_bound: float  # approximate, as the cuts are sampled
    weighted_errors: Floats  # each cut's standard error, times its multiplier
    ray: Floats | None = None  # if the master problem is unbounded
    integer_point: Floats | None = None  # if it has integer variables, and was solved with them


class CutSampling(Algorithm):
    """One search for a decision, with samples of one size.

    It is stored as part of the sequential procedure, whose `report_work` completes each row of the history.
    """

    STORED = {
        "cuts": "_cuts",
        "errors": "_cut_errors",
        "trials": "_trials",
        "radius": "_radius",
        "x": "_x",
        "resampling": "_resampling",
        "iterations": "_iterations",
        "settled": "_converged",
    }

    def __init__(
        self,
        simulator: Simulator,
        feasible: FeasibleSet,
        progress: Progress,
        *,
        start: StartingPoint,
        size: int,
        tol: float,
        report_work: Callable[[StepReport, int], None],
    ) -> None:
        self._simulator = simulator
        self._feasible = feasible
        self._progress = progress
        self._start = start
        self._size = size
        self._tol = tol
        self._report_work = report_work
        self._first = simulator.model.first
        self._has_integers = bool(self._first.integer.any())
        now = time.monotonic()
        self._cutoff = now + CHOICE_TIME_SHARE * (progress.deadline - now)
        self._cuts = Cuts(self._first.n, 1)
        self._cut_errors: list[float] = []  # the standard error of each cut
        self._master = SparseMaster(self._first, self._cuts, feasible)
        self._trials: list[SampledTrial] = []
        self._x = np.zeros(self._first.n)  # the next point to sample
        self._radius = 0.0  # of the box around the best point
        self._resampling = False  # whether the last t-test passed, so that the next point is the best trial's
        self._converged = False
        self._iterations = 0

    @property
    def best_point(self) -> Floats:
        """The trial point with the least estimated cost, or the next point if none has been feasible."""
        return self._best_trial().x if self._trials else self._x

    def initialise(self) -> None:
        """Begin at the start, or at the nearest integer point."""
        x = self._start.x
        assert x is not None
        self._radius = self._start.radius * max(1.0, float(np.abs(x).mean()))
        self._x = self._feasible.nearest(x, integral=True) if self._has_integers else x

    def step(self, report: StepReport) -> None:
        """Sample at the next point, add a cut, solve the master problem, and compare the bounds."""
        if self._converged or self._is_at_limit():
            self.finished = True
            return

        sample = self._evaluate_fresh_sample()
        self._iterations += 1
        feasibility_cuts = self._feasible.add(self._x, sample.result.feasibility_cuts)
        if feasibility_cuts:
            self._drop_outdated_trials()
            self._x = self._feasible.nearest(self._x, integral=self._has_integers)
            self._resampling = False
        else:
            trial, cuts_added = self._add_cut(sample)
            self._drop_outdated_trials()
            self._trials.append(trial)
            best = self._best_trial()
            tolerance = self._tol * self._progress.gap_scale(best.value)
            master = self._solve_master(tolerance)
            t = self._t_statistic(best, master, tolerance)
            bounds_agree = t <= CRITICAL_VALUE
            self._converged = bounds_agree and self._resampling and best is trial
            self._resampling = bounds_agree
            self._x = best.x if bounds_agree else self._next_point(trial, best, master, sample.oracle)
            report.add(optimality_cuts=cuts_added, estimates=(master.lower_bound, best.value), t_statistic=t)
        self._report_work(report, self._size)

    def _is_at_limit(self) -> bool:
        """Return whether the search is too long, or must leave the run room for a confidence interval."""
        if self._iterations >= BASE_ITERATIONS + ITERATIONS_PER_VARIABLE * self._first.n:
            return True
        if len(self._progress.history) + 1 == self._progress.options.max_iterations:
            return True
        return bool(self._trials) and time.monotonic() > self._cutoff

    def _best_trial(self) -> SampledTrial:
        return min(self._trials, key=lambda trial: trial.value)

    def _drop_outdated_trials(self) -> None:
        """Drop the trials that feasibility cuts now exclude, and the best one if it was just sampled again.

        The estimate that made a point the best is biased low, so the fresh one replaces it.
        """
        resampled = self._best_trial() if self._resampling else None
        self._trials = [
            trial
            for trial in self._trials
            if trial is not resampled and self._feasible.satisfies_cuts(trial.x)
        ]

    def _epsilon(self) -> float:
        """Return the error allowed in a cut, which is ε₀ / decayᵏ of the objective."""
        options = self._progress.options
        if not options.inexact:
            return 0.0
        relative = options.epsilon * options.epsilon_decay**-self._iterations
        return relative * self._progress.gap_scale(self._start.value)

    def _evaluate_fresh_sample(self) -> _SampleEvaluation:
        """Solve a fresh sample at the next point."""
        simulator = self._simulator
        batches = min(BATCHES, self._size)
        model = simulator.sampled_model(self._x, self._size, batches)
        oracle = RecourseOracle(model, Partition.of(model, batches), simulator.pool, self._progress)
        result = oracle.evaluate(self._x, self._epsilon())
        simulator.solves += result.solves
        simulator.work += result.work
        return _SampleEvaluation(model, oracle, result)

    def _add_cut(self, sample: _SampleEvaluation) -> tuple[SampledTrial, int]:
        """Add a feasible sample's cut, lowered by β standard errors, if it raises the master problem's model.

        Return the sampled point as a trial, and the number of cuts added.
        """
        model, result = sample.model, sample.result
        if result.unbounded is not None:
            raise Stop("unbounded", UNBOUNDED_OUTCOMES)
        if result.failed is not None:
            raise Stop("stalled", f"No solver could solve scenario {result.failed} of a sample.")
        batches = len(result.lower)
        standard_error = float(np.std(result.lower, ddof=1)) * math.sqrt(batches) if batches > 1 else 0.0
        height = model.offset + result.lower.sum() - self._progress.options.beta * standard_error
        slope = result.slopes.sum(axis=0)
        cuts_added = self._cuts.add(replace(result, lower=np.array([height]), slopes=slope[None]))
        if cuts_added:
            self._cut_errors.append(standard_error)
        objective = model.first.objective(self._x) + result.upper
        return SampledTrial(self._x, objective, standard_error), cuts_added

    def _solve_master(self, tolerance: float) -> _MasterSolution:
        """Solve the master problem without a box, and then with its integer variables, if it has any."""
        n = self._first.n
        relaxed = self._minimise(box=None)
        if relaxed.outcome == "unbounded":
            return _MasterSolution(-math.inf, np.empty(0), ray=relaxed.x[:n])
        weighted_errors = self._master.cut_weights(relaxed) * self._cut_errors
        if self._has_integers:
            integral = self._master.minimise_integer(tolerance, self._progress.deadline)
            if integral.outcome == "optimal":
                lower_bound = max(relaxed.value, integral.bound)
                return _MasterSolution(lower_bound, weighted_errors, integer_point=integral.x[:n])
        return _MasterSolution(relaxed.value, weighted_errors)

    def _minimise(self, box: Box | None) -> Solution:
        """Return the continuous master problem's minimum or ray, or raise `Stop` if it has neither."""
        solution = self._master.minimise(box, self._progress.deadline)
        if solution.outcome == "time_limit":
            raise Stop("time_limit")
        if solution.outcome not in ("optimal", "unbounded"):
            raise Stop("stalled", "No solver could solve the master problem.")
        return solution

    def _t_statistic(self, best: SampledTrial, master: _MasterSolution, tolerance: float) -> float:
        """Return by how many standard errors the gap between the approximate bounds exceeds the tolerance.

        The lowering of the cuts is added back first: left in, it would keep the statistic near β.
        """
        if master.ray is not None:
            return math.inf
        lowering = self._progress.options.beta * float(master.weighted_errors.sum())
        excess = best.value - master.lower_bound - lowering - tolerance
        standard_error = math.hypot(best.standard_error, *master.weighted_errors)
        return excess / standard_error if standard_error else math.copysign(math.inf, excess)

    def _next_point(
        self, trial: SampledTrial, best: SampledTrial, master: _MasterSolution, oracle: RecourseOracle
    ) -> Floats:
        """Resize the box around the best point, and return the master problem's minimiser within it.

        The box keeps early master problems bounded. An integer solution is taken as it is.
        """
        first = self._first
        self._radius *= _radius_factor(trial, best)
        if master.ray is not None:
            direction = master.ray / np.abs(master.ray).max()
            if self._radius > MAX_RADIUS or is_descent_ray(first, oracle, direction):
                raise UnboundedRay(direction)
        if master.integer_point is not None:
            return master.integer_point
        x = self._minimise(Box(best.x, self._radius)).x[: first.n]
        return self._feasible.nearest(x, integral=True) if self._has_integers else x


def _radius_factor(trial: SampledTrial, best: SampledTrial) -> float:
    """Return the factor on the box's radius after a trial, by how that compares with the best one."""
    if trial is best:
        return RADIUS_FACTOR_IF_BEST
    noise = CRITICAL_VALUE * math.hypot(trial.standard_error, best.standard_error)
    if trial.value > best.value + noise:
        return RADIUS_FACTOR_IF_WORSE
    return RADIUS_FACTOR_IF_UNDECIDED
