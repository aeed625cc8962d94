"""Runs the L-shaped method from a good start: the mean scenario's decision, refined on growing samples."""

import math
import time
from contextlib import closing, suppress
from dataclasses import replace

from scenarist.master.twostage import dense_master
from scenarist.master.twostage.lshaped import LShaped, Start
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.rounds import Rounds
from scenarist.problems.errors import InputError
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage.partition import Partition, chunk_count, round_cost
from scenarist.workers.twostage.subproblems import compile_kernels

SAMPLE_RATIO, SMALLEST_SAMPLE = 10, 30
SAMPLE_WORTHWHILE = 10**6  # round cost below which a smaller sample saves less than it takes to set up
SAMPLE_ITERATIONS = 60
MOST_GROUPS, FEWEST_GROUPS, SMOOTH_GROUPS = 1024, 64, 8
CHEAP_QP = 32  # rows plus variables
BALANCE = 3


def solve_lshaped(model: Model, progress: Progress) -> None:
    """Runs until it raises Stop."""
    options = progress.options
    progress.seconds_left()
    if options.address is None:
        compile_kernels(model.second)
    try:
        pool = ElasticPool(options.workers, options.address, chunk_count(model), progress.deadline)
    except TimeoutError:
        raise Stop("time_limit") from None
    with closing(pool):
        start = _start(model, pool, progress)
        pool.expect(4 * pool.busy)  # ten times the scenarios, in fewer rounds
        _method(model, options.cuts, pool, progress).run(start)


def _method(model: Model, cuts: str | int, pool: ElasticPool, progress: Progress) -> LShaped:
    # More groups mean fewer rounds and a dearer master. This many cuts cost it about as much as a round.
    # It takes several cuts per variable to pin x down, whatever they cost.
    n = model.first.n
    affordable = max(BALANCE * round_cost(model) / (n**2 + 4000), 8 * max(FEWEST_GROUPS, n))
    named = {"auto": _group_count(model, affordable), "single": 1, "multi": len(model.scenarios)}
    partition = Partition.of(model, named[cuts] if isinstance(cuts, str) else cuts)
    rounds = Rounds(model, partition, pool, progress)
    return LShaped(model, rounds, progress, affordable if cuts == "auto" else math.inf)


def _group_count(model: Model, affordable: float) -> int:
    first, second = model.first, model.second
    if first.integer.any() or not dense_master.fits(first):
        return FEWEST_GROUPS
    if second.quadratic and second.n + second.m <= CHEAP_QP and (first.hessian.diagonal() > 0).all():
        return SMOOTH_GROUPS  # Newton steps need no groups, and the first stage's curvature gives the bound
    return min(1 << int(math.log2(affordable / 2)), MOST_GROUPS)


def _start(model: Model, pool: ElasticPool, progress: Progress) -> Start:
    size, options = len(model.scenarios) // SAMPLE_RATIO, progress.options
    if size < SMALLEST_SAMPLE or round_cost(model) < SAMPLE_WORTHWHILE:
        return _mean_start(model, progress)
    relaxed = replace(model, first=model.first.relaxed())
    sample = relaxed.sampled(size, options.seed + 1)
    start = _start(sample, pool, progress)
    pool.expect(8 * pool.busy)
    # A sample's decision is off by about 1/size in cost and 1/√size in x, so it is not solved much closer.
    loose = replace(options, tol=max(options.tol, 0.01 / size), max_iterations=SAMPLE_ITERATIONS)
    rough = Progress(loose, progress.unit, progress.started)
    rough.deadline = 0.5 * (time.monotonic() + progress.deadline)
    with suppress(Stop, InputError):  # whatever is wrong with the sample, the whole problem will show
        _method(sample, "auto", pool, rough).run(start)
    solves, work = (sum(getattr(entry, name) for entry in rough.history) for name in ("solves", "work"))
    start = replace(start, solves=max(solves, start.solves), work=max(work, start.work))
    value, x = rough.best
    return (
        start
        if x is None
        else replace(start, x=x, value=value, radius=0.5 / math.sqrt(size), regret=1 / size)
    )


def _mean_start(model: Model, progress: Progress) -> Start:
    mean = extensive_form(model.at_mean())
    found = solve_continuous(mean.relaxed(), progress.deadline)
    return Start(found.x[: model.first.n], found.value) if found.outcome == "optimal" else Start()
