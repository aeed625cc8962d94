"""Scaling plots and performance profiles."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from scenarist.experiments.analysis import Finding, by_case, methods_of, performance_ratios, solved_values
from scenarist.experiments.plan import COSTS, Plan
from scenarist.problems.core.errors import InputError

MARKERS, LINES = "osD^vPX", ("-", "--", "-.", ":")
PANELS_ACROSS, MAX_PANELS = 3, 36


def draw(plan: Plan, findings: list[Finding], folder: Path) -> list[Path]:
    written = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for measure in [own for own in plan.measures if own in COSTS] or COSTS[:1]:
            for name, figure in _figures(findings, measure):
                figure.suptitle(plan.title, parse_math=False)
                written.append(folder / f"{name}-{measure}.png")
                try:
                    figure.savefig(written[-1], dpi=150)
                except OSError as error:
                    raise InputError(f"{written[-1]}: cannot be written: {error.strerror}") from None
    return written


def _figures(findings: list[Finding], measure: str) -> Iterator[tuple[str, Figure]]:
    if curves := _curves(findings, measure):
        yield "scaling", _scaling(curves, methods_of(findings), measure)
    if any(map(len, (ratios := performance_ratios(findings, measure)).values())):
        yield "profile", _profile(ratios, measure)


def _curves(findings: list[Finding], measure: str) -> dict[str, dict[str, list[tuple[float, ...]]]]:
    """By problem and method: the size, with the least, the median and the greatest value over the seeds."""
    curves: dict[str, dict[str, list[tuple[float, ...]]]] = {}
    for (problem, size), runs in by_case(findings).items():
        for method, own in runs.items():
            if size and (values := [value for value in solved_values(own, measure) if value > 0]):
                point = size, *np.quantile(values, [0, 0.5, 1])
                curves.setdefault(problem, {}).setdefault(method, []).append(point)
    return dict(list(curves.items())[:MAX_PANELS])


def _scaling(
    curves: dict[str, dict[str, list[tuple[float, ...]]]], methods: list[str], measure: str
) -> Figure:
    across, down = min(len(curves), PANELS_ACROSS), math.ceil(len(curves) / PANELS_ACROSS)
    figure, handles = Figure(figsize=(3 + 4.5 * across, 0.5 + 3.8 * down), layout="constrained"), {}
    for place, (problem, own) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(down, across, place)
        for method, points in own.items():
            number, (sizes, least, median, greatest) = methods.index(method), np.array(sorted(points)).T
            (handles[method],) = axes.loglog(
                sizes, median, marker=MARKERS[number % len(MARKERS)], **_style(number)
            )
            axes.fill_between(sizes, least, greatest, color=_style(number)["color"], alpha=0.15, linewidth=0)
        axes.set_title(problem, parse_math=False)
        axes.set(xlabel="size", ylabel=measure)
        axes.grid(alpha=0.3)
    _legend(figure, handles)
    return figure


def _profile(ratios: dict[str, Any], measure: str) -> Figure:
    figure, handles = Figure(figsize=(7.5, 4.3), layout="constrained"), {}
    axes, finite = (
        figure.add_subplot(),
        [ratio for own in ratios.values() for ratio in own if ratio < math.inf],
    )
    end = 1.1 * max([1.5, *finite])
    for number, (method, own) in enumerate(ratios.items()):
        factors = np.unique(np.append(own[np.isfinite(own)], [1, end]))
        shares = np.sort(own).searchsorted(factors, side="right") / len(own)
        (handles[method],) = axes.step(factors, shares, where="post", **_style(number))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if end < 4:
        axes.set_xticks(np.arange(1, end, 0.25))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(1, end), ylim=(0, 1.03), ylabel=f"share of {len(own)} instances")
    axes.set_xlabel(f"solved within this factor of the least {measure}")
    axes.grid(alpha=0.3)
    _legend(figure, handles)
    return figure


def _style(number: int) -> dict[str, Any]:
    return {"color": matplotlib.colormaps["tab10"](number % 10), "linestyle": LINES[number % len(LINES)]}


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    legend = figure.legend(handles.values(), [""] * len(handles), loc="outside right center", frameon=False)
    for text, name in zip(legend.get_texts(), handles, strict=True):  # names are not markup
        text.set(text=name, parse_math=False)
