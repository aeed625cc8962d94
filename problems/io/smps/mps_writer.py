"""Writes a `Program` in free MPS format, with every number exact."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program

# The names that are written for the objective's row and for the three sets.
OBJECTIVE_ROW = "OBJ"
RHS_SET = "RHS"
RANGE_SET = "RNG"
BOUND_SET = "BND"

_RESERVED_NAMES = {OBJECTIVE_ROW, RHS_SET, RANGE_SET, BOUND_SET, "SC", "BL", "UP", "LO", "FX", "MARKER"}
_UNSAFE_IN_NAME = re.compile(r"\s|^[*$]|^$")  # a blank, the start of a comment, or an empty name
_WRITTEN_INFINITY = 1e30
_FIELD_WIDTHS = (8, 8, 13, 8, 0)  # which put short fields in the columns of fixed format


class MpsRow(NamedTuple):
    """A constraint's bounds as MPS gives them."""

    row_type: str  # E, L or G
    rhs: float
    range: float | None = None

    @classmethod
    def from_bounds(cls, lower: float, upper: float) -> "MpsRow":
        """Return the row with these bounds, which must be in order."""
        if lower == upper:
            return cls("E", lower)
        if math.isinf(lower):
            return cls("L", upper)
        if math.isinf(upper):
            return cls("G", lower)
        # Anchor the row at its smaller side, so that a huge other side cannot round it away.
        if abs(lower) <= abs(upper):
            return cls("G", lower, upper - lower)
        return cls("L", upper, upper - lower)


def mps_rows(program: Program, row_names: Sequence[str]) -> list[MpsRow]:
    """Return a program's rows in MPS form, or raise an error if the bounds of one are crossed."""
    crossed = np.flatnonzero(program.row_lower > program.row_upper)
    if crossed.size:
        raise InputError(
            f"row {row_names[crossed[0]]} has its lower bound above its upper bound, which MPS cannot express"
        )
    bounds = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    return [MpsRow.from_bounds(lower, upper) for lower, upper in bounds]


def safe_names(names: Iterable[str]) -> list[str]:
    """Return names that free format can carry, made distinct from each other and from its keywords."""
    taken = set(_RESERVED_NAMES)
    safe = []
    for name in names:
        name = _UNSAFE_IN_NAME.sub("_", name)
        while name in taken:
            name += "_"
        taken.add(name)
        safe.append(name)
    return safe


def data_line(code: str, *fields: str | float) -> str:
    """Return a line with a code, which may be blank, followed by names and numbers."""
    padded = [
        (field if isinstance(field, str) else _format_number(field)).ljust(width)
        for field, width in zip(fields, _FIELD_WIDTHS, strict=False)
    ]
    return f" {code:2} " + "  ".join(padded).rstrip()


def _format_number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    if math.isinf(value):
        return repr(math.copysign(_WRITTEN_INFINITY, value))
    return repr(without_negative_zero(float(value)))


def mps_lines(
    program: Program,
    *,
    title: str,
    row_names: Sequence[str],
    column_names: Sequence[str],
    rows: Sequence[MpsRow],
    maximize: bool,
) -> Iterator[str]:
    """Yield the lines of an MPS file.

    The program's objective is written as it stands, whatever the sense. Its rows' bounds come from `rows`.
    """
    named_rows = list(zip(row_names, rows, strict=True))
    yield f"NAME          {title}"
    if maximize:
        yield "OBJSENSE"
        yield "    MAX"

    yield "ROWS"
    yield data_line("N", OBJECTIVE_ROW)
    yield from (data_line(row.row_type, name) for name, row in named_rows)

    yield "COLUMNS"
    yield from _column_lines(program, row_names, column_names)

    yield "RHS"
    if program.constant:
        yield data_line("", RHS_SET, OBJECTIVE_ROW, -program.constant)
    yield from (data_line("", RHS_SET, name, row.rhs) for name, row in named_rows if row.rhs)

    range_lines = (data_line("", RANGE_SET, name, row.range) for name, row in named_rows if row.range)
    yield from _optional_section("RANGES", range_lines)
    yield from _optional_section("BOUNDS", _bound_lines(program, column_names))
    yield from _optional_section("QUADOBJ", _hessian_lines(program, column_names))
    yield "ENDATA"


def _optional_section(keyword: str, lines: Iterable[str]) -> list[str]:
    """Return a section's header and lines, or nothing if it has no lines."""
    body = list(lines)
    return [keyword, *body] if body else []


def _column_lines(program: Program, row_names: Sequence[str], column_names: Sequence[str]) -> Iterator[str]:
    """Yield the costs and the matrix, column by column, with markers around each integer column."""
    matrix = sparse.csc_array(program.matrix)
    matrix.eliminate_zeros()
    for j, column in enumerate(column_names):
        if program.integer[j]:
            yield data_line("", "MARKER", "'MARKER'", "", "'INTORG'")
        nonzeros = range(matrix.indptr[j], matrix.indptr[j + 1])
        if program.cost[j] or not nonzeros:  # a column needs at least one line to exist
            yield data_line("", column, OBJECTIVE_ROW, program.cost[j])
        for k in nonzeros:
            yield data_line("", column, row_names[matrix.indices[k]], matrix.data[k])
        if program.integer[j]:
            yield data_line("", "MARKER", "'MARKER'", "", "'INTEND'")


def _bound_lines(program: Program, column_names: Sequence[str]) -> Iterator[str]:
    """Yield the bounds that differ from the default, which is from 0 to +∞."""
    columns = zip(column_names, program.lower, program.upper, program.integer, strict=True)
    for column, lower, upper, is_integer in columns:
        if lower == upper:
            yield data_line("FX", BOUND_SET, column, lower)
            continue
        if math.isinf(lower) and math.isinf(upper):
            yield data_line("FR", BOUND_SET, column)
            continue
        if math.isinf(lower):
            yield data_line("MI", BOUND_SET, column)
        elif lower != 0 or upper < 0:  # readers take a lone negative upper bound to remove the lower one
            yield data_line("LO", BOUND_SET, column, lower)
        if math.isfinite(upper):
            yield data_line("UP", BOUND_SET, column, upper)
        elif is_integer:  # readers take an integer column without bounds to be binary
            yield data_line("PL", BOUND_SET, column)


def _hessian_lines(program: Program, column_names: Sequence[str]) -> Iterator[str]:
    """Yield the nonzeros in the Hessian's upper triangle."""
    triangle = sparse.triu(program.hessian, format="csr").tocoo()
    for i, j, value in zip(triangle.row, triangle.col, triangle.data, strict=True):
        if value != 0:
            yield data_line("", column_names[i], column_names[j], value)
