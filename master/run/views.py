"""Lets results show themselves, although the code that formats them is in the layer above.

That layer names its module here when the package is imported, and the module is loaded on first use.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol


class Views(Protocol):
    """The ways to show a result or an evaluation."""

    def result_text(self, result: Any, /) -> str:
        """Return the summary that `print` shows."""

    def result_html(self, result: Any, /) -> str:
        """Return the summary that a notebook shows."""

    def plot(self, result: Any, figures: Sequence[str], /) -> Any:
        """Return a Matplotlib figure with the named panels."""

    def write_report(self, result: Any, path: Path, /) -> None:
        """Write the report as one self-contained page."""

    def evaluation_text(self, evaluation: Any, /) -> str:
        """Return the summary of an evaluation that `print` shows."""

    def evaluation_html(self, evaluation: Any, /) -> str:
        """Return the summary of an evaluation that a notebook shows."""


_loaders: list[Callable[[], Views]] = []


def register(load: Callable[[], Views]) -> None:
    """Name the function that loads the views."""
    _loaders.append(load)


def views() -> Views:
    """Return the views that were registered last."""
    return _loaders[-1]()
