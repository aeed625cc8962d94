"""Each figure of a result, drawn on given axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from scenarist.master.games.result import GameResult
from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats
from scenarist.reports.messages import printable

BLUE, ORANGE, GREY = "#2f6db0", "#d9822b", "#55606e"
MAX_BARS, LONGEST_LABEL, BINS, MAX_MARKERS = 16, 26, 40, 60
MIN_RESIDUAL = 1e-16
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def decision(result: Result, axes: Axes) -> None:
    assert result.x is not None
    _bars(axes, result.x_names, result.x, "value")


def time(result: Result, axes: Axes) -> None:
    activities = sorted(result.timing, key=lambda name: -result.timing[name])
    _bars(axes, activities, [result.timing[name] for name in activities], "seconds", 3)


def prices(result: Result, axes: Axes) -> None:
    rows = result.tables["nodes"]
    _bars(axes, [row["node"] for row in rows], [row["price"] for row in rows], "spot price")


def profits(result: Result, axes: Axes) -> None:
    rows = result.tables["firms"]
    _bars(axes, [row["firm"] for row in rows], [row["profit"] for row in rows], "profit")


def sales(result: Result, axes: Axes) -> None:
    tables = result.tables
    firms = [tables["firms"][i]["firm"] for i in _largest([row["generation"] for row in tables["firms"]])]
    nodes = [tables["nodes"][j]["node"] for j in _largest([row["sales"] for row in tables["nodes"]])]
    sold = {(row["firm"], row["node"]): row["sales"] for row in tables["positions"]}
    grid = np.array([[sold.get((firm, node)) for node in nodes] for firm in firms], float)
    most = max(float(np.nan_to_num(grid).max()), 1e-300)
    axes.pcolormesh(grid, cmap="Blues", vmin=0, vmax=most, edgecolors="white")
    for i, j in np.argwhere(np.isfinite(grid)).tolist():
        colour, size = (
            "white" if grid[i, j] > 0.6 * most else "black",
            min(10, 80 / max(len(nodes), len(firms) / 2)),
        )
        axes.text(
            j + 0.5,
            i + 0.5,
            _number(grid[i, j], 3),
            ha="center",
            va="center",
            c=colour,
            size=size,
        )
    axes.set_xticks(np.arange(len(nodes)) + 0.5, map(_label, nodes), rotation=30, ha="right", **AS_TEXT)
    axes.set_yticks(np.arange(len(firms)) + 0.5, map(_label, firms), **AS_TEXT)
    axes.set_xlabel("node" + _of_all(len(nodes), len(tables["nodes"])))
    axes.set_ylabel("firm" + _of_all(len(firms), len(tables["firms"])))
    axes.invert_yaxis()


def distribution(result: Result, axes: Axes) -> None:
    found = result.objective_distribution
    assert found
    values, weights = np.array(found.values), np.array(found.probabilities)
    if len(values) <= BINS // 2 or np.ptp(values) <= 1e-9 * np.abs(values).max():
        axes.vlines(values, 0, weights, color=BLUE, linewidth=5)
    else:
        axes.hist(values, BINS, weights=weights, color=BLUE)
    mean, (low, high) = np.average(values, weights=weights), quantiles_of(values, weights, [0.05, 0.95])
    axes.axvspan(
        low,
        high,
        color=GREY,
        alpha=0.12,
        linewidth=0,
        zorder=0,
        label=f"5% to 95%: {_number(low)} to {_number(high)}",
    )
    axes.axvline(mean, color=ORANGE, label=f"mean {_number(mean)}")
    quantity = "potential" if isinstance(result, GameResult) else "objective"
    over = f"a sample of {found.scenarios:,}" if found.sampled else f"{found.scenarios:,} scenarios"
    missing = f"; {1 - weights.sum():.2%} have no recourse" * bool(weights.sum() < 1 - 1e-6)
    axes.set_xlabel(
        f"{'firms’ total profit' if 'nodes' in result.tables else quantity}, over {over}{missing}"
    )
    axes.set(ylabel="probability", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(axes)


def has_progress(result: Result) -> bool:
    return any(
        np.isfinite(_series(result, name)).any() for name in ("lower_bound", "upper_bound", "residual")
    )


def progress(result: Result, axes: Axes) -> None:
    steps = np.arange(1, len(result.history) + 1)
    style: dict[str, Any] = {"marker": "o" if len(steps) <= MAX_MARKERS else "", "markersize": 4}
    objectives, starts = _series(result, "objective"), [own.phase == "start" for own in result.history]
    if any(starts) and np.isfinite(objectives[starts]).any():
        axes.plot(steps[starts], objectives[starts], "o", color=BLUE, label="where each start ended")
        if result.objective is not None:
            axes.axhline(result.objective, color=ORANGE, zorder=0, label="the result")
        axes.set_ylabel("objective")
    elif np.isfinite(residuals := _series(result, "residual")).any():
        axes.semilogy(steps, np.maximum(residuals, MIN_RESIDUAL), color=BLUE, label="residual", **style)
        if ((barriers := _series(result, "barrier")) > 0).any():
            axes.plot(steps, np.where(barriers > 0, barriers, np.nan), color=ORANGE, label="barrier μ")
        if result.options.tol:
            axes.axhline(result.options.tol, color=GREY, linestyle=":", label="tolerance")
    else:
        _bounds(result, axes, steps, style)
    axes.set(xlabel="iteration", xlim=(0.5, len(steps) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend(axes)


def _bounds(result: Result, axes: Axes, steps: Any, style: dict[str, Any]) -> None:
    lower, upper = _series(result, "lower_bound"), _series(result, "upper_bound")
    wider: dict[str, Any] = {"linewidth": 3, "markersize": 8}  # seen even under the lower bound
    axes.plot(steps, upper, color=ORANGE, label="upper bound", **style | wider)
    axes.plot(steps, lower, color=BLUE, label="lower bound", **style)
    if result.interval:  # each holds from its own look until the next
        level = f"{100 * result.options.confidence:g}% band"
        edges, ends = (
            np.repeat(steps, 2) + np.tile([-0.5, 0.5], len(steps)),
            np.repeat([lower, upper], 2, axis=1),
        )
        axes.fill_between(edges, *ends, color=BLUE, alpha=0.15, linewidth=0, label=level)
    estimates = np.array([own.estimates or (np.nan, np.nan) for own in result.history])
    if np.isfinite(estimates).any():
        axes.plot(steps, estimates, ":", color=GREY)[0].set_label("estimates")
    # Early bounds can be so far out that they would hide all the rest.
    later = np.concatenate(
        [own[np.isfinite(own)][np.isfinite(own).sum() // 4 :] for own in (lower, upper, *estimates.T)]
    )
    (bottom, top), span, size = axes.get_ylim(), np.ptp(later), np.abs(later).max() or 1.0
    if span > 1e-6 * size:
        axes.set_ylim(max(bottom, later.min() - 2 * span), min(top, later.max() + 2 * span))
    elif top - bottom < 1e-5 * size:  # they met at once, and rounding is all there is to see
        axes.set_ylim(bottom - 0.01 * size, top + 0.01 * size)
    axes.set_ylabel("objective")
    axes.ticklabel_format(axis="y", useOffset=False)


def _series(result: Result, name: str) -> Floats:
    """NaN where a figure is absent or infinite."""
    values = np.array([getattr(entry, name) for entry in result.history], float)
    return np.where(np.abs(values) < 1e300, values, np.nan)


def _bars(axes: Axes, names: Sequence[str], given: Any, quantity: str, digits: int = 6) -> None:
    values = np.nan_to_num(np.array(given, float), posinf=0, neginf=0)
    shown = _largest(values)
    bars = axes.barh(range(len(shown)), values[shown], 0.7, color=BLUE)
    axes.bar_label(bars, [_number(own, digits) for own in values[shown].tolist()], padding=3, size=9)
    axes.set_yticks(range(len(shown)), [_label(names[i]) for i in shown], **AS_TEXT)
    axes.set(xlabel=quantity + _of_all(len(shown), len(values)), ylim=(max(len(shown), 4) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.margins(x=0.2)


def _largest(values: Any) -> list[int]:
    """In their own order."""
    return sorted(np.argsort(-np.abs(np.array(values, float)), kind="stable")[:MAX_BARS].tolist())


def _of_all(shown: int, count: int) -> str:
    return f" (the {shown} largest of {count:,})" * (shown < count)


def _number(value: float, digits: int = 6) -> str:
    return (
        f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{round(value, 9) + 0.0:,.{digits}g}"
    )


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 9]}…{text[-8:]}"


def _legend(axes: Axes) -> None:
    axes.legend(
        frameon=False, fontsize=9, ncols=4, columnspacing=1, loc="lower left", bbox_to_anchor=(-0.02, 0.99)
    )
