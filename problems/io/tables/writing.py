"""CSV that a spreadsheet opens without reinterpreting the names in it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from scenarist.problems.io.text import write_files

Tables = dict[str, list[dict[str, Any]]]  # lists of rows, by title
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# What does not start with a letter may be a formula, a number or a date; so may MAR1, and TRUE.
_REINTERPRETED = re.compile(rf"(?is)[\W\d].*|true|false|{_MONTH}[-/ .]*\d[-/ .,\d]*")


def as_text(name: str) -> str:
    """A leading apostrophe makes a spreadsheet keep the rest as it is."""
    return "'" + name if _REINTERPRETED.fullmatch(name) else name


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """In UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""

    def lines() -> Iterator[str]:
        yield "\ufeff" + _line(headers)
        yield from map(_line, rows)

    write_files({path: lines()})


def _line(cells: Sequence[str | float]) -> str:
    text = io.StringIO()
    # Quoting every name stops a spreadsheet that splits at semicolons from finding a formula within one.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerow(
        as_text(cell) if isinstance(cell, str) else cell for cell in cells
    )
    return text.getvalue().removesuffix("\r\n")
