"""Results and their tables as HTML. Every text that a user could have written passes through `escaped`."""

import html
from collections.abc import Mapping, Sequence

from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.reports.facts import (
    cell_text,
    evaluation_facts,
    outcome_sentence,
    result_facts,
    variable_groups,
)
from scenarist.reports.messages import escape_control_characters

NOTEBOOK_ROWS = 20
_ALIGN_LEFT = ' style="text-align:left"'
_NO_MATH = "mathjax_ignore tex2jax_ignore"  # or a notebook would typeset a name between dollar signs

TableRow = Mapping[str, str | float | None]


def escaped(text: str) -> str:
    """Return text that a browser shows as it is, with any control characters spelled out."""
    return html.escape(escape_control_characters(text))


def facts_table(facts: dict[str, str]) -> str:
    """Return a table with a row for each label and its text."""
    rows = [
        f"<tr><th{_ALIGN_LEFT}>{escaped(label)}</th><td{_ALIGN_LEFT}>{escaped(text)}</td></tr>"
        for label, text in facts.items()
    ]
    return f"<table>{''.join(rows)}</table>"


def rows_table(rows: Sequence[TableRow], max_rows: int) -> str:
    """Return a table of rows that all have the same columns, with a note if some are left out."""
    head = "".join(_cell("th", column.replace("_", " "), value) for column, value in rows[0].items())
    body = "".join(_body_row(row) for row in rows[:max_rows])
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    if len(rows) > max_rows:
        table += f"<p>The first {max_rows:,} of {len(rows):,} rows.</p>"
    return table


def _body_row(row: TableRow) -> str:
    cells = "".join(_cell("td", cell_text(value), value) for value in row.values())
    return f"<tr>{cells}</tr>"


def _cell(tag: str, text: str, column_value: object) -> str:
    """Return one cell, which is aligned to the left if its column holds text and not numbers."""
    style = _ALIGN_LEFT if isinstance(column_value, str) else ""
    return f"<{tag}{style}>{escaped(text)}</{tag}>"


def variables_table(values: dict[str, float], max_rows: int) -> str:
    """Return a table of variables and their values. If there are too many, those at zero are left out."""
    all_fit = len(values) <= max_rows
    rows: list[TableRow] = [
        {"variable": name, "value": value} for name, value in values.items() if all_fit or value != 0
    ]
    table = rows_table(rows, max_rows) if rows else ""
    if len(rows) < len(values):
        table += f"<p>{len(values) - len(rows):,} variables at zero are not listed.</p>"
    return table


def result_html(result: Result) -> str:
    """Return the summary of a result that a notebook shows."""
    parts = [
        f"<p><strong>{escaped(outcome_sentence(result))}</strong></p>",
        facts_table(result_facts(result)),
    ]
    if result.tables:
        parts += [rows_table(rows, NOTEBOOK_ROWS) for rows in result.tables.values() if rows]
    else:
        parts += [variables_table(values, NOTEBOOK_ROWS) for values in variable_groups(result).values()]
    return f'<div class="{_NO_MATH}">{"".join(parts)}</div>'


def evaluation_html(evaluation: Evaluation) -> str:
    """Return the summary of an evaluation that a notebook shows."""
    tables = facts_table(evaluation_facts(evaluation)) + variables_table(evaluation.x, NOTEBOOK_ROWS)
    return f'<div class="{_NO_MATH}">{tables}</div>'
