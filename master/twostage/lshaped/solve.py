"""Runs the L-shaped method from a good start: the mean scenario's decision, refined on growing samples."""

import math
import time
from contextlib import closing, suppress
from dataclasses import replace
from pkgutil import resolve_name

from scenarist.master.run.driver import drive
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.dense_master import DenseMaster
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.grouping import (
    affordable_cuts,
    empty_cuts,
    partition_for,
    saved_partition,
)
from scenarist.master.twostage.lshaped.level import LevelMethod
from scenarist.master.twostage.lshaped.loop import LShaped
from scenarist.master.twostage.lshaped.master_problem import suits_simplex
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.master.twostage.lshaped.stabilisation import Stabilisation
from scenarist.master.twostage.lshaped.start import StartingPoint
from scenarist.master.twostage.lshaped.trust_region import TrustRegion
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.solvers.large import MIN_INTERIOR_ROWS, solve_to_gap
from scenarist.workers.twostage.partition import chunk_count, round_cost
from scenarist.workers.twostage.subproblems import compile_kernels, solves_by_interior_point

MEAN_VALUE_GAP, MEAN_VALUE_TIME_SHARE = 1e-4, 0.3  # to which a large start is solved, and of the time left

# A large problem starts from the solution of a sample, which in turn may start from a smaller one.
SAMPLE_RATIO = 10  # of the scenarios to the sample's size
SMALLEST_SAMPLE = 30
MIN_COST_FOR_SAMPLE = 10**6  # the `round_cost` below which a sample saves less than it takes to set up
SAMPLE_ITERATIONS = 60  # the most that a sample is given
SAMPLE_TIME_SHARE = 0.5  # of the time that is left
SAMPLE_ACCURACY = 0.01  # of 1/size, which is about how far a sample's optimum is from the whole problem's
# The work to come, as a multiple of the pool's work so far. It tells the pool whether Ray would pay.
SAMPLE_WORK_FACTOR = 8
FULL_WORK_FACTOR = 4  # ten times the scenarios, in fewer iterations


def solve_lshaped(
    model: TwoStageModel,
    progress: Progress,
    stabilisation: str | None = None,
    x: Floats | None = None,
) -> None:
    """Run the method until it raises `Stop`, from the decision x if one is given.

    `stabilisation` names a `Stabilisation` as "module:name", in place of the one that suits the model.
    """
    if progress.saved:  # a run that had ended needs no workers
        progress.stop_if_gap_closed()
        progress.stop_if_at_limit()
    with closing(open_pool_for(model, progress, chunk_count(model))) as pool:
        if x is None:
            start = refine_start_on_samples(model, pool, progress, mean_value_start(model, progress))
        else:
            start = StartingPoint(x, optimality_gap=progress.tol)
        pool.expect_work(FULL_WORK_FACTOR * pool.busy_seconds)
        run_lshaped(model, start, progress.options.cuts, pool, progress, stabilisation=stabilisation)


def open_pool_for(model: TwoStageModel, progress: Progress, max_workers: int) -> ElasticPool:
    """Return a pool of workers, once the kernels for the model's second stage are ready."""
    return pool_for_run(progress, max_workers, lambda: compile_kernels(model.second))


def run_lshaped(
    model: TwoStageModel,
    start: StartingPoint,
    cuts: str | int,
    pool: ElasticPool,
    progress: Progress,
    feasible: FeasibleSet | None = None,
    stabilisation: str | None = None,
) -> None:
    """Give the scenarios to the pool, and iterate from `start` until `Stop` is raised.

    `cuts` is the option that sets the number of groups. `feasible` holds feasibility cuts from earlier runs.
    """
    partition = saved_partition(model, progress.saved) if progress.saved else partition_for(model, cuts)
    no_cuts = empty_cuts(model, partition)
    stabilisation_type = resolve_name(stabilisation) if stabilisation else _stabilisation_for(model, no_cuts)
    algorithm = LShaped(
        model=model,
        start=start,
        oracle=RecourseOracle(model, partition, pool, progress),
        cuts=no_cuts,
        feasible=feasible or FeasibleSet(model.first, model.scenarios, progress),
        stabilisation_type=stabilisation_type,
        progress=progress,
        affordable_cuts=affordable_cuts(model) if cuts == "auto" else math.inf,
    )
    drive(algorithm, progress)


def _stabilisation_for(model: TwoStageModel, cuts: Cuts) -> type[Stabilisation]:
    """Return the level method, unless the master problem is better left to the simplex method."""
    if not (DenseMaster.suits(model.first) or cuts.is_sparse):
        return TrustRegion
    has_exact_cuts = not model.second.quadratic and not solves_by_interior_point(model.second)
    if has_exact_cuts and suits_simplex(model.first, cuts.groups):
        return TrustRegion  # which also ends at a vertex
    return LevelMethod


def refine_start_on_samples(
    model: TwoStageModel, pool: ElasticPool, progress: Progress, start: StartingPoint
) -> StartingPoint:
    """Return `start`, refined on samples that grow tenfold if the model is large.

    The samples supply a point only, never a cut or a bound.
    """
    size = len(model.scenarios) // SAMPLE_RATIO
    if size < SMALLEST_SAMPLE or round_cost(model) < MIN_COST_FOR_SAMPLE or progress.saved:
        return start
    sample = replace(model, first=model.first.relaxed()).sampled(size, progress.options.seed + 1)
    start = refine_start_on_samples(sample, pool, progress, start)
    pool.expect_work(SAMPLE_WORK_FACTOR * pool.busy_seconds)
    tol = max(progress.tol, SAMPLE_ACCURACY / size)
    sample_run = progress.for_subproblem(tol, share=SAMPLE_TIME_SHARE, max_iterations=SAMPLE_ITERATIONS)
    with suppress(Stop, InputError):  # whatever is wrong with the sample, the whole problem will show
        sample_run.resume(sample.scenarios)
        run_lshaped(sample, start, "auto", pool, sample_run)

    best = sample_run.incumbent
    refined = start if best.x is None else StartingPoint.near(best.x, best.value, size)
    solves = sum(entry.solves for entry in sample_run.history)
    work = sum(entry.work for entry in sample_run.history)
    # The sample's first iteration counts the work of its start, unless there was no iteration.
    return replace(refined, solves=max(solves, start.solves), work=max(work, start.work))


def mean_value_start(model: TwoStageModel, progress: Progress) -> StartingPoint:
    """Return the solution of the mean-value problem as a start, or an empty start if it has none."""
    mean_value_problem = extensive_form(replace(model.expected_value_problem(), risk=None)).relaxed()
    now = time.monotonic()
    deadline = now + MEAN_VALUE_TIME_SHARE * (progress.deadline - now)
    if mean_value_problem.m < MIN_INTERIOR_ROWS:
        solution = solve_continuous(mean_value_problem, deadline)
    else:
        solution = solve_to_gap(mean_value_problem, deadline, gap=0.0, relative_gap=MEAN_VALUE_GAP)
    if solution.outcome != "optimal":
        return StartingPoint()
    x = solution.x[: model.first.n]
    if model.risk:  # with one scenario, CVaR and its threshold both equal the recourse cost
        x[-1] = (solution.value - model.first.objective(x)) / model.threshold_unit
    return StartingPoint(x, solution.value)
