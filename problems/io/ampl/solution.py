"""The lines of a .sol file. AMPL reads the text form whichever form of .nl file it wrote."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.ampl.segments import Segments

_REAL_SUFFIX_ON_VARIABLES = 4
_NOTHING = np.empty(0)


class Solution(NamedTuple):
    """Each array is whole or empty. A multiplier is the change in the objective per unit of its bound."""

    x: Floats = _NOTHING
    duals: Floats = _NOTHING
    lower_multipliers: Floats = _NOTHING
    upper_multipliers: Floats = _NOTHING


def solution_lines(
    message: str, file: Segments, solution: Solution, objective: int, code: int
) -> Iterator[str]:
    """`objective` is the number of the one that was used, from 0, and `code` is AMPL's solve_result_num."""
    header = file.options  # the words after the letter that starts the .nl file, which must be echoed
    count = int(header[0]) if header and header[0].isdecimal() else 0
    options = header[1 : 1 + count]
    tolerance = header[1 + count : 2 + count] if options[1:2] == ["3"] else []
    yield from (line for line in message.splitlines() if line.strip())
    yield ""
    if options:
        yield from ("Options", str(len(options) + 2 * len(tolerance)), *options)
        yield from map(str, (file.m, len(solution.duals), file.n, len(solution.x)))
        yield from tolerance
    yield from map(repr, [*solution.duals.tolist(), *solution.x.tolist()])
    yield f"objno {objective} {code}"
    # The format has no place for bound multipliers. JuMP and Pyomo look for them under Ipopt's names.
    yield from _suffix_lines("ipopt_zL_out", solution.lower_multipliers)
    yield from _suffix_lines("ipopt_zU_out", solution.upper_multipliers)


def _suffix_lines(name: str, values: Floats) -> Iterator[str]:
    if len(values):
        yield f"suffix {_REAL_SUFFIX_ON_VARIABLES} {len(values)} {len(name) + 1} 0 0"
        yield name
        yield from (f"{j} {value!r}" for j, value in enumerate(values.tolist()))
