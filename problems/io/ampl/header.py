"""Opens a .nl file and reads its header: ten lines of text, even if the rest of the file is binary."""

import re
from dataclasses import dataclass
from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_VARIABLES
from scenarist.problems.io.ampl.cursors import BinaryCursor, Cursor, TextCursor
from scenarist.problems.io.text import decoded_lines, read_bytes

_HEADER_LINES = 10
_BINARY_START = re.compile(rb"[bzh][0-9\s]")  # a text file starts with g


@dataclass(frozen=True)
class Header:
    """The parts of a header that are used."""

    options: list[str]  # the words after the file's first letter, which a .sol file must echo
    variable_count: int
    constraint_count: int
    objective_count: int
    # The numbers of variables that are nonlinear in constraints, in objectives, and (if given) in both.
    nonlinear_variable_counts: list[int]
    # The numbers of binary variables, of linear integer ones, and (if given) of integer ones that are
    # nonlinear in both constraints and objectives, in constraints only, and in objectives only.
    discrete_variable_counts: list[int]
    jacobian_nonzeros: int
    gradient_nonzeros: int
    arithmetic: int  # the code for the byte order of a binary file

    def example_of_discrete_variable(self) -> int:
        """Return the index of a discrete variable. The format puts those of each group last in the group."""
        n = self.variable_count
        in_constraints, in_objectives, *rest = self.nonlinear_variable_counts
        in_both = rest[0] if rest else 0
        group_ends = (n, n, in_both, in_constraints, max(in_constraints, in_objectives))
        for end, count in zip(group_ends, self.discrete_variable_counts, strict=False):
            if count:
                return (end - 1) % n  # within range even if the header contradicts itself
        return n - 1


def open_nl(path: Path) -> tuple[Header, Cursor]:
    """Return a file's header, and a cursor at the first item after it."""
    data = read_bytes(path)
    if _BINARY_START.match(data):
        return _open_binary(path, data)
    cursor = TextCursor(path, decoded_lines(path, data))
    if cursor.require_letter("the header") != "g":
        raise cursor.unexpected_letter("a .nl file, whose first line starts with g or b", "g")
    return _read_header(cursor, cursor.max_items()), cursor


def _open_binary(path: Path, data: bytes) -> tuple[Header, Cursor]:
    if data.startswith(b"h"):
        raise InputError(f"{path}: is a binary .nl file with 64-bit counts; write it with `write bNAME;`")
    header_end = 0
    for _ in range(_HEADER_LINES):
        line_end = data.find(b"\n", header_end)
        if line_end < 0:
            raise InputError(f"{path}: starts like a binary .nl file, but ends within its header")
        header_end = line_end + 1
    header_cursor = TextCursor(path, data[:header_end].decode("latin-1").split("\n"))
    header_cursor.require_letter("the header")
    header = _read_header(header_cursor, max_items=len(data))
    return header, BinaryCursor(path, data, header_end, header.arithmetic)


def _read_header(cursor: TextCursor, max_items: int) -> Header:
    """Read a header, from just after its first letter. The whole file has at most `max_items` items."""

    def read_line(min_counts: int) -> list[int]:
        cursor.begin_item("the header")
        counts = cursor.read_remaining_counts()
        if len(counts) < min_counts:
            raise cursor.error(f"expected at least {min_counts} counts on this line of the header")
        return counts

    options = cursor.read_remaining_words()
    variables, constraints, objectives, *_ = read_line(min_counts=3)
    _check_size(cursor, max(variables, constraints, objectives), max_items)
    read_line(min_counts=2)  # nonlinear constraints and objectives
    read_line(min_counts=2)  # network constraints
    nonlinear_variables = read_line(min_counts=2)
    _, _, *arithmetic_and_flags = read_line(min_counts=2)  # after network variables and imported functions
    discrete_variables = read_line(min_counts=2)
    jacobian_nonzeros, gradient_nonzeros, *_ = read_line(min_counts=2)
    read_line(min_counts=2)  # the lengths of the longest names
    read_line(min_counts=3)  # common subexpressions
    return Header(
        options=options,
        variable_count=variables,
        constraint_count=constraints,
        objective_count=objectives,
        nonlinear_variable_counts=nonlinear_variables,
        discrete_variable_counts=discrete_variables,
        jacobian_nonzeros=jacobian_nonzeros,
        gradient_nonzeros=gradient_nonzeros,
        arithmetic=arithmetic_and_flags[0] if arithmetic_and_flags else 0,
    )


def _check_size(cursor: Cursor, size: int, max_items: int) -> None:
    """Refuse a count of variables or rows that is too large, before anything of that size is built."""
    if size > MAX_VARIABLES:
        raise cursor.error(
            f"the header counts {size:,} variables or rows, more than the limit of {MAX_VARIABLES:,}"
        )
    if size > max_items:
        raise cursor.error(f"the header counts {size:,} variables or rows, more than the file can hold")
