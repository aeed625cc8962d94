"""Solves a stochastic LCP: picks the scenarios and the method, and reports in the user's units."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from scenarist.master.checkpoints.checkpointer import Keeper
from scenarist.master.lcp.newton import Newton
from scenarist.master.lcp.outcomes import LcpOutcomes
from scenarist.master.lcp.rounds import MOST_GROUPS, LcpRounds
from scenarist.master.lcp.splitting import Splitting
from scenarist.master.run.options import RESIDUAL_TOL, Options
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Callback, Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import ENDINGS, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.problems.lcp.scaling import scale_lcp
from scenarist.workers.lcp.blocks import Blocks, State
from scenarist.workers.lcp.shard import chunks_of
from scenarist.workers.pool.elastic import ElasticPool

KEPT_NUMBERS = 2**24
Statistics = Callable[[Floats, Floats], Floats]


def solve_lcp(
    model: LcpModel,
    names: tuple[tuple[str, ...], tuple[str, ...]],
    options: Options,
    callback: Callback | None,
    keeper: Keeper,
    statistics: Statistics | None = None,
) -> tuple[Result, Floats | None]:
    """`names` are those of f and of z. If solved, also returns the expectation of statistics(ξ, z)."""
    options.check_for_complementarity()
    started, options = time.monotonic(), replace(options, tol=options.tol or RESIDUAL_TOL)
    method = "splitting" if options.method == "splitting" or options.subset != "all" else "newton"
    law = model.scenarios if options.samples else None
    model = replace(model, scenarios=chosen_scenarios(model.scenarios, options))
    model, units = scale_lcp(model, may_fit=not keeper.in_given_units)
    progress, rounds, kept, means = Progress(options, 1.0, started, callback, keeper), None, None, None
    progress.resume("complementarity", model, units, law)
    try:
        with closing(_open_pool(model, progress)) as pool, keeper.with_workers():
            rounds = LcpRounds(model, units, pool, progress, names[1])
            stop = _run(method, rounds, options)
            if stop.status == "solved" and statistics:
                means = np.sum([own for reply in pool.call("means", statistics) for own in reply], axis=0)
            if stop.status == "solved" and len(model.scenarios) * len(model.free) <= KEPT_NUMBERS:
                kept = np.concatenate([own for reply in pool.call("solutions") for own in reply])
    except ENDINGS as ending:
        stop = Stop.of(ending)
    best = rounds.best if rounds and stop.status != "infeasible" else None
    result = Result(
        **progress.account(stop, model.scenarios),
        certificate="equilibrium" if stop.status == "solved" else "none",
        method=method,
        x=best.f * units.f + 0.0 if best else None,
        x_names=names[0],
        residual=best.user_residual if best else math.inf,
        _outcomes=LcpOutcomes(model, units, best.f, names[1], kept) if best else None,
    )
    return result, means


def _open_pool(model: LcpModel, progress: Progress) -> ElasticPool:
    def compile_kernel() -> None:
        nothing = np.empty((len(model.data.positions), 0))
        Blocks(model.data, model.free).look(nothing, model.lower, State.cold(0, len(model.free)))

    return pool_for_run(progress, min(chunks_of(model), MOST_GROUPS), compile_kernel)


def _run(method: str, rounds: LcpRounds, options: Options) -> Stop:
    try:
        rounds.run(Newton(rounds) if method == "newton" else Splitting(rounds, options))
    except Stop as stop:
        return stop
