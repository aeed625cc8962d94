"""Writes a Program in free MPS format, with every number exact."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

from scipy import sparse

from scenarist.problems.core.program import Program

OBJECTIVE, RHS, RANGES, BOUNDS = "OBJ", "RHS", "RNG", "BND"
_RESERVED = {OBJECTIVE, RHS, RANGES, BOUNDS, "SC", "BL", "UP", "LO", "FX", "MARKER"}


def safe_names(names: Iterable[str]) -> list[str]:
    """Distinct names that free format can carry."""
    taken, safe = set(_RESERVED), []
    for name in names:
        name = re.sub(r"\s|^[*$]|^$", "_", name)
        while name in taken:
            name += "_"
        taken.add(name)
        safe.append(name)
    return safe


def number(value: float) -> str:
    return repr(math.copysign(1e30, value) if math.isinf(value) else float(value) + 0.0)


def record(code: str, *fields: str | float) -> str:
    """A data line, in the fixed columns where the fields are short enough."""
    widths = (8, 8, 13, 8, 0)
    texts = [field if isinstance(field, str) else number(field) for field in fields]
    return (
        f" {code:2} "
        + "  ".join(text.ljust(width) for text, width in zip(texts, widths, strict=False)).rstrip()
    )


def row_form(lower: float, upper: float) -> tuple[str, float, float | None]:
    """Type, right-hand side and range."""
    if lower == upper:
        return "E", lower, None
    if math.isinf(lower):
        return "L", upper, None
    if math.isinf(upper):
        return "G", lower, None
    # Anchor the row at its smaller side, so that a huge other side cannot round it away.
    return ("G", lower, upper - lower) if abs(lower) <= abs(upper) else ("L", upper, upper - lower)


def mps_lines(
    name: str,
    program: Program,
    rows: Sequence[str],
    columns: Sequence[str],
    forms: Sequence[tuple[str, float, float | None]],
    maximize: bool,
) -> Iterator[str]:
    """`program` has the objective as it is to be written, and `forms` say how to write its rows."""
    yield f"NAME          {name}"
    if maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", record("N", OBJECTIVE))
    yield from (record(kind, row) for row, (kind, _, _) in zip(rows, forms, strict=True))
    yield "COLUMNS"
    yield from _column_lines(program, rows, columns)
    yield "RHS"
    if program.constant:
        yield record("", RHS, OBJECTIVE, -program.constant)
    yield from (record("", RHS, row, rhs) for row, (_, rhs, _) in zip(rows, forms, strict=True) if rhs)
    ranges = [record("", RANGES, row, span) for row, (_, _, span) in zip(rows, forms, strict=True) if span]
    hessian = sparse.triu(program.hessian, format="csr").tocoo()
    triplets = zip(hessian.row, hessian.col, hessian.data, strict=True)
    quadratic = [record("", columns[i], columns[j], value) for i, j, value in triplets if value]
    for keyword, lines in (
        ("RANGES", ranges),
        ("BOUNDS", [*_bound_lines(program, columns)]),
        ("QUADOBJ", quadratic),
    ):
        if lines:
            yield keyword
            yield from lines
    yield "ENDATA"


def _column_lines(program: Program, rows: Sequence[str], columns: Sequence[str]) -> Iterator[str]:
    matrix = sparse.csc_array(program.matrix)
    matrix.eliminate_zeros()
    for j, column in enumerate(columns):
        if program.integer[j]:
            yield record("", "MARKER", "'MARKER'", "", "'INTORG'")
        entries = range(matrix.indptr[j], matrix.indptr[j + 1])
        if program.cost[j] or not entries:
            yield record("", column, OBJECTIVE, program.cost[j])
        yield from (record("", column, rows[matrix.indices[e]], matrix.data[e]) for e in entries)
        if program.integer[j]:
            yield record("", "MARKER", "'MARKER'", "", "'INTEND'")


def _bound_lines(program: Program, columns: Sequence[str]) -> Iterator[str]:
    for column, lower, upper, integer in zip(
        columns, program.lower, program.upper, program.integer, strict=True
    ):
        if lower == upper:
            yield record("FX", BOUNDS, column, lower)
        elif math.isinf(lower) and math.isinf(upper):
            yield record("FR", BOUNDS, column)
        else:
            if math.isinf(lower):
                yield record("MI", BOUNDS, column)
            elif lower or upper < 0:
                yield record("LO", BOUNDS, column, lower)
            if math.isfinite(upper):
                yield record("UP", BOUNDS, column, upper)
            elif integer:  # readers take an integer column without bounds to be binary
                yield record("PL", BOUNDS, column)
