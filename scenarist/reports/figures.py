"""Chooses the panels that apply to a result, and lays them out in one figure."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib import get_backend
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarist.master.run.presentation import BarChart, HeatMap
from scenarist.master.run.result import Result
from scenarist.problems.core.errors import InputError
from scenarist.reports import panels, progress_panel

PANEL_SIZE = (6.0, 3.6)  # inches
PANELS_ACROSS = 2
TITLE_PADDING = 24  # points, which leave room for a legend above the axes


class Panel(NamedTuple):
    """One plot of a result."""

    title: str
    applies_to: Callable[[Result], bool]
    plot: Callable[[Result, Axes], None]

    def draw(self, result: Result, axes: Axes) -> None:
        """Plot the result on these axes, with no frame at the top or on the right."""
        axes.spines[["top", "right"]].set_visible(False)
        self.plot(result, axes)


class ResultFigure(Figure):
    """A figure that a notebook shows only once."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """Close the figure as it is displayed: a notebook shows a cell's value and then each open figure."""
        if "inline" in get_backend():
            from matplotlib import pyplot

            pyplot.close(self)


def _has_decision(result: Result) -> bool:
    return result.x is not None and len(result.x) > 0


def _has_distribution(result: Result) -> bool:
    """Return whether the objective has a distribution. The first call may solve scenarios to find it."""
    distribution = result.with_distribution().objective_distribution
    return distribution is not None and len(distribution.values) > 0


COMMON_PANELS = {
    "decision": Panel("The decision", _has_decision, panels.plot_decision),
    "progress": Panel("Progress by iteration", progress_panel.has_progress, progress_panel.plot_progress),
    "distribution": Panel("Outcomes over the scenarios", _has_distribution, panels.plot_distribution),
    "time": Panel("Where the time went", lambda result: bool(result.timing), panels.plot_timing),
}
_CHART_PLOTTERS: dict[type, Callable[[Any, Result, Axes], None]] = {
    BarChart: panels.plot_bar_chart,
    HeatMap: panels.plot_heat_map,
}


def _candidate_panels(result: Result) -> dict[str, Panel]:
    """Return the common panels, and those of the result's class, by name."""
    candidates = dict(COMMON_PANELS)
    for name, chart in result.presentation().charts.items():
        candidates[name] = Panel(chart.title, lambda _: True, partial(_CHART_PLOTTERS[type(chart)], chart))
    return candidates


def applicable_panels(result: Result) -> dict[str, Panel]:
    """Return the panels for which the result has something to show, by name."""
    return {name: panel for name, panel in _candidate_panels(result).items() if panel.applies_to(result)}


def _named_panel(result: Result, name: object) -> Panel:
    """Return the panel of this name, or raise an error that lists those that the result has."""
    panel = _candidate_panels(result).get(name) if isinstance(name, str) else None
    if panel is None or not panel.applies_to(result):
        raise InputError(f"this result has no figure {name!r}; it has {', '.join(applicable_panels(result))}")
    return panel


def result_figure(result: Result, names: Sequence[str]) -> Figure:
    """Return a figure with the named panels, or with all that apply if none is named.

    It is made through pyplot, so that `show()` and notebooks display it.
    """
    from matplotlib import pyplot

    chosen = [_named_panel(result, name) for name in names] or list(applicable_panels(result).values())
    columns = min(len(chosen), PANELS_ACROSS) or 1
    rows = math.ceil(len(chosen) / PANELS_ACROSS) or 1
    width, height = PANEL_SIZE
    size = (columns * width, rows * height)
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ResultFigure)
    for position, panel in enumerate(chosen, 1):
        axes = figure.add_subplot(rows, columns, position)
        panel.draw(result, axes)
        axes.set_title(panel.title, pad=TITLE_PADDING)
    return figure
