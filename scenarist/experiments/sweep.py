"""Makes the runs of a plan that its table does not hold yet."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

from scenarist import api
from scenarist.experiments.analysis import findings_of, summary_lines
from scenarist.experiments.plan import Plan, Run
from scenarist.experiments.runs import FAILED, Row, failed, perform
from scenarist.experiments.table import Table
from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.master.checkpoints.locks import locked_folder
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.text import write_files
from scenarist.reports.messages import printable
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.pool.opening import one_pool, open_pool

Posed = tuple[Run, object]  # with its problem, if that comes from a file


def sweep(plan: Plan, folder: Path, pool: Options, retry: bool) -> bool:
    """Returns whether every run is solved."""
    lock = locked_folder(folder)
    try:
        table = Table(folder / "runs.csv")
        due = [
            run
            for run in plan.runs
            if run.id not in table.rows or (retry and table.rows[run.id]["status"].lower() == FAILED)
        ]
        _say(f"{len(plan.runs) - len(due)} of {len(plan.runs)} runs are in {table.path} already.")
        try:
            with sigterm_interrupts():
                for done, (run, row) in enumerate(_rows(due, pool), len(plan.runs) - len(due) + 1):
                    table.append(row)
                    outcome = row["message"] if row["status"] == FAILED else f"{row['seconds']:.3g} s"
                    _say(printable(f"{done}/{len(plan.runs)}  {run}: {row['status']}, {outcome}"))
        except KeyboardInterrupt:
            _say("Interrupted. The same command goes on from here.")
            return False
        return _report(plan, table, folder)
    finally:
        os.close(lock)


def _rows(runs: list[Run], pool: Options) -> Iterator[tuple[Run, Row]]:
    """Runs share the pool, one to a worker. Those with workers of their own come after, one at a time."""
    problems, by_workers = {}, dict[int, list[Posed]]()
    for file in dict.fromkeys(run.file for run in runs if run.file):
        try:
            problems[file] = api.read(*file)
        except InputError as error:
            yield from ((run, failed(run, error)) for run in runs if run.file == file)
    for run in runs:
        if run.file is None or run.file in problems:
            own = run, run.file and problems[run.file]
            by_workers.setdefault(run.options.get("workers", 0), []).append(own)
    if posed := by_workers.pop(0, None):
        with closing(ElasticPool(pool.workers, pool.address, len(posed), math.inf)) as shared:
            for number, row in shared.each([partial(perform, *own) for own in posed], math.inf):
                run = posed[number][0]
                yield run, failed(run, row) if isinstance(row, Exception) else row
    for workers, posed in by_workers.items():
        with one_pool():
            open_pool(workers, pool.address, workers, math.inf)
            yield from ((own[0], perform(*own)) for own in posed)


def _report(plan: Plan, table: Table, folder: Path) -> bool:
    from scenarist.experiments.figures import draw

    findings = findings_of(plan, table.rows)
    lines = summary_lines(plan, findings)
    write_files({folder / "summary.md": lines})
    print("\n".join(map(printable, lines)), flush=True)
    _say(f"Wrote summary.md{''.join(f', {path.name}' for path in draw(plan, findings, folder))} in {folder}.")
    if unsolved := sum(not own.solved for own in findings):
        _say(f"{unsolved} of {len(findings)} runs are not solved; {table.path} says why.")
    return not unsolved


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
