"""What is particular to each class of result when it is shown, as plain data.

The rest of this package treats all results alike, and learns of their differences from `presentation_of`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import NamedTuple

from scenarist.master.bilevel.result import BilevelResult
from scenarist.master.games.result import GameResult
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.markets.result import MarketResult
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats

MAX_SHOWN_OPTIMA = 5
_SECOND_ORDER_TEXTS = {
    True: "necessary conditions hold",
    False: "fails: there is negative curvature",
    None: "not shown",
}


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


@singledispatch
def presentation_of(result: Result) -> Presentation:
    """Return what is particular to this result's class when it is shown."""
    return Presentation()


@presentation_of.register
def _nonlinear(result: NonlinearResult) -> Presentation:
    """Add the constraint violation, the optimality conditions, and the optima of a multistart."""
    facts = {
        "violation": f"{result.violation:.1e}",
        "stationarity": result.stationarity,
        "second order": _SECOND_ORDER_TEXTS[result.second_order],
    }
    if (result.options.starts or 1) > 1 and result.local_optima:
        facts["local optima"] = _optima_text(result.local_optima)
    return Presentation(proves_infeasibility=False, solution_facts=facts)


@presentation_of.register
def _bilevel(result: BilevelResult) -> Presentation:
    """Add the follower's response and objective, and the local optima that were found."""
    facts = {}
    if result.follower_objective is not None:
        facts["follower"] = f"{result.follower_objective:.10g}; deviating gains {result.follower_gap:.2g}"
        optima = [(local.objective, local.starts) for local in result.local_solutions if local.starts]
        if optima:
            facts["local optima"] = _optima_text(optima)
        if math.isfinite(result.gap):
            facts["bounds"] = f"[{result.lower_bound:.10g}, {result.upper_bound:.10g}]"
    response = _response(result.y_names, result.y)
    return Presentation(proves_infeasibility=False, solution_facts=facts, variables=response)


@presentation_of.register
def _game(result: GameResult) -> Presentation:
    """Call the objective the potential, and add each player's cost or profit and its gain from deviating."""
    facts = {}
    for i, player in enumerate(result.players):
        if player.cost is None:
            continue
        minimises = player.cost == player.objective
        text = f"cost {player.cost:.10g}" if minimises else f"profit {-player.cost:.10g}"
        if player.gain is not None:
            text += f"; deviating gains {player.gain:.2g}"
        facts[f"player {i}"] = text
    return Presentation(objective_label="potential", closing_facts=facts)


@presentation_of.register
def _leaders(result: LeadersResult) -> Presentation:
    """Add the followers' response to what any game shows."""
    return replace(_game(result), variables=_response(result.y_names, result.y))


@presentation_of.register
def _market(result: MarketResult) -> Presentation:
    """Add figures of the expected prices, sales and profits, if the run ended with tables of them."""
    if not result.has_market_tables():
        return Presentation()
    charts: dict[str, BarChart | HeatMap] = {
        "prices": BarChart("Expected prices by node", Series("nodes", "node", "price"), "spot price"),
        "sales": HeatMap(
            "Expected sales by firm and node",
            table="positions",
            value_column="sales",
            rows=Series("firms", "firm", "generation"),
            columns=Series("nodes", "node", "sales"),
        ),
        "profits": BarChart("Expected profits by firm", Series("firms", "firm", "profit"), "profit"),
    }
    return Presentation(distribution_label="firms’ total profit", charts=charts)


def _response(names: tuple[str, ...], y: Floats | None) -> dict[str, dict[str, float]]:
    """Return the followers' variables as a group of named values, or no group if there are no values."""
    if y is None:
        return {}
    return {"response": dict(zip(names, y.tolist(), strict=True))}


def _optima_text(optima: Sequence[tuple[float, int]]) -> str:
    """Return the first few local optima, each with the number of starts that reached it."""
    texts = [f"{objective:.8g} ({starts}×)" for objective, starts in optima[:MAX_SHOWN_OPTIMA]]
    if len(optima) > MAX_SHOWN_OPTIMA:
        texts.append("…")
    return ", ".join(texts)
