"""Runs the L-shaped method from a good start: the mean scenario's decision, refined on growing samples."""

import math
from contextlib import closing, suppress
from dataclasses import replace
from pkgutil import resolve_name

from scenarist.master.run.driver import drive
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped import dense_master
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.loop import LShaped
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.master.twostage.lshaped.start import Start
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage.partition import Partition, chunk_count, round_cost
from scenarist.workers.twostage.subproblems import compile_kernels

DEFAULT_STABILISATION = "scenarist.master.twostage.lshaped.newton_steps:NewtonTrustRegion"
SAMPLE_RATIO, SMALLEST_SAMPLE = 10, 30
SAMPLE_WORTHWHILE = 10**6  # round cost below which a smaller sample saves less than it takes to set up
SAMPLE_ITERATIONS = 60
MAX_GROUPS, MIN_GROUPS, SMOOTH_GROUPS = 1024, 64, 8
CHEAP_QP = 32  # rows plus variables
BALANCE = 3


def solve_lshaped(model: Model, progress: Progress, stabilisation: str = DEFAULT_STABILISATION) -> None:
    """Run the method until it raises `Stop`. `stabilisation` names a `Stabilisation` as "module:name"."""
    if progress.saved:
        progress.end_iteration(False)  # a run that had ended needs no workers
    with closing(open_pool_for(model, progress, chunk_count(model))) as pool:
        start = starting_point(model, pool, progress, mean_start(model, progress))
        pool.expect(4 * pool.busy)  # ten times the scenarios, in fewer rounds
        run_lshaped(model, start, progress.options.cuts, pool, progress, stabilisation=stabilisation)


def open_pool_for(model: Model, progress: Progress, max_workers: int) -> ElasticPool:
    return pool_for_run(progress, max_workers, lambda: compile_kernels(model.second))


def run_lshaped(
    model: Model,
    start: Start,
    cuts: str | int,
    pool: ElasticPool,
    progress: Progress,
    feasible: FeasibleSet | None = None,
    stabilisation: str = DEFAULT_STABILISATION,
) -> None:
    """Give the scenarios to the pool, and iterate from `start` until `Stop` is raised."""
    # More groups mean fewer rounds and a dearer master. This many cuts cost it about as much as a round.
    # It takes several cuts per variable to pin x down, whatever they cost.
    n = model.first.n
    affordable = max(BALANCE * round_cost(model) / (n**2 + 4000), 8 * max(MIN_GROUPS, n))
    named = {"auto": _group_count(model, affordable), "single": 1, "multi": len(model.scenarios)}
    partition = Partition.of(model, named[cuts] if isinstance(cuts, str) else cuts)
    oracle = RecourseOracle(model, partition, pool, progress)
    feasible = feasible or FeasibleSet(model.first, model.scenarios, progress)
    if cuts != "auto":
        affordable = math.inf
    drive(
        LShaped(model, start, oracle, feasible, resolve_name(stabilisation), progress, affordable), progress
    )


def _group_count(model: Model, affordable: float) -> int:
    first, second = model.first, model.second
    if first.integer.any() or not dense_master.fits(first):
        return MIN_GROUPS
    if model.smooth and second.n + second.m <= CHEAP_QP and (first.hessian.diagonal() > 0).all():
        return SMOOTH_GROUPS  # Newton steps need no groups, and the first stage's curvature gives the bound
    return min(1 << int(math.log2(affordable / 2)), MAX_GROUPS)


def starting_point(model: Model, pool: ElasticPool, progress: Progress, start: Start) -> Start:
    """`start`, refined on samples that grow tenfold if the model is large."""
    size = len(model.scenarios) // SAMPLE_RATIO
    if size < SMALLEST_SAMPLE or round_cost(model) < SAMPLE_WORTHWHILE or progress.saved:
        return start
    sample = replace(model, first=model.first.relaxed()).sampled(size, progress.options.seed + 1)
    start = starting_point(sample, pool, progress, start)
    pool.expect(8 * pool.busy)
    # A sample's decision is off by about 1/size in cost and 1/√size in x, so it is not solved much closer.
    rough = progress.for_subproblem(
        max(progress.tol, 0.01 / size), share=0.5, max_iterations=SAMPLE_ITERATIONS
    )
    with suppress(Stop, InputError):  # whatever is wrong with the sample, the whole problem will show
        rough.resume(sample.scenarios)
        run_lshaped(sample, start, "auto", pool, rough)
    solves, work = (sum(getattr(entry, name) for entry in rough.history) for name in ("solves", "work"))
    found = start if rough.incumbent.x is None else Start.near(rough.incumbent.x, rough.incumbent.value, size)
    return replace(found, solves=max(solves, start.solves), work=max(work, start.work))


def mean_start(model: Model, progress: Progress) -> Start:
    """The solution for the mean scenario, in which CVaR and its threshold both equal the recourse cost."""
    found = solve_continuous(extensive_form(replace(model.at_mean(), risk=None)).relaxed(), progress.deadline)
    if found.outcome != "optimal":
        return Start()
    x = found.x[: model.first.n]
    if model.risk:
        x[-1] = (found.value - model.first.objective(x)) / model.threshold_unit
    return Start(x, found.value)
