"""Which figures a result has, and all of them in one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib import get_backend
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarist.master.run.result import Result
from scenarist.problems.core.errors import InputError
from scenarist.reports import panels

PANEL_SIZE = (6.0, 3.6)


class Panel(NamedTuple):
    title: str
    applies: Callable[[Result], object]
    draw: Callable[[Result, Axes], None]


class ResultFigure(Figure):
    def _repr_mimebundle_(self, **_: object) -> None:
        """A notebook shows a cell's value and then each open figure, so one left open would show twice."""
        if "inline" in get_backend():
            from matplotlib import pyplot

            pyplot.close(self)


def _has_distribution(result: Result) -> bool:
    found = result.with_distribution().objective_distribution
    return found is not None and len(found.values) > 0


PANELS = {
    "decision": Panel("The decision", lambda result: result.x is not None and len(result.x), panels.decision),
    "progress": Panel("Progress by iteration", panels.has_progress, panels.progress),
    "distribution": Panel("Outcomes over the scenarios", _has_distribution, panels.distribution),
    "time": Panel("Where the time went", lambda result: result.timing, panels.time),
    "prices": Panel("Expected prices by node", Result.has_market_tables, panels.prices),
    "sales": Panel("Expected sales by firm and node", Result.has_market_tables, panels.sales),
    "profits": Panel("Expected profits by firm", Result.has_market_tables, panels.profits),
}


def applicable(result: Result) -> list[str]:
    return [name for name, panel in PANELS.items() if panel.applies(result)]


def draw(result: Result, name: str, axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    PANELS[name].draw(result, axes)


def one_figure(result: Result, names: Sequence[str]) -> Figure:
    """Made through pyplot, so that `show()` and notebooks display it."""
    from matplotlib import pyplot

    for name in names:
        if name not in list(PANELS) or not PANELS[name].applies(result):
            raise InputError(f"this result has no figure {name!r}; it has {', '.join(applicable(result))}")
    names = names or applicable(result)
    across, down = min(len(names), 2) or 1, math.ceil(len(names) / 2) or 1
    size = (across * PANEL_SIZE[0], down * PANEL_SIZE[1])
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ResultFigure)
    for place, name in enumerate(names, 1):
        draw(result, name, axes := figure.add_subplot(down, across, place))
        axes.set_title(PANELS[name].title, pad=24)
    return figure
