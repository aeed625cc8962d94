"""The lines of a .sol file."""

from collections.abc import Iterator

from scenarist.problems.ampl.segments import Segments
from scenarist.problems.arrays import Floats


def solution_lines(message: str, file: Segments, duals: Floats, x: Floats, code: int) -> Iterator[str]:
    """`duals` and `x` are whole or empty."""
    header = file.options  # the words after the g that starts the .nl file, whose options must be echoed
    count = int(header[0]) if header and header[0].isdecimal() else 0
    options = header[1 : 1 + count]
    tolerance = header[1 + count : 2 + count] if options[1:2] == ["3"] else []
    yield from (line for line in message.splitlines() if line.strip())
    yield ""
    if options:
        yield from ("Options", str(len(options) + 2 * len(tolerance)), *options)
        yield from map(str, (file.m, len(duals), file.n, len(x)))
        yield from tolerance
    yield from map(repr, [*duals.tolist(), *x.tolist()])
    yield f"objno 0 {code}"
