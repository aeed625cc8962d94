"""The time file: which rows and columns belong to the second stage."""

from dataclasses import dataclass
from pathlib import Path

from scenarist.problems.io.smps.core import Core
from scenarist.problems.io.smps.records import NameIndex, Record, Section, parse
from scenarist.problems.io.text import read_lines


@dataclass(frozen=True)
class Periods:
    late_rows: list[bool]
    late_columns: list[bool]
    header: Record


def read_periods(path: Path, core: Core) -> Periods:
    keywords = {"TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"}
    return parse(path, read_lines(path), keywords, {}, lambda sections: _interpret(path, core, sections))


def _interpret(path: Path, core: Core, sections: list[Section]) -> Periods:
    def records(*keywords: str) -> list[Record]:
        return [record for section in sections if section.keyword in keywords for record in section.records]

    header = next(
        (section.header for section in sections if section.keyword == "PERIODS"), Record(path, 1, [])
    )
    periods = records("TIME", "NAME", "PERIODS")
    explicit = bool(records("ROWS", "COLUMNS"))
    if not explicit:
        starts = [_period_start(record, core) for record in periods]
    if len(periods) > 2:
        raise periods[2].error(
            f"the problem has {len(periods)} stages; more than two stages are not supported"
        )
    if len(periods) < 2:
        raise header.error(f"PERIODS lists {len(periods)} period(s); a two-stage problem has two")
    if explicit:
        names = NameIndex("period")
        for record in periods:
            names.add(" ".join(record.words))
        free_rows = {row for row, kind in enumerate(core.row_types) if kind == "N"}
        late_rows = _assigned(records("ROWS"), core.rows, names, free_rows, header)
        late_columns = _assigned(
            records("COLUMNS"), core.columns, names, set(core.first_named_in_bounds), header
        )
        return Periods(late_rows, late_columns, header)
    (first_column, first_row), (column, row) = starts
    if column <= first_column or (row < first_row != core.objective):
        raise periods[1].error("the second period starts before the first, in the order of the core file")
    late_rows = [index >= row for index in range(len(core.rows))]
    return Periods(late_rows, [index >= column for index in range(len(core.columns))], header)


def _period_start(record: Record, core: Core) -> tuple[int, int]:
    if len(record.words) < 2:
        raise record.expected("the period's first column, its first row and its name")
    return core.columns.find(record.words[0], record), core.rows.find(record.words[1], record)


def _assigned(
    records: list[Record], index: NameIndex, periods: NameIndex, optional: set[int], header: Record
) -> list[bool]:
    late: dict[int, bool] = {}
    for record in records:
        if len(record.words) < 2:
            raise record.expected(f"a {index.kind} and its period")
        is_late = periods.find(" ".join(record.words[1:]), record) == 1
        if late.setdefault(index.find(record.words[0], record), is_late) != is_late:
            raise record.error(f"{index.kind} '{record.words[0]}' is put in both periods")
    for position, name in enumerate(index.names):
        if position not in late and position not in optional:
            raise header.error(f"{index.kind} '{name}' is in no period")
    return [late.get(position, True) for position in range(len(index))]
