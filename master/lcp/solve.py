"""Solves a stochastic LCP: picks the scenarios, scales the model, and reports in the user's units."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from scenarist.master.lcp.loop import MAX_GROUPS, LcpDecomposition
from scenarist.master.lcp.outcomes import LcpOutcomes
from scenarist.master.run.driver import drive
from scenarist.master.run.family import Run
from scenarist.master.run.options import RESIDUAL_TOL
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.lcp.model import LcpModel
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.lcp.scaling import scale_lcp
from scenarist.workers.lcp.batch_solver import BatchState, LcpBatchSolver
from scenarist.workers.lcp.shard import Statistics, chunk_count
from scenarist.workers.pool.elastic import ElasticPool

MAX_STORED_NUMBERS = 2**24  # in all the scenarios' z, up to which the result holds the run's own


def solve_stochastic_lcp(problem: StochasticLCP, run: Run) -> Result:
    """Solve a problem that the user posed as a stochastic LCP."""
    result, _ = solve_lcp(problem.numerical_model, (problem.x_names, problem.z_names), run)
    return result


def solve_lcp(
    model: LcpModel,
    names: tuple[tuple[str, ...], tuple[str, ...]],
    run: Run,
    statistics: Statistics | None = None,
) -> tuple[Result, Floats | None]:
    """Solve a model, and return the result and, if it is solved, the expectation of any statistics(ξ, z).

    `names` are those of f and of z.
    """
    f_names, z_names = names
    run = run.with_default_tol(RESIDUAL_TOL)
    population = model.scenarios if run.options.samples else None
    model = replace(model, scenarios=chosen_scenarios(model.scenarios, run.options))
    model, units = scale_lcp(model, may_fit=not run.checkpointer.in_user_units)
    progress = run.progress(1.0, "complementarity", model, units, population)

    algorithm = None
    stored_z = None
    expectations = None
    try:
        with closing(_open_pool(model, progress)) as pool, run.checkpointer.with_workers():
            method = run.method.build(model, run.options)
            algorithm = LcpDecomposition(model, units, z_names, method, pool, progress)
            stop = _drive_until_stopped(algorithm, progress)
            if stop.status == "solved":
                expectations = _fetch_expectations(pool, statistics) if statistics else None
                stored_z = _fetch_solutions(pool, model)
    except STOPPING_EXCEPTIONS as ending:
        stop = Stop.from_exception(ending)

    best = algorithm.best if algorithm and stop.status != "infeasible" else None
    result = Result(
        **progress.run_fields(stop, model.scenarios),
        certificate="equilibrium" if stop.status == "solved" else "none",
        method=run.method.name,
        x=without_negative_zero(best.f * units.f) if best else None,
        x_names=f_names,
        residual=best.user_residual if best else math.inf,
        outcomes=LcpOutcomes(model, units, best.f, z_names, stored_z) if best else None,
    )
    return result, expectations


def _open_pool(model: LcpModel, progress: Progress) -> ElasticPool:
    def compile_kernel() -> None:
        """Run the kernel on no scenarios."""
        no_values = np.empty((len(model.data.positions), 0))
        state = BatchState.cold(0, len(model.free))
        LcpBatchSolver(model.data, model.free).evaluate(no_values, model.lower, state)

    return pool_for_run(progress, min(chunk_count(model), MAX_GROUPS), compile_kernel)


def _drive_until_stopped(algorithm: LcpDecomposition, progress: Progress) -> Stop:
    """Run the algorithm, and return the `Stop` that ends it, so that the workers can still be asked for z."""
    try:
        drive(algorithm, progress)
    except Stop as stop:
        return stop
    raise AssertionError("the algorithm ends only by raising Stop")


def _fetch_expectations(pool: ElasticPool, statistics: Statistics) -> Floats:
    group_sums = [sums for reply in pool.call("weighted_sums", statistics) for sums in reply]
    return np.asarray(np.sum(group_sums, axis=0))


def _fetch_solutions(pool: ElasticPool, model: LcpModel) -> Floats | None:
    """Return every scenario's z from the workers, or None if those are too many numbers to hold."""
    if len(model.scenarios) * len(model.free) > MAX_STORED_NUMBERS:
        return None
    return np.concatenate([z for reply in pool.call("solutions") for z in reply])
