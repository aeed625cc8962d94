"""Progress and results as text."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scenarist.master.result import Iteration, Result

HEADER = f"{'iteration':>9}  {'lower bound':>17}  {'upper bound':>17}  {'gap':>8}  {'seconds':>8}"
LIVE_ROWS, SHOWN_VARIABLES = 10, 20


@contextmanager
def progress_display() -> Iterator[Callable[[Iteration], None]]:
    """A callback that reports on standard error: in place on a terminal, otherwise line by line."""
    if not sys.stderr.isatty():
        yield lambda entry: print(
            *[HEADER] * (entry.iteration == 1), _row(entry), sep="\n", file=sys.stderr, flush=True
        )
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    rows: deque[str] = deque(maxlen=LIVE_ROWS)
    started, spinner, running = time.monotonic(), Spinner("dots"), [True]

    def table() -> Group:
        spinner.update(text=f"{time.monotonic() - started:.0f} s; Ctrl-C returns the best result so far")
        return Group(Text(HEADER, style="bold"), *map(Text, list(rows)), *([spinner] if running else []))

    with Live(
        console=Console(stderr=True), get_renderable=table, refresh_per_second=8, redirect_stdout=False
    ):
        try:
            yield lambda entry: rows.append(_row(entry))
        finally:
            running.clear()


def _row(entry: Iteration) -> str:
    bounds = f"{entry.lower_bound:17.10g}  {entry.upper_bound:17.10g}"
    return f"{entry.iteration:9}  {bounds}  {entry.gap:8.1e}  {entry.seconds:8.2f}"


def result_text(result: Result) -> str:
    facts = {"status": f"{result.status}. {result.message}", "certificate": result.certificate}
    if result.objective is not None:
        facts["objective"] = f"{result.objective:.10g}"
    if result.status not in ("infeasible", "unbounded"):
        facts |= {"lower bound": f"{result.lower_bound:.10g}", "upper bound": f"{result.upper_bound:.10g}"}
    if math.isfinite(result.gap):
        facts["gap"] = f"{result.gap:.1e}"
    facts["method"] = f"{result.method}, {result.scenarios:,} scenarios"
    facts["effort"] = f"{result.iterations} iterations, {result.seconds:.2f} s"
    lines = [f"{name:13}{value}" for name, value in facts.items()]
    if result.x is not None:
        decision = list(zip(result.x_names, result.x, strict=True))
        shown = (
            decision
            if len(decision) <= SHOWN_VARIABLES
            else [pair for pair in decision if pair[1]][:SHOWN_VARIABLES]
        )
        width = max((len(name) for name, _ in shown), default=0)
        lines += ["decision", *(f"  {printable(name):{width}}  {value:.10g}" for name, value in shown)]
        if len(shown) < len(decision):
            zeros = sum(value == 0 for _, value in decision)
            lines.append(f"  and {len(decision) - len(shown)} more ({zeros} are zero); --json lists all")
    return "\n".join(lines)


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)
