"""Plots the history of a run: its bounds, its residuals, or the outcome of each start of a multistart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.reports.panels import BLUE, GREY, ORANGE, add_legend

MAX_MARKERS = 60  # a longer history is drawn as plain lines
MIN_RESIDUAL = 1e-16  # at which a residual of zero is drawn on the logarithmic axis
HUGE = 1e300  # values of this size are taken as infinite
# Both are relative to the size of the bounds.
MIN_ZOOM_SPREAD = 1e-6  # the later bounds must differ by this much for the axis to be fitted to them
MIN_AXIS_LENGTH = 1e-5  # a shorter axis would show nothing but rounding errors


def has_progress(result: Result) -> bool:
    """Return whether any iteration has a finite bound or residual."""
    fields = ("lower_bound", "upper_bound", "residual")
    return any(np.isfinite(_history_of(result, field)).any() for field in fields)


def plot_progress(result: Result, axes: Axes) -> None:
    """Plot, by iteration, whichever measure of progress the result's method records."""
    iterations = np.arange(1, len(result.history) + 1)
    objectives = _history_of(result, "objective")
    is_start = np.array([entry.phase == "start" for entry in result.history], bool)
    if np.isfinite(objectives[is_start]).any():
        _plot_starts(result, axes, iterations[is_start], objectives[is_start])
    elif np.isfinite(_history_of(result, "residual")).any() and result.history[-1].residual is not None:
        _plot_residuals(result, axes, iterations)
    else:
        _plot_bounds(result, axes, iterations)
    axes.set(xlabel="iteration", xlim=(0.5, len(iterations) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(axes)


def _plot_starts(result: Result, axes: Axes, iterations: Ints, objectives: Floats) -> None:
    """Plot the objective at which each start of a multistart ended."""
    axes.plot(iterations, objectives, "o", color=BLUE, label="where each start ended")
    if result.objective is not None:
        axes.axhline(result.objective, color=ORANGE, zorder=0, label="the result")
    axes.set_ylabel("objective")


def _plot_residuals(result: Result, axes: Axes, iterations: Ints) -> None:
    """Plot the residual, the barrier parameter and the tolerance on a logarithmic axis."""
    residuals = np.maximum(_history_of(result, "residual"), MIN_RESIDUAL)
    axes.semilogy(iterations, residuals, color=BLUE, label="residual", **_markers(iterations))
    barriers = _history_of(result, "barrier")
    if (barriers > 0).any():
        axes.plot(iterations, np.where(barriers > 0, barriers, np.nan), color=ORANGE, label="barrier μ")
    if result.options.tol:
        axes.axhline(result.options.tol, color=GREY, linestyle=":", label="tolerance")


def _plot_bounds(result: Result, axes: Axes, iterations: Ints) -> None:
    """Plot the lower and upper bounds on the optimum, and any estimates of them."""
    lower = _history_of(result, "lower_bound")
    upper = _history_of(result, "upper_bound")
    # The upper bound is the thicker, so that it shows even under the lower bound.
    axes.plot(
        iterations, upper, color=ORANGE, label="upper bound", linewidth=3, **_markers(iterations, size=8)
    )
    axes.plot(iterations, lower, color=BLUE, label="lower bound", **_markers(iterations))
    if result.interval:
        # Each confidence interval holds until the next is computed, so the band has steps.
        edges = np.repeat(iterations, 2) + np.tile([-0.5, 0.5], len(iterations))
        label = f"{100 * result.options.confidence:g}% band"
        axes.fill_between(
            edges, np.repeat(lower, 2), np.repeat(upper, 2), color=BLUE, alpha=0.15, linewidth=0, label=label
        )
    estimates = np.array([entry.estimates or (np.nan, np.nan) for entry in result.history])
    if np.isfinite(estimates).any():
        lines = axes.plot(iterations, estimates, ":", color=GREY)
        lines[0].set_label("estimates")  # one entry in the legend for both lines
    _fit_axis_to_later_values(axes, [lower, upper, *estimates.T])
    axes.set_ylabel("objective")
    axes.ticklabel_format(axis="y", useOffset=False)


def _fit_axis_to_later_values(axes: Axes, curves: Sequence[Floats]) -> None:
    """Fit the vertical axis to the last three quarters of each curve.

    Early bounds can be so far out that they would hide all the rest.
    """
    finite_parts = [curve[np.isfinite(curve)] for curve in curves]
    later = np.concatenate([values[len(values) // 4 :] for values in finite_parts])
    spread = np.ptp(later)
    size = np.abs(later).max() or 1.0
    bottom, top = axes.get_ylim()
    if spread > MIN_ZOOM_SPREAD * size:
        axes.set_ylim(max(bottom, later.min() - 2 * spread), min(top, later.max() + 2 * spread))
    elif top - bottom < MIN_AXIS_LENGTH * size:  # the bounds met at once
        axes.set_ylim(bottom - 0.01 * size, top + 0.01 * size)


def _markers(iterations: Ints, size: float = 4) -> dict[str, Any]:
    """Return the keywords that mark each point of a line, unless it has too many."""
    return {"marker": "o" if len(iterations) <= MAX_MARKERS else "", "markersize": size}


def _history_of(result: Result, field: str) -> Floats:
    """Return one field of every `Iteration`, with NaN where it is absent or infinite."""
    values = np.array([getattr(entry, field) for entry in result.history], float)
    return np.where(np.abs(values) < HUGE, values, np.nan)
