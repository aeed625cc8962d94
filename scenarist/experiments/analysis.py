"""What the rows of a plan's runs say: medians over seeds, and performance profiles."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from scenarist.experiments.plan import Plan, Run
from scenarist.experiments.table import Cells, number_in
from scenarist.problems.core.arrays import Floats


class Finding(NamedTuple):
    run: Run
    cells: Cells

    @property
    def solved(self) -> bool:
        return self.cells["status"].lower() == "solved"

    def value(self, measure: str) -> float:
        return number_in(self.cells.get(measure, ""))


def findings_of(plan: Plan, rows: dict[str, Cells]) -> list[Finding]:
    return [Finding(run, rows[run.id]) for run in plan.runs if run.id in rows]


def methods_of(findings: list[Finding]) -> list[str]:
    return list(dict.fromkeys(own.run.method for own in findings))


def by_case(findings: list[Finding]) -> dict[tuple[str, int | None], dict[str, list[Finding]]]:
    """By problem and size, and then by method."""
    cases: dict[tuple[str, int | None], dict[str, list[Finding]]] = defaultdict(lambda: defaultdict(list))
    for own in findings:
        cases[own.run.problem, own.run.size][own.run.method].append(own)
    return cases


def solved_values(findings: list[Finding], measure: str) -> list[float]:
    return [own.value(measure) for own in findings if own.solved and not math.isnan(own.value(measure))]


def performance_ratios(findings: list[Finding], measure: str) -> dict[str, Floats]:
    """Each method's cost over the least of any, on every instance that all have run (Dolan and Moré, 2002).

    It is infinite where the method did not solve. A count of zero is taken as one.
    """
    methods, instances = methods_of(findings), defaultdict[object, dict[str, float]](dict)
    for own in findings:
        cost = own.value(measure) if own.solved and own.value(measure) >= 0 else math.inf
        instances[own.run.problem, own.run.size, own.run.seed][own.run.method] = cost or 1.0
    whole = [[own[method] for method in methods] for own in instances.values() if len(own) == len(methods)]
    costs = np.array(whole).reshape(-1, len(methods))
    least = costs.min(axis=1, keepdims=True)
    return dict(zip(methods, (costs / np.where(np.isfinite(least), least, 1.0)).T, strict=True))


def summary_lines(plan: Plan, findings: list[Finding]) -> list[str]:
    """A Markdown table, with a row for each problem and size."""
    methods, rows = methods_of(findings), []
    for (problem, size), runs in by_case(findings).items():
        cells = [_cell(runs[method], measure) for method in methods for measure in plan.measures]
        rows.append([problem, str(size or ""), *cells])
    header = ["problem", "size", *(f"{method}: {measure}" for method in methods for measure in plan.measures)]
    table = [[" ".join(cell.replace("|", "\\|").split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.rjust, row, widths)) + " |" for row in table]
    return [plan.title, "", *lines, "", "Medians over the seeds that were solved; (k/n) if only k of n were."]


def _cell(runs: list[Finding], measure: str) -> str:
    values, solved = solved_values(runs, measure), sum(own.solved for own in runs)
    if runs and not solved:
        return runs[0].cells["status"]
    middle = float(np.median(values)) if values else None
    digits = 3 if measure in ("seconds", "gap", "residual", "distance") else 8
    text = "" if middle is None else f"{middle:.{digits}g}"
    return text + f" ({solved}/{len(runs)})" * (solved < len(runs))
