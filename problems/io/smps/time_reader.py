"""Reads a time file, which says which of the core's rows and columns belong to the second stage.

The format calls a stage a period. In its implicit form, the file gives the first column and the first row of
each period, in the order of the core file. In its explicit form, it gives the period of every row and column.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from scenarist.problems.io.smps.core import Core
from scenarist.problems.io.smps.name_index import NameIndex
from scenarist.problems.io.smps.records import Keywords, Record, Section, first_line, parse_sections
from scenarist.problems.io.text import read_lines

_KEYWORDS = Keywords(supported={"TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"})


@dataclass(frozen=True)
class Periods:
    """The stage of each of the core's rows and columns."""

    row_is_second_stage: list[bool]
    column_is_second_stage: list[bool]
    header: Record  # the PERIODS line, at which errors about the division are reported


class _PeriodStart(NamedTuple):
    """The indices of a period's first column and first row."""

    column: int
    row: int


def read_periods(path: Path, core: Core) -> Periods:
    """Return the division into two stages that a time file gives."""
    return parse_sections(path, read_lines(path), _KEYWORDS, lambda sections: _periods(path, core, sections))


def _periods(path: Path, core: Core, sections: list[Section]) -> Periods:
    """Interpret a time file's sections, in the explicit form if they list any rows or columns."""

    def records_under(*keywords: str) -> list[Record]:
        return [record for section in sections if section.keyword in keywords for record in section.records]

    headers = [section.header for section in sections if section.keyword == "PERIODS"]
    header = headers[0] if headers else first_line(path)
    period_records = records_under("TIME", "NAME", "PERIODS")
    if not records_under("ROWS", "COLUMNS"):
        return _implicit_periods(core, period_records, header)

    _check_two_periods(period_records, header)
    periods = NameIndex("period")
    for record in period_records:
        periods.add(" ".join(record.words))
    free_rows = {row for row, row_type in enumerate(core.row_types) if row_type == "N"}
    rows = _explicit_stages(records_under("ROWS"), core.rows, periods, header, optional=free_rows)
    columns = _explicit_stages(
        records_under("COLUMNS"), core.columns, periods, header, optional=core.columns_only_in_bounds
    )
    return Periods(rows, columns, header)


def _check_two_periods(period_records: list[Record], header: Record) -> None:
    count = len(period_records)
    if count > 2:
        raise period_records[2].error(
            f"the problem has {count} stages; more than two stages are not supported"
        )
    if count < 2:
        raise header.error(f"PERIODS lists {count} period(s); a two-stage problem has two")


def _implicit_periods(core: Core, period_records: list[Record], header: Record) -> Periods:
    """Put every row and column from the start of the second period onwards in the second stage."""
    starts = [_period_start(record, core) for record in period_records]
    _check_two_periods(period_records, header)
    first, second = starts
    # The first period may be said to start at the objective, wherever that row stands.
    rows_are_out_of_order = second.row < first.row and first.row != core.objective_row
    if second.column <= first.column or rows_are_out_of_order:
        raise period_records[1].error(
            "the second period starts before the first, in the order of the core file"
        )
    rows = [row >= second.row for row in range(len(core.rows))]
    columns = [column >= second.column for column in range(len(core.columns))]
    return Periods(rows, columns, header)


def _period_start(record: Record, core: Core) -> _PeriodStart:
    """Parse a line "column row period"."""
    if len(record.words) < 2:
        raise record.unexpected("the period's first column, its first row and its name")
    column = core.columns.find(record.words[0], record)
    row = core.rows.find(record.words[1], record)
    return _PeriodStart(column, row)


def _explicit_stages(
    records: list[Record], items: NameIndex, periods: NameIndex, header: Record, optional: Collection[int]
) -> list[bool]:
    """Return whether each row, or each column, is in the second stage, from lines "name period".

    The `optional` ones need no line, and are then in the second stage.
    """
    is_second_stage: dict[int, bool] = {}
    for record in records:
        if len(record.words) < 2:
            raise record.unexpected(f"a {items.kind} and its period")
        name, *period_words = record.words
        in_second_period = periods.find(" ".join(period_words), record) == 1
        index = items.find(name, record)
        if index in is_second_stage and is_second_stage[index] != in_second_period:
            raise record.error(f"{items.kind} '{name}' is put in both periods")
        is_second_stage[index] = in_second_period
    for index, name in enumerate(items.names):
        if index not in is_second_stage and index not in optional:
            raise header.error(f"{items.kind} '{name}' is in no period")
    return [is_second_stage.get(index, True) for index in range(len(items))]
