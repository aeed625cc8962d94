"""What is particular to each class of result when it is shown, as plain data.

Summaries and reports treat all results alike, and learn of their differences from `Result.presentation`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scenarist.problems.core.arrays import Floats

MAX_SHOWN_OPTIMA = 5


class Series(NamedTuple):
    """A number for each of some named items: two columns of one of a result's `tables`."""

    table: str
    name_column: str
    value_column: str


class BarChart(NamedTuple):
    """A figure with a bar for each item of a series."""

    title: str
    series: Series
    axis_label: str

    def required_columns(self) -> list[tuple[str, str, type]]:
        """Return the table, the name and the type of each column that the figure reads."""
        return _columns_of(self.series)


class HeatMap(NamedTuple):
    """A figure of a table that has a value for pairs of items, such as a firm and a node."""

    title: str
    table: str  # has the name columns of both series
    value_column: str
    rows: Series  # if there are too many items to show, those with the largest values are chosen
    columns: Series

    def required_columns(self) -> list[tuple[str, str, type]]:
        """Return the table, the name and the type of each column that the figure reads."""
        return [
            *_columns_of(self.rows),
            *_columns_of(self.columns),
            (self.table, self.rows.name_column, str),
            (self.table, self.columns.name_column, str),
            (self.table, self.value_column, float),
        ]


def _columns_of(series: Series) -> list[tuple[str, str, type]]:
    return [(series.table, series.name_column, str), (series.table, series.value_column, float)]


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """What a class of result adds to the summary and the figures that every result has."""

    objective_label: str = "objective"
    distribution_label: str | None = None  # of `objective_distribution`, if that is of another quantity
    proves_infeasibility: bool = True  # False for a local search, which can only fail to find a point
    solution_facts: dict[str, str] = field(default_factory=dict)  # texts by label, shown after the bounds
    closing_facts: dict[str, str] = field(default_factory=dict)  # the same, shown last
    variables: dict[str, dict[str, float]] = field(default_factory=dict)  # groups besides x, by title
    charts: dict[str, BarChart | HeatMap] = field(default_factory=dict)  # by their names in `Result.plot`


def response_group(names: tuple[str, ...], y: Floats | None) -> dict[str, dict[str, float]]:
    """Return the followers' variables as a group of named values, or no group if there are no values."""
    if y is None:
        return {}
    return {"response": dict(zip(names, y.tolist(), strict=True))}


def optima_text(optima: Sequence[tuple[float, int]]) -> str:
    """Return the first few local optima, each with the number of starts that reached it."""
    texts = [f"{objective:.8g} ({starts}×)" for objective, starts in optima[:MAX_SHOWN_OPTIMA]]
    if len(optima) > MAX_SHOWN_OPTIMA:
        texts.append("…")
    return ", ".join(texts)
