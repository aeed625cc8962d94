"""Solves a stochastic LCP: picks the scenarios and the method, and reports in the user's units."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from scenarist.master.lcp.outcomes import LcpOutcomes
from scenarist.master.lcp.rounds import MAX_GROUPS, LcpRounds
from scenarist.master.run.family import Run
from scenarist.master.run.options import RESIDUAL_TOL
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.lcp.scaling import scale_lcp
from scenarist.workers.lcp.blocks import Blocks, State
from scenarist.workers.lcp.shard import chunks_of
from scenarist.workers.pool.elastic import ElasticPool

KEPT_NUMBERS = 2**24
Statistics = Callable[[Floats, Floats], Floats]


def solve_stochastic_lcp(problem: StochasticLCP, run: Run) -> Result:
    """Solve a problem that the user posed as a stochastic LCP."""
    return solve_lcp(problem.numerical_model, (problem.x_names, problem.z_names), run)[0]


def solve_lcp(
    model: LcpModel,
    names: tuple[tuple[str, ...], tuple[str, ...]],
    run: Run,
    statistics: Statistics | None = None,
) -> tuple[Result, Floats | None]:
    """`names` are those of f and of z. If solved, also returns the expectation of statistics(ξ, z)."""
    run = run.with_default_tol(RESIDUAL_TOL)
    options, checkpointer = run.options, run.checkpointer
    law = model.scenarios if options.samples else None
    model = replace(model, scenarios=chosen_scenarios(model.scenarios, options))
    model, units = scale_lcp(model, may_fit=not checkpointer.in_user_units)
    progress = run.progress(1.0, "complementarity", model, units, law)
    rounds = kept = means = None
    try:
        with closing(_open_pool(model, progress)) as pool, checkpointer.with_workers():
            rounds = LcpRounds(model, units, pool, progress, names[1])
            stop = _run(run, rounds)
            if stop.status == "solved" and statistics:
                means = np.sum([own for reply in pool.call("means", statistics) for own in reply], axis=0)
            if stop.status == "solved" and len(model.scenarios) * len(model.free) <= KEPT_NUMBERS:
                kept = np.concatenate([own for reply in pool.call("solutions") for own in reply])
    except STOPPING_EXCEPTIONS as ending:
        stop = Stop.from_exception(ending)
    best = rounds.best if rounds and stop.status != "infeasible" else None
    result = Result(
        **progress.run_fields(stop, model.scenarios),
        certificate="equilibrium" if stop.status == "solved" else "none",
        method=run.method.name,
        x=best.f * units.f + 0.0 if best else None,
        x_names=names[0],
        residual=best.user_residual if best else math.inf,
        outcomes=LcpOutcomes(model, units, best.f, names[1], kept) if best else None,
    )
    return result, means


def _open_pool(model: LcpModel, progress: Progress) -> ElasticPool:
    def compile_kernel() -> None:
        nothing = np.empty((len(model.data.positions), 0))
        Blocks(model.data, model.free).look(nothing, model.lower, State.cold(0, len(model.free)))

    return pool_for_run(progress, min(chunks_of(model), MAX_GROUPS), compile_kernel)


def _run(run: Run, rounds: LcpRounds) -> Stop:
    try:
        rounds.run(run.method.build(rounds, run.options))
    except Stop as stop:
        return stop
