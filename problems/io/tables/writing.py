"""Writes CSV files that a spreadsheet opens without reinterpreting the names in them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from scenarist.problems.io.text import write_files

Tables = dict[str, list[dict[str, Any]]]  # tables by title, each a list of rows that map headers to values

_BYTE_ORDER_MARK = "\ufeff"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# What does not start with a letter may be taken for a formula, a number or a date; so may MAR1, and TRUE.
_REINTERPRETED_TEXT = re.compile(rf"(?is)[\W\d].*|true|false|{_MONTH}[-/ .]*\d[-/ .,\d]*")


def spreadsheet_text(name: str) -> str:
    """Return a name with a leading apostrophe, if a spreadsheet needs that to keep it as text."""
    return "'" + name if _REINTERPRETED_TEXT.fullmatch(name) else name


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Write a CSV file in UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""

    def lines() -> Iterator[str]:
        yield _BYTE_ORDER_MARK + _csv_line(headers)
        yield from map(_csv_line, rows)

    write_files({path: lines()})


def _csv_line(cells: Sequence[str | float]) -> str:
    """Return one row as text, without a line end."""
    buffer = io.StringIO()
    # Quoting every name stops a spreadsheet that splits at semicolons from finding a formula within one.
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)
    return buffer.getvalue().removesuffix("\r\n")
