"""What a result's own methods call. Matplotlib is loaded only for figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scenarist.master.run.result import Result
from scenarist.problems.io.text import write_files
from scenarist.reports.markup import evaluation_html, result_html
from scenarist.reports.text import evaluation_text, result_text

__all__ = ["evaluation_html", "evaluation_text", "plot", "result_html", "result_text", "write_report"]


def plot(result: Result, names: Sequence[str]) -> Any:
    from scenarist.reports.figures import one_figure

    return one_figure(result, names)


def write_report(result: Result, path: Path, title: str = "") -> None:
    from scenarist.reports.page import page

    write_files({path: [page(result, title)]})
