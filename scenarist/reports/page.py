"""The report: one page that needs no other file, no network and no script."""

import io
import re
import warnings
from importlib.metadata import version

import matplotlib.style
from matplotlib.figure import Figure

from scenarist.master.run.result import Result
from scenarist.reports.facts import outcome_sentence, result_facts, variable_groups
from scenarist.reports.figures import COMMON_PANELS, PANEL_SIZE, Panel, applicable_panels
from scenarist.reports.markup import escaped, facts_table, rows_table, variables_table

MAX_ROWS = 1000  # in each table
CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
NO_DISTRIBUTION = "This file holds no distribution. Solve with --output or --report to have one."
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


def report_page(result: Result, title: str) -> str:
    """Return the HTML of a result's report: its outcome, its facts, its figures and its tables."""
    heading = escaped(f"{title}: Scenarist report" if title else "Scenarist report")
    outcome_classes = "outcome solved" if result.status == "solved" else "outcome"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">
<title>{heading}</title><style>{STYLE}</style></head>
<body><h1>{heading}</h1>
<p class="{outcome_classes}">{escaped(outcome_sentence(result))}</p>
{facts_table(result_facts(result))}
<div class="grid">{_figure_sections(result)}</div>
<div class="grid">{_table_sections(result)}</div>
<footer>Written by Scenarist {version("scenarist")}.</footer></body></html>"""


def _figure_sections(result: Result) -> str:
    """Return a section for each panel, and a note if the result was stored without its distribution."""
    panels = applicable_panels(result)
    sections = [_section(panel.title, _svg(result, name, panel)) for name, panel in panels.items()]
    has_random_objective = result.objective is not None and result.scenarios > 1
    if has_random_objective and not (result.outcomes or result.objective_distribution):
        sections.append(_section(COMMON_PANELS["distribution"].title, f"<p>{NO_DISTRIBUTION}</p>"))
    return "".join(sections)


def _table_sections(result: Result) -> str:
    """Return sections for the result's tables, or else for its variables, and for its options."""
    tables = {title: rows_table(rows, MAX_ROWS) for title, rows in result.tables.items() if rows}
    if not tables:
        groups = variable_groups(result)
        tables = {title: variables_table(values, MAX_ROWS) for title, values in groups.items()}
    options = {name: str(value) for name, value in result.options.given().items()}
    if options:
        tables["options"] = facts_table(options)
    return "".join(
        _section(title.capitalize(), f'<div class="scroll">{table}</div>') for title, table in tables.items()
    )


def _section(title: str, body: str) -> str:
    return f"<section><h2>{escaped(title)}</h2>{body}</section>\n"


def _svg(result: Result, name: str, panel: Panel) -> str:
    """Return a panel as an SVG element that scales with the page."""
    settings = {
        "svg.fonttype": "none",  # labels stay text, so the browser finds their fonts and can search them
        "svg.hashsalt": name,  # ids are the same in each report, and differ between its panels
    }
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    document = io.StringIO()
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=PANEL_SIZE, layout="constrained")
        panel.draw(result, figure.add_subplot())
        figure.savefig(document, format="svg", metadata=no_metadata)
    _, _, element = document.getvalue().partition("<svg")
    attributes, body = element.split(">", 1)
    view_box = re.findall(r'viewBox="[^"]*"', attributes)[0]
    body = re.sub(r'<g id="\w+"', "<g", body)  # each figure would repeat these ids
    return f'<svg {view_box} role="img" aria-label="{panel.title}">{body}'
