"""A run's iterations on standard error, as they come."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from scenarist.master.run.result import Iteration

HEADER = f"{'iteration':>9}  {'lower bound':>17}  {'upper bound':>17}  {'gap':>8}  {'seconds':>8}"
RESIDUAL_HEADER = f"{'iteration':>9}  {'residual':>8}  {'solves':>10}  {'seconds':>8}"
INTERIOR_HEADER = (
    f"{'iteration':>9}  {'objective':>17}  {'residual':>8}  {'barrier':>8}  {'seconds':>8}  phase"
)
LIVE_ROWS = 10


@contextmanager
def progress_display() -> Iterator[Callable[[Iteration], None]]:
    """A callback that reports on standard error: in place on a terminal, otherwise line by line."""
    if not sys.stderr.isatty():
        seen = count()
        yield lambda entry: print(
            *[_header(entry)] * (next(seen) == 0), _row(entry), sep="\n", file=sys.stderr, flush=True
        )
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    rows: deque[Iteration] = deque(maxlen=LIVE_ROWS)
    started, spinner, running = time.monotonic(), Spinner("dots"), [True]

    def table() -> Group:
        spinner.update(text=f"{time.monotonic() - started:.0f} s; Ctrl-C returns the best result so far")
        entries = list(rows)
        lines = [Text(_header(entry), style="bold") for entry in entries[:1]] + [
            Text(_row(entry)) for entry in entries
        ]
        return Group(*lines, *([spinner] if running else []))

    with Live(
        console=Console(stderr=True), get_renderable=table, refresh_per_second=8, redirect_stdout=False
    ):
        try:
            yield rows.append
        finally:
            running.clear()


def _header(entry: Iteration) -> str:
    if entry.phase and entry.residual is not None:
        return INTERIOR_HEADER
    return HEADER if entry.residual is None else RESIDUAL_HEADER


def _row(entry: Iteration) -> str:
    """Cut sampling's approximate bounds are marked with a tilde."""
    if entry.phase and entry.residual is not None:
        barrier = "" if entry.barrier is None else f"{entry.barrier:.1e}"
        figures = f"{entry.objective:17.10g}  {entry.residual:8.1e}  {barrier:>8}  {entry.seconds:8.2f}"
        return f"{entry.iteration:9}  {figures}  {entry.phase}"
    if entry.residual is not None:
        return f"{entry.iteration:9}  {entry.residual:8.1e}  {entry.solves:10}  {entry.seconds:8.2f}"
    ends = [
        f"{'~' * bool(entry.estimates)}{end:.10g}"
        for end in entry.estimates or (entry.lower_bound, entry.upper_bound)
    ]
    gap = (
        f"{entry.gap:.1e}" if entry.t_statistic is None else f"t={min(max(entry.t_statistic, -99), 999):.1f}"
    )
    row = f"{entry.iteration:9}  {ends[0]:>17}  {ends[1]:>17}  {gap:>8}  {entry.seconds:8.2f}"
    return f"{row}  {entry.phase}" if entry.phase else row
