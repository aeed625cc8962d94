"""Plots a result's decision, timing, distribution and tables, each on the axes that it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.master.run.presentation import BarChart, HeatMap, Series
from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.reports.facts import DECIMALS
from scenarist.reports.messages import quote_if_unprintable

BLUE = "#2f6db0"
ORANGE = "#d9822b"
GREY = "#55606e"
MAX_ITEMS = 16  # the bars of a chart, or the rows or columns of a heat map
MIN_BAR_SLOTS = 4  # fewer bars are not widened to fill the panel
MAX_LABEL_LENGTH = 26  # a longer name loses its middle ...
LABEL_TAIL_LENGTH = 8  # ... and keeps this many of its last characters
HISTOGRAM_BINS = 40
MIN_HISTOGRAM_SPREAD = 1e-9  # relative; values that differ by less are drawn as lines
PROBABILITY_ROUNDING = 1e-6  # probabilities that fall short of one by less leave out no scenario
DARK_CELL = 0.6  # the share of a heat map's largest value above which a cell's text is white
_AS_PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's name is not markup


def plot_decision(result: Result, axes: Axes) -> None:
    """Plot a bar for each first-stage variable."""
    assert result.x is not None
    _plot_bars(axes, result.x_names, result.x, "value")


def plot_timing(result: Result, axes: Axes) -> None:
    """Plot the seconds of each activity, longest first."""
    activities = sorted(result.timing, key=lambda activity: -result.timing[activity])
    seconds = [result.timing[activity] for activity in activities]
    _plot_bars(axes, activities, seconds, "seconds", digits=3)


def plot_bar_chart(chart: BarChart, result: Result, axes: Axes) -> None:
    """Plot a bar for each row of one of the result's tables."""
    names, values = _read_series(result, chart.series)
    _plot_bars(axes, names, values, chart.axis_label)


def plot_heat_map(chart: HeatMap, result: Result, axes: Axes) -> None:
    """Plot a coloured cell for each pair of items in one of the result's tables."""
    row_names, row_label = _heat_map_axis(result, chart.rows)
    column_names, column_label = _heat_map_axis(result, chart.columns)
    values = {
        (entry[chart.rows.name_column], entry[chart.columns.name_column]): entry[chart.value_column]
        for entry in result.tables[chart.table]
    }
    grid = np.array([[values.get((row, column)) for column in column_names] for row in row_names], float)
    _plot_cells(axes, grid)
    x_centres = np.arange(len(column_names)) + 0.5
    y_centres = np.arange(len(row_names)) + 0.5
    axes.set_xticks(x_centres, map(_short_label, column_names), rotation=30, ha="right", **_AS_PLAIN_TEXT)
    axes.set_yticks(y_centres, map(_short_label, row_names), **_AS_PLAIN_TEXT)
    axes.set_xlabel(column_label)
    axes.set_ylabel(row_label)
    axes.invert_yaxis()


def _heat_map_axis(result: Result, series: Series) -> tuple[list[str], str]:
    """Return the names along one axis of a heat map, and the label of that axis."""
    names, values = _read_series(result, series)
    shown = [names[i] for i in _indices_of_largest(values)]
    return shown, _axis_label(series.name_column, len(shown), len(names))


def _plot_cells(axes: Axes, grid: Floats) -> None:
    """Colour each cell by its value, and write the value in it. A cell of NaN stays empty."""
    rows, columns = grid.shape
    largest = max(float(np.nan_to_num(grid).max()), 1e-300)  # the colour scale needs a positive length
    font_size = min(10, 80 / max(columns, rows / 2))
    axes.pcolormesh(grid, cmap="Blues", vmin=0, vmax=largest, edgecolors="white")
    for i, j in np.argwhere(np.isfinite(grid)).tolist():
        colour = "white" if grid[i, j] > DARK_CELL * largest else "black"
        text = _number_text(grid[i, j], digits=3)
        axes.text(j + 0.5, i + 0.5, text, ha="center", va="center", c=colour, size=font_size)


