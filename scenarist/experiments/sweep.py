"""Carries out an experiment: makes the runs that its table does not hold yet, and summarises them all."""

import math
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from scenarist import api
from scenarist.experiments.analysis import recorded_runs, summary_lines
from scenarist.experiments.plan import Plan, PlannedRun, ProblemFile
from scenarist.experiments.runs import ERROR_STATUS, Row, error_row, perform
from scenarist.experiments.table import RunTable
from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.master.checkpoints.locks import locked_folder
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.text import write_files
from scenarist.reports.messages import quote_if_unprintable
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.pool.opening import open_pool, shared_pool

NO_DEADLINE = math.inf


class _ReadyRun(NamedTuple):
    """A run whose file, if it has one, has been read."""

    run: PlannedRun
    problem: api.Problem | None  # None if a generator makes it


def run_experiment(plan: Plan, folder: Path, pool_options: Options, retry: bool) -> bool:
    """Make a plan's missing runs, write its results to a folder, and return whether every run is solved.

    `pool_options` gives the `workers` and the `address`. With `retry`, runs that raised an error are made
    again.
    """
    lock = locked_folder(folder)
    try:
        table = RunTable(folder / "runs.csv")
        try:
            _fill_table(plan, table, pool_options, retry)
        except KeyboardInterrupt:
            _tell("Interrupted. The same command goes on from here.")
            return False
        return _summarise(plan, table, folder)
    finally:
        os.close(lock)


def _fill_table(plan: Plan, table: RunTable, pool_options: Options, retry: bool) -> None:
    """Make the runs that are due, and append each one's row as soon as it ends."""

    def is_due(run: PlannedRun) -> bool:
        if run.id not in table.rows:
            return True
        return retry and table.rows[run.id]["status"].lower() == ERROR_STATUS

    due = [run for run in plan.runs if is_due(run)]
    total = len(plan.runs)
    done = total - len(due)
    _tell(f"{done} of {total} runs are in {table.path} already.")
    with sigterm_interrupts():
        for run, row in _make_runs(due, pool_options):
            table.append(row)
            done += 1
            detail = row["message"] if row["status"] == ERROR_STATUS else f"{row['seconds']:.3g} s"
            _tell(quote_if_unprintable(f"{done}/{total}  {run}: {row['status']}, {detail}"))


def _make_runs(runs: list[PlannedRun], pool_options: Options) -> Iterator[tuple[PlannedRun, Row]]:
    """Yield each run with its row, as it ends. Runs that have a `workers` option come last."""
    problems: dict[ProblemFile, api.Problem] = {}
    for file in dict.fromkeys(run.file for run in runs if run.file):
        try:
            problems[file] = api.read(file.path, file.maximize)
        except InputError as error:
            yield from ((run, error_row(run, error)) for run in runs if run.file == file)

    by_workers: dict[int, list[_ReadyRun]] = defaultdict(list)
    for run in runs:
        if run.file is None or run.file in problems:
            problem = problems[run.file] if run.file else None
            by_workers[run.options.get("workers", 0)].append(_ReadyRun(run, problem))

    if 0 in by_workers:
        yield from _run_side_by_side(by_workers.pop(0), pool_options)
    for workers, ready in by_workers.items():
        yield from _run_in_turn(ready, workers, pool_options.address)


def _run_side_by_side(ready: list[_ReadyRun], pool_options: Options) -> Iterator[tuple[PlannedRun, Row]]:
    """Make runs that need one process each, with one on every worker of the pool."""
    tasks = [partial(perform, run, problem) for run, problem in ready]
    with closing(ElasticPool(pool_options.workers, pool_options.address, len(tasks), NO_DEADLINE)) as pool:
        for index, outcome in pool.run_tasks(tasks, NO_DEADLINE):
            run = ready[index].run
            row = error_row(run, outcome) if isinstance(outcome, Exception) else outcome
            yield run, row


def _run_in_turn(
    ready: list[_ReadyRun], workers: int, address: str | None
) -> Iterator[tuple[PlannedRun, Row]]:
    """Make runs one at a time, each split among this many workers."""
    with shared_pool():
        open_pool(workers, address, workers, NO_DEADLINE)  # now, so that no run is timed with Ray's start
        for run, problem in ready:
            yield run, perform(run, problem)


def _summarise(plan: Plan, table: RunTable, folder: Path) -> bool:
    """Print and write the summary, draw the figures, and return whether every run is solved."""
    from scenarist.experiments.figures import write_figures

    records = recorded_runs(plan, table.rows)
    lines = summary_lines(plan, records)
    write_files({folder / "summary.md": lines})
    print("\n".join(map(quote_if_unprintable, lines)), flush=True)
    names = ["summary.md", *(path.name for path in write_figures(plan, records, folder))]
    _tell(f"Wrote {', '.join(names)} in {folder}.")
    unsolved = sum(not record.solved for record in records)
    if unsolved:
        _tell(f"{unsolved} of {len(records)} runs are not solved; {table.path} says why.")
    return unsolved == 0


def _tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
