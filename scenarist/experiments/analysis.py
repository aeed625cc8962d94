"""Summarises the rows of a plan's runs, as medians over seeds and as performance ratios."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from scenarist.experiments.plan import Plan, PlannedRun
from scenarist.experiments.table import Cells, number_in
from scenarist.problems.core.arrays import Floats

_APPROXIMATE_MEASURES = ("seconds", "gap", "residual", "distance")  # shown to 3 digits, and the others to 8

ProblemAndSize = tuple[str, int | None]


class RecordedRun(NamedTuple):
    """A run of the plan, with its row in the table."""

    run: PlannedRun
    cells: Cells

    @property
    def solved(self) -> bool:
        """Whether the run's status is "solved"."""
        return self.cells["status"].lower() == "solved"

    def value(self, measure: str) -> float:
        """Return the number in a column, or NaN if there is none."""
        return number_in(self.cells.get(measure, ""))


def recorded_runs(plan: Plan, rows: dict[str, Cells]) -> list[RecordedRun]:
    """Return those of a plan's runs that have a row, in the plan's order."""
    return [RecordedRun(run, rows[run.id]) for run in plan.runs if run.id in rows]


def methods_of(records: list[RecordedRun]) -> list[str]:
    """Return the names of the methods, in order of first appearance."""
    return list(dict.fromkeys(record.run.method for record in records))


def group_runs(records: list[RecordedRun]) -> dict[ProblemAndSize, dict[str, list[RecordedRun]]]:
    """Return the runs by problem and size, and then by method. Those of one list differ only in seed."""
    groups: dict[ProblemAndSize, dict[str, list[RecordedRun]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        run = record.run
        groups[run.problem, run.size][run.method].append(record)
    return groups


def solved_values(records: list[RecordedRun], measure: str) -> list[float]:
    """Return a measure of each run that is solved and has it."""
    values = [record.value(measure) for record in records if record.solved]
    return [value for value in values if not math.isnan(value)]


def performance_ratios(records: list[RecordedRun], measure: str) -> dict[str, Floats]:
    """Return each method's effort over the least of any method, by instance (Dolan and Moré, 2002).

    An instance is a problem, a size and a seed that every method has run. The ratio is infinite where the
    method did not solve it.
    """
    methods = methods_of(records)
    by_instance: dict[tuple[str, int | None, int], dict[str, float]] = defaultdict(dict)
    for record in records:
        run = record.run
        by_instance[run.problem, run.size, run.seed][run.method] = _effort(record, measure)
    complete = [by_method for by_method in by_instance.values() if len(by_method) == len(methods)]
    efforts = np.array([[by_method[method] for method in methods] for by_method in complete])
    efforts = efforts.reshape(-1, len(methods))  # in case there is no instance
    least = efforts.min(axis=1, keepdims=True)
    ratios = efforts / np.where(np.isfinite(least), least, 1.0)
    return dict(zip(methods, ratios.T, strict=True))


def _effort(record: RecordedRun, measure: str) -> float:
    """Return a run's measure, or infinity if it is unsolved or has none. Zero counts as one, to divide by."""
    value = record.value(measure)
    if not record.solved or math.isnan(value) or value < 0:
        return math.inf
    return value or 1.0


def summary_lines(plan: Plan, records: list[RecordedRun]) -> list[str]:
    """Return a Markdown table with a row per problem and size, and a column per method and measure."""
    columns = [(method, measure) for method in methods_of(records) for measure in plan.measures]
    header = ["problem", "size", *(f"{method}: {measure}" for method, measure in columns)]
    rows = []
    for (problem, size), by_method in group_runs(records).items():
        medians = [_median_text(by_method[method], measure) for method, measure in columns]
        rows.append([problem, str(size or ""), *medians])
    note = "Medians over the seeds that were solved; (k/n) if only k of n were."
    return [plan.title, "", *_markdown_table(header, rows), "", note]


def _median_text(records: list[RecordedRun], measure: str) -> str:
    """Return the median of a measure over the solved runs, or the first run's status if none is solved."""
    solved = sum(record.solved for record in records)
    if records and not solved:
        return records[0].cells["status"]
    values = solved_values(records, measure)
    digits = 3 if measure in _APPROXIMATE_MEASURES else 8
    text = f"{float(np.median(values)):.{digits}g}" if values else ""
    if solved < len(records):
        text += f" ({solved}/{len(records)})"
    return text


def _markdown_table(header: list[str], rows: list[list[str]]) -> list[str]:
    """Return the lines of a table whose columns are aligned to the right."""
    table = [[_markdown_cell(text) for text in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(map(str.rjust, row, widths)) + " |" for row in table]


def _markdown_cell(text: str) -> str:
    """Return text on one line, with any bar escaped so that it does not end the cell."""
    return " ".join(text.replace("|", "\\|").split())
