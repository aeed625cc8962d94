"""The report: one page that needs no other file, no network and no script."""

import io
import re
import warnings
from importlib.metadata import version

import matplotlib.style
from matplotlib.figure import Figure

from scenarist.master.run.result import Result
from scenarist.reports.facts import named_values, outcome_sentence, result_facts
from scenarist.reports.figures import PANEL_SIZE, PANELS, applicable, draw
from scenarist.reports.markup import escaped, facts_table, table, values_table

MAX_ROWS = 1000
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
NOT_STORED = "This file holds no distribution. Solve with --output or --report to have one."
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 2rem auto;
  max-width: 74rem; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; margin-bottom: .5rem; } h2 { font-size: 1.1rem; margin: 0 0 .5rem; }
.outcome { font-size: 1.15rem; padding: .7rem 1rem; border-left: 5px solid #b3541e; background: #fbf1e9; }
.outcome.solved { border-color: #2a7a4b; background: #edf7f0; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr));
  gap: 1.5rem 2.5rem; margin-top: 1.5rem; }
section:has(th:nth-child(7)) { grid-column: 1 / -1; }
section { min-width: 0; break-inside: avoid; } svg { width: 100%; height: auto; }
.scroll { max-height: 26rem; overflow: auto; } thead th { position: sticky; top: 0; background: #fff; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; vertical-align: top; border-bottom: 1px solid #e3e7ec; }
th { white-space: nowrap; } th, footer { color: #55606e; } footer { margin: 2rem 0; font-size: .85rem; }
@media print { .scroll { max-height: none; } }
"""


def page(result: Result, title: str) -> str:
    heading = escaped(f"{title}: Scenarist report" if title else "Scenarist report")
    names = applicable(result)
    figures = [_section(PANELS[name].title, _svg(result, name)) for name in names]
    if (
        result.objective is not None
        and result.scenarios > 1
        and not (result.outcomes or result.objective_distribution)
    ):
        figures.append(_section(PANELS["distribution"].title, f"<p>{NOT_STORED}</p>"))
    listed = {name: table(rows, MAX_ROWS) for name, rows in result.tables.items() if rows} or {
        name: values_table(named, MAX_ROWS) for name, named in named_values(result).items()
    }
    given = {name: str(own) for name, own in result.options.given().items()}
    listed |= {"options": facts_table(given)} if given else {}
    tables = [_section(name.capitalize(), f'<div class="scroll">{own}</div>') for name, own in listed.items()]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{heading}</title><style>{STYLE}</style></head>
<body><h1>{heading}</h1>
<p class="outcome{" solved" * (result.status == "solved")}">{escaped(outcome_sentence(result))}</p>
{facts_table(result_facts(result))}
<div class="grid">{"".join(figures)}</div>
<div class="grid">{"".join(tables)}</div>
<footer>Written by Scenarist {version("scenarist")}.</footer></body></html>"""


def _section(title: str, body: str) -> str:
    return f"<section><h2>{escaped(title)}</h2>{body}</section>\n"


def _svg(result: Result, name: str) -> str:
    """Its labels stay text, so the browser finds fonts for them and they can be searched."""
    text, settings = io.StringIO(), {"svg.fonttype": "none", "svg.hashsalt": name}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=PANEL_SIZE, layout="constrained")
        draw(result, name, figure.add_subplot())
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    opening, body = text.getvalue().partition("<svg")[2].split(">", 1)
    box = re.findall(r'viewBox="[^"]*"', opening)[0]
    body = re.sub(r'<g id="\w+"', "<g", body)  # each figure would repeat these ids
    return f'<svg {box} role="img" aria-label="{PANELS[name].title}">{body}'