def plot_distribution(result: Result, axes: Axes) -> None:
    """Plot the distribution of the objective over the scenarios, with its mean and its middle 90%."""
    distribution = result.objective_distribution
    assert distribution
    values = np.array(distribution.values)
    probabilities = np.array(distribution.probabilities)
    if len(values) <= HISTOGRAM_BINS // 2 or np.ptp(values) <= MIN_HISTOGRAM_SPREAD * np.abs(values).max():
        axes.vlines(values, 0, probabilities, color=BLUE, linewidth=5)
    else:
        axes.hist(values, HISTOGRAM_BINS, weights=probabilities, color=BLUE)

    low, high = quantiles_of(values, probabilities, [0.05, 0.95])
    band_label = f"5% to 95%: {_number_text(low)} to {_number_text(high)}"
    axes.axvspan(low, high, color=GREY, alpha=0.12, linewidth=0, zorder=0, label=band_label)
    mean = np.average(values, weights=probabilities)
    axes.axvline(mean, color=ORANGE, label=f"mean {_number_text(mean)}")

    presentation = result.presentation()
    label = presentation.distribution_label or presentation.objective_label
    if distribution.sampled:
        label += f", over a sample of {distribution.scenarios:,}"
    else:
        label += f", over {distribution.scenarios:,} scenarios"
    if probabilities.sum() < 1 - PROBABILITY_ROUNDING:
        label += f"; {1 - probabilities.sum():.2%} have no recourse"
    axes.set(xlabel=label, ylabel="probability", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(axes)


def add_legend(axes: Axes) -> None:
    """Put a legend in one line above the axes."""
    axes.legend(
        frameon=False, fontsize=9, ncols=4, columnspacing=1, loc="lower left", bbox_to_anchor=(-0.02, 0.99)
    )


def _read_series(result: Result, series: Series) -> tuple[list[str], Floats]:
    """Return the names and the values of a series. An unknown value is NaN."""
    rows = result.tables[series.table]
    names = [str(row[series.name_column]) for row in rows]
    values = np.array([row[series.value_column] for row in rows], float)
    return names, values


def _plot_bars(axes: Axes, names: Sequence[str], values: ArrayLike, quantity: str, digits: int = 6) -> None:
    """Plot a horizontal bar for each of the largest values, with the first at the top."""
    lengths = np.nan_to_num(np.array(values, float), posinf=0, neginf=0)
    shown = _indices_of_largest(lengths)
    positions = range(len(shown))
    bars = axes.barh(positions, lengths[shown], height=0.7, color=BLUE)
    axes.bar_label(
        bars, [_number_text(length, digits) for length in lengths[shown].tolist()], padding=3, size=9
    )
    axes.set_yticks(positions, [_short_label(names[i]) for i in shown], **_AS_PLAIN_TEXT)
    slots = max(len(shown), MIN_BAR_SLOTS)
    axes.set(xlabel=_axis_label(quantity, len(shown), len(lengths)), ylim=(slots - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.margins(x=0.2)


def _indices_of_largest(values: Floats) -> list[int]:
    """Return, in increasing order, the indices of the `MAX_ITEMS` values of largest magnitude."""
    return sorted(np.argsort(-np.abs(values), kind="stable")[:MAX_ITEMS].tolist())


def _axis_label(quantity: str, shown: int, total: int) -> str:
    """Return the label of an axis, which says so if some items are left out."""
    return f"{quantity} (the {shown} largest of {total:,})" if shown < total else quantity


def _number_text(value: float, digits: int = 6) -> str:
    """Return a number to this many significant digits, but with no exponent unless it is huge or tiny."""
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{without_negative_zero(round(value, DECIMALS)):,.{digits}g}"


def _short_label(name: str) -> str:
    """Return a name as a tick label, with an ellipsis for its middle if it is long."""
    text = quote_if_unprintable(name)
    if len(text) <= MAX_LABEL_LENGTH:
        return text
    head_length = MAX_LABEL_LENGTH - LABEL_TAIL_LENGTH - 1
    return f"{text[:head_length]}…{text[-LABEL_TAIL_LENGTH:]}"
