"""Results as plain text."""

from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.reports.facts import cell, evaluation_facts, named_values, result_facts
from scenarist.reports.messages import harmless, printable

SHOWN_VARIABLES, SHOWN_ROWS = 20, 40


def result_text(result: Result) -> str:
    facts = _facts(result_facts(result))
    if result.tables:
        return "\n\n".join(
            ["\n".join(facts), *(_table(*named) for named in result.tables.items() if named[1])]
        )
    return "\n".join([*facts, *(line for named in named_values(result).items() for line in _values(*named))])


def evaluation_text(found: Evaluation) -> str:
    return "\n".join([*_facts(evaluation_facts(found)), *_values("decision", found.x)])


def _facts(facts: dict[str, str]) -> list[str]:
    return [f"{name:13}{harmless(value)}" for name, value in facts.items()]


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
    cells = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows[:SHOWN_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["".join(f"  {text:>{width}}" for text, width in zip(row, widths, strict=True)) for row in cells]
    more = [f"  and {len(rows) - SHOWN_ROWS} more; --json lists all"] * (len(rows) > SHOWN_ROWS)
    return "\n".join([title, *lines, *more])
