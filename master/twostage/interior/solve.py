"""Runs the interior-point method on a two-stage program, and hands over to the L-shaped method if it stalls.

That is also how a problem is shown to be infeasible or unbounded: the iterates stop converging, and the
L-shaped method's cuts then prove it and name the scenarios at fault.
"""

from contextlib import closing

import numpy as np
import psutil

from scenarist.master.run.driver import drive
from scenarist.master.run.pooled_chunks import PooledChunks
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Handover, Stop
from scenarist.master.twostage.interior.analysis import Analysis, refusal
from scenarist.master.twostage.interior.loop import InteriorPoint
from scenarist.master.twostage.interior.system import TwoStageSystem
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.interior.structure import Structure
from scenarist.workers.twostage.interior_shard import InteriorShard, compile_kernels

HANDOVER = "The interior-point method stalled, and the L-shaped method went on."


def solve_interior(model: TwoStageModel, progress: Progress, analysis: Analysis | None = None) -> None:
    """Run the method until it raises `Stop`. `analysis` is that of the model, if it has been made."""
    if reason := refusal(model):
        raise InputError(f"method: {reason}")
    if progress.saved:
        progress.stop_if_gap_closed()  # a run that had ended needs no workers
        progress.stop_if_at_limit()
        if not progress.saved.keys() >= InteriorPoint.STORED.keys():
            raise Handover("lshaped", HANDOVER, keeps_state=True)
    progress.stop_at_deadline()
    with timed("ordering"):
        analysis = analysis or Analysis.of(model)
        if progress.options.address is None and analysis.bytes > psutil.virtual_memory().total:
            raise InputError(
                f"method: interior would need {analysis.bytes / 1e9:,.0f} GB for these scenarios, which is "
                "more than this machine has; use lshaped, fewer samples or a cluster"
            )
        shard = shard_for(analysis)
    with closing(pool_for_run(progress, len(shard.edges) - 1, compile_kernels)) as pool:
        run_interior(analysis, shard, pool, progress)


def shard_for(analysis: Analysis) -> InteriorShard:
    """Return the shard that holds all the scenarios of an analysed model."""
    model = analysis.model
    count = len(model.scenarios)
    structure = Structure.of(model.second, analysis.kkt, analysis.elimination, count)
    return InteriorShard(
        structure=structure,
        certifier=Certifier(model.second),
        scenarios=model.scenarios,
        edges=structure.chunk_edges(count),
        total=count,
    )


def run_interior(analysis: Analysis, shard: InteriorShard, pool: ElasticPool, progress: Progress) -> None:
    """Give the shard to the pool, and iterate until `Stop` is raised."""
    model = analysis.model
    pool.expect_work(analysis.seconds)
    system = TwoStageSystem(model.first, shard.structure, PooledChunks(pool, shard), progress.deadline)
    algorithm = InteriorPoint(model, system, analysis.correctors, progress)
    try:
        with progress.checkpointer.with_workers(), np.errstate(all="ignore"):
            drive(algorithm, progress)
    except Stop as stop:
        if stop.status != "stalled":
            raise
        raise Handover("lshaped", HANDOVER, x=algorithm.nearly_optimal_x) from None
