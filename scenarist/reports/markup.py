"""Pieces of HTML. Every text in them passes through `escaped`."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.reports.facts import cell, evaluation_facts, named_values, outcome_sentence, result_facts
from scenarist.reports.messages import harmless

NOTEBOOK_ROWS = 20
_LEFT = ' style="text-align:left"'
_NO_MATH = "mathjax_ignore tex2jax_ignore"  # or a notebook would typeset a name between dollar signs


def escaped(text: str) -> str:
    return html.escape(harmless(text))


def facts_table(facts: dict[str, str]) -> str:
    rows = (
        f"<tr><th{_LEFT}>{escaped(name)}</th><td{_LEFT}>{escaped(own)}</td></tr>"
        for name, own in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"


def table(rows: Sequence[dict[str, Any]], most: int) -> str:
    def line(tag: str, texts: Iterable[str], like: dict[str, Any]) -> str:
        sides = (_LEFT * isinstance(own, str) for own in like.values())
        return "".join(
            f"<{tag}{side}>{escaped(text)}</{tag}>" for side, text in zip(sides, texts, strict=True)
        )

    head = line("th", (name.replace("_", " ") for name in rows[0]), rows[0])
    body = "".join(f"<tr>{line('td', map(cell, row.values()), row)}</tr>" for row in rows[:most])
    more = f"<p>The first {most:,} of {len(rows):,} rows.</p>" * (len(rows) > most)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}"


def values_table(named: dict[str, float], most: int) -> str:
    """Zeros are the first to be left out."""
    rows = [{"variable": name, "value": own} for name, own in named.items() if own or len(named) <= most]
    zeros = f"<p>{len(named) - len(rows):,} variables at zero are not listed.</p>" * (len(rows) < len(named))
    return (table(rows, most) if rows else "") + zeros


def result_html(result: Result) -> str:
    parts = [
        f"<p><strong>{escaped(outcome_sentence(result))}</strong></p>",
        facts_table(result_facts(result)),
    ]
    if result.tables:
        parts += [table(rows, NOTEBOOK_ROWS) for rows in result.tables.values() if rows]
    else:
        parts += [values_table(named, NOTEBOOK_ROWS) for named in named_values(result).values()]
    return f'<div class="{_NO_MATH}">{"".join(parts)}</div>'


def evaluation_html(found: Evaluation) -> str:
    parts = facts_table(evaluation_facts(found)) + values_table(found.x, NOTEBOOK_ROWS)
    return f'<div class="{_NO_MATH}">{parts}</div>'
