"""Progress and results as text."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

from scenarist.master.bilevel.result import BilevelResult
from scenarist.master.games.result import GameResult
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.result import Iteration, Result
from scenarist.master.sampling.evaluation import Evaluation
from scenarist.messages import printable

HEADER = f"{'iteration':>9}  {'lower bound':>17}  {'upper bound':>17}  {'gap':>8}  {'seconds':>8}"
RESIDUAL_HEADER = f"{'iteration':>9}  {'residual':>8}  {'solves':>10}  {'seconds':>8}"
INTERIOR_HEADER = (
    f"{'iteration':>9}  {'objective':>17}  {'residual':>8}  {'barrier':>8}  {'seconds':>8}  phase"
)
SECOND_ORDER = {
    True: "necessary conditions hold",
    False: "fails: there is negative curvature",
    None: "not shown",
}
LIVE_ROWS, SHOWN_VARIABLES, SHOWN_ROWS, SHOWN_OPTIMA = 10, 20, 40, 5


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


def result_text(result: Result) -> str:
    facts = {"status": f"{result.status}. {result.message}", "certificate": result.certificate}
    if result.objective is not None:
        facts["objective"] = f"{result.objective:.10g}" + " (estimated)" * bool(result.interval)
    if result.residual is not None:
        facts["residual"] = f"{result.residual:.1e}"
        if result.interval:
            level = _percent(result.options.confidence)
            facts["interval"] = f"{_range(result.interval)} holds this decision's objective, at {level}"
    elif result.interval:
        facts["interval"] = (
            f"{_range(result.interval)} holds the optimum, at {_percent(result.options.confidence)}"
        )
        facts["loss"] = f"this decision misses the optimum by at most {result.optimality_gap:.4g}"
    elif result.status not in ("infeasible", "unbounded"):
        facts |= {"lower bound": f"{result.lower_bound:.10g}", "upper bound": f"{result.upper_bound:.10g}"}
    if isinstance(result, NonlinearResult):
        facts |= _local_facts(result)
    if isinstance(result, BilevelResult):
        facts |= _follower_facts(result)
    if math.isfinite(result.gap):
        facts["gap"] = f"{result.gap:.1e}"
    facts["method"] = result.method + f", {_scenarios(result.scenarios, result.sampling)}" * bool(
        result.scenarios
    )
    facts["effort"] = f"{result.iterations} iterations, {result.seconds:.2f} s"
    if isinstance(result, GameResult):
        facts = {name.replace("objective", "potential"): value for name, value in facts.items()}
        for i, player in enumerate(result.players):
            if player.cost is not None:
                figure = (
                    f"cost {player.cost:.10g}"
                    if player.cost == player.objective
                    else f"profit {-player.cost:.10g}"
                )
                facts[f"player {i}"] = (
                    figure if player.gain is None else f"{figure}; deviating gains {player.gain:.2g}"
                )
    if result.tables:
        return "\n\n".join(
            [_page(facts, {}), *(_table(*named) for named in result.tables.items() if named[1])]
        )
    decision = {} if result.x is None else dict(zip(result.x_names, result.x.tolist(), strict=True))
    if isinstance(result, BilevelResult | LeadersResult) and result.y is not None:
        responses = dict(zip(result.y_names, result.y.tolist(), strict=True))
        return "\n".join([_page(facts, decision), *_values("response", responses)])
    return _page(facts, decision)


def _local_facts(result: NonlinearResult) -> dict[str, str]:
    facts = {"violation": f"{result.violation:.1e}", "stationarity": result.stationarity}
    facts["second order"] = SECOND_ORDER[result.second_order]
    if (result.options.starts or 1) > 1 and result.local_optima:
        facts["local optima"] = _optima(result.local_optima)
    return facts


def _follower_facts(result: BilevelResult) -> dict[str, str]:
    if result.follower_objective is None:
        return {}
    facts = {"follower": f"{result.follower_objective:.10g}; deviating gains {result.follower_gap:.2g}"}
    if optima := [(own.objective, own.starts) for own in result.local_solutions if own.starts]:
        facts["local optima"] = _optima(optima)
    if math.isfinite(result.gap):
        facts["bounds"] = _range((result.lower_bound, result.upper_bound))
    return facts


def _optima(found: Sequence[tuple[float, int]]) -> str:
    shown = [f"{value:.8g} ({times}×)" for value, times in found[:SHOWN_OPTIMA]]
    return ", ".join(shown) + ", …" * (len(found) > SHOWN_OPTIMA)


def evaluation_text(found: Evaluation) -> str:
    facts = {"over": _scenarios(found.scenarios, found.sampling)}
    figures = {"mean": (found.mean, found.interval), "CVaR": (found.cvar, found.cvar_interval)}
    figures |= {"objective": (found.objective, None), "VSS": (found.vss, found.vss_interval)}
    for name, (value, interval) in (figures | {"EVPI": (found.evpi, found.evpi_interval)}).items():
        if value is not None:
            facts[name] = f"{value:.10g}"
            if interval and found.sampling and math.isfinite(value):
                facts[name] += f", in {_range(interval)} at {_percent(found.confidence)}"
    facts["quantiles"] = ", ".join(
        f"{_percent(level)}: {value:.7g}" for level, value in found.quantiles.items()
    )
    facts["infeasible"] = _percent(found.infeasible_share)
    return _page(facts | ({"note": found.message} if found.message else {}), found.x)


def _page(facts: dict[str, str], decision: dict[str, float]) -> str:
    return "\n".join(
        [*(f"{name:13}{value}" for name, value in facts.items()), *_values("decision", decision)]
    )


def _values(title: str, named: dict[str, float]) -> list[str]:
    few = len(named) <= SHOWN_VARIABLES
    shown = [(name, value) for name, value in named.items() if value or few][:SHOWN_VARIABLES]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [title] * bool(named) + [f"  {printable(name):{width}}  {value:.10g}" for name, value in shown]
    if len(shown) < len(named):
        zeros = sum(value == 0 for value in named.values())
        lines.append(f"  and {len(named) - len(shown)} more ({zeros} are zero); --json lists all")
    return lines


def _table(title: str, rows: list[dict[str, str | float | None]]) -> str:
    def cell(value: str | float | None) -> str:
        if value is None:
            return "?"
        return printable(value) if isinstance(value, str) else f"{round(value, 9) + 0.0:.6g}"

    cells = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows[:SHOWN_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["".join(f"  {text:>{width}}" for text, width in zip(row, widths, strict=True)) for row in cells]
    more = [f"  and {len(rows) - SHOWN_ROWS} more; --json lists all"] * (len(rows) > SHOWN_ROWS)
    return "\n".join([title, *lines, *more])


def _scenarios(number: int, sampling: str | None) -> str:
    return f"{number:,} scenarios" + (f" by {sampling} sampling" if sampling else "")


def _range(interval: tuple[float, float]) -> str:
    return "[{:.10g}, {:.10g}]".format(*interval)


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
