"""Results and evaluations as plain text."""

from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.reports.facts import cell_text, evaluation_facts, result_facts, variable_groups
from scenarist.reports.messages import escape_control_characters, quote_if_unprintable

MAX_VARIABLES = 20  # shown of each group
MAX_ROWS = 40  # shown of each table
LABEL_WIDTH = 13


def result_text(result: Result) -> str:
    """Return the summary that `print` shows: the result's facts, and its tables or else its variables."""
    lines = _fact_lines(result_facts(result))
    if result.tables:
        for title, rows in result.tables.items():
            if rows:
                lines += ["", *_table_lines(title, rows)]
    else:
        for title, values in variable_groups(result).items():
            lines += _variable_lines(title, values)
    return "\n".join(lines)


def evaluation_text(evaluation: Evaluation) -> str:
    """Return the summary that `print` shows: the evaluation's facts, and its decision."""
    return "\n".join(_fact_lines(evaluation_facts(evaluation)) + _variable_lines("decision", evaluation.x))


def _fact_lines(facts: dict[str, str]) -> list[str]:
    return [f"{label:{LABEL_WIDTH}}{escape_control_characters(text)}" for label, text in facts.items()]


def _variable_lines(title: str, values: dict[str, float]) -> list[str]:
    """Return a title and a line for each variable. If there are too many, zeros are left out."""
    if not values:
        return []
    all_fit = len(values) <= MAX_VARIABLES
    shown = [(name, value) for name, value in values.items() if all_fit or value != 0][:MAX_VARIABLES]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [title, *(f"  {quote_if_unprintable(name):{width}}  {value:.10g}" for name, value in shown)]
    if len(shown) < len(values):
        zeros = sum(value == 0 for value in values.values())
        lines.append(f"  and {len(values) - len(shown)} more ({zeros} are zero); --json lists all")
    return lines


def _table_lines(title: str, rows: list[dict[str, str | float | None]]) -> list[str]:
    """Return a title, a header and the first rows of a table, with its columns aligned to the right."""
    header = list(rows[0])
    body = [[cell_text(value) for value in row.values()] for row in rows[:MAX_ROWS]]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [title]
    for cells in (header, *body):
        lines.append("".join(f"  {cell:>{width}}" for cell, width in zip(cells, widths, strict=True)))
    if len(rows) > MAX_ROWS:
        lines.append(f"  and {len(rows) - MAX_ROWS} more; --json lists all")
    return lines
