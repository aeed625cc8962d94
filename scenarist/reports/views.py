"""The functions by which a result shows itself: the `Views` of `master/run/views.py`.

Matplotlib is loaded only when a figure is drawn.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from scenarist.master.run.result import Result
from scenarist.problems.io.text import write_files
from scenarist.reports.markup import evaluation_html, result_html
from scenarist.reports.text import evaluation_text, result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["evaluation_html", "evaluation_text", "plot", "result_html", "result_text", "write_report"]


def plot(result: Result, names: Sequence[str]) -> "Figure":
    """Return a figure with the named panels, or with all that apply if none is named."""
    from scenarist.reports.figures import result_figure

    return result_figure(result, names)


def write_report(result: Result, path: Path, title: str = "") -> None:
    """Write a result's report as one self-contained HTML page."""
    from scenarist.reports.page import report_page

    write_files({path: [report_page(result, title)]})
