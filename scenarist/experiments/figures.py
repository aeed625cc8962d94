"""Draws an experiment's scaling plots and performance profiles."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, PercentFormatter

from scenarist.experiments.analysis import (
    RecordedRun,
    group_runs,
    methods_of,
    performance_ratios,
    solved_values,
)
from scenarist.experiments.plan import EFFORT_MEASURES, Plan
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

MARKERS = "osD^vPX"
LINE_STYLES = ("-", "--", "-.", ":")
PANELS_ACROSS = 3
MAX_PANELS = 36  # a scaling plot leaves out any further problems


class _ScalingPoint(NamedTuple):
    """The range of a measure over the seeds, at one size."""

    size: int
    least: float
    median: float
    greatest: float


_Curves = dict[str, dict[str, list[_ScalingPoint]]]  # by problem, and then by method


def write_figures(plan: Plan, records: list[RecordedRun], folder: Path) -> list[Path]:
    """Draw each measure of effort that the plan names, or else the time, and return the files' paths."""
    measures = [measure for measure in plan.measures if measure in EFFORT_MEASURES] or ["seconds"]
    paths = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for measure in measures:
            for name, figure in _figures_of(records, measure):
                figure.suptitle(plan.title, parse_math=False)
                path = folder / f"{name}-{measure}.png"
                try:
                    figure.savefig(path, dpi=150)
                except OSError as error:
                    raise InputError(f"{path}: cannot be written: {error.strerror}") from None
                paths.append(path)
    return paths


def _figures_of(records: list[RecordedRun], measure: str) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each kind for which there are data."""
    curves = _scaling_curves(records, measure)
    if curves:
        yield "scaling", _scaling_figure(curves, methods_of(records), measure)
    ratios = performance_ratios(records, measure)
    instances = max(map(len, ratios.values()), default=0)
    if instances:
        yield "profile", _profile_figure(ratios, instances, measure)


def _scaling_curves(records: list[RecordedRun], measure: str) -> _Curves:
    """Return a measure against size. Only positive values count, since the axes are logarithmic."""
    curves: _Curves = {}
    for (problem, size), by_method in group_runs(records).items():
        for method, seeds in by_method.items():
            values = [value for value in solved_values(seeds, measure) if value > 0]
            if size and values:
                least, median, greatest = np.quantile(values, [0, 0.5, 1])
                point = _ScalingPoint(size, least, median, greatest)
                curves.setdefault(problem, {}).setdefault(method, []).append(point)
    return dict(list(curves.items())[:MAX_PANELS])


def _scaling_figure(curves: _Curves, methods: list[str], measure: str) -> Figure:
    """Return a panel for each problem, with each method's median and a band for its range over the seeds."""
    columns = min(len(curves), PANELS_ACROSS)
    rows = math.ceil(len(curves) / PANELS_ACROSS)
    figure = Figure(figsize=(3 + 4.5 * columns, 0.5 + 3.8 * rows), layout="constrained")
    lines = {}
    for position, (problem, by_method) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        for method, points in by_method.items():
            index = methods.index(method)
            style = _line_style(index)
            sizes, least, median, greatest = np.array(sorted(points)).T
            lines[method] = axes.loglog(sizes, median, marker=MARKERS[index % len(MARKERS)], **style)[0]
            axes.fill_between(sizes, least, greatest, color=style["color"], alpha=0.15, linewidth=0)
        axes.set_title(problem, parse_math=False)
        axes.set(xlabel="size", ylabel=measure)
        axes.grid(alpha=0.3)
    _add_legend(figure, lines)
    return figure


def _profile_figure(ratios_by_method: dict[str, Floats], instances: int, measure: str) -> Figure:
    """Return the performance profile: the share of instances whose ratio is within each factor."""
    figure = Figure(figsize=(7.5, 4.3), layout="constrained")
    axes = figure.add_subplot()
    finite = [ratio for ratios in ratios_by_method.values() for ratio in ratios if ratio < math.inf]
    last_factor = 1.1 * max([1.5, *finite])
    lines = {}
    for index, (method, ratios) in enumerate(ratios_by_method.items()):
        factors = np.unique(np.append(ratios[np.isfinite(ratios)], [1, last_factor]))
        shares = np.sort(ratios).searchsorted(factors, side="right") / instances
        lines[method] = axes.step(factors, shares, where="post", **_line_style(index))[0]
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if last_factor < 4:  # the powers of two would be too few ticks
        axes.set_xticks(np.arange(1, last_factor, 0.25))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(1, last_factor), ylim=(0, 1.03), ylabel=f"share of {instances} instances")
    axes.set_xlabel(f"solved within this factor of the least {measure}")
    axes.grid(alpha=0.3)
    _add_legend(figure, lines)
    return figure


def _line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of the method with this index."""
    colour = matplotlib.colormaps["tab10"](index % 10)
    return {"color": colour, "linestyle": LINE_STYLES[index % len(LINE_STYLES)]}


def _add_legend(figure: Figure, lines: dict[str, Line2D]) -> None:
    """Add a legend of the methods. Their names are set afterwards, so that none is read as markup."""
    legend = figure.legend(lines.values(), [""] * len(lines), loc="outside right center", frameon=False)
    for text, method in zip(legend.get_texts(), lines, strict=True):
        text.set(text=method, parse_math=False)
