"""Writes a .sol file. AMPL reads its text form whichever form of .nl file it wrote."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.ampl.nl_file import SUFFIX_IS_REAL, SUFFIX_ON_VARIABLES, NlFile

_EMPTY = np.empty(0)


class AmplSolution(NamedTuple):
    """The values to report, in the .nl file's order. Each array is complete or empty.

    A multiplier is the change in the objective per unit of its bound.
    """

    x: Floats = _EMPTY
    duals: Floats = _EMPTY
    lower_multipliers: Floats = _EMPTY
    upper_multipliers: Floats = _EMPTY


def solution_lines(
    message: str, file: NlFile, solution: AmplSolution, objective: int, code: int
) -> Iterator[str]:
    """Yield the lines of the .sol file that answers a .nl file.

    `objective` is the number of the one that was used, from 0, and `code` is AMPL's solve_result_num.
    """
    yield from (line for line in message.splitlines() if line.strip())  # a blank line ends the message
    yield ""
    yield from _option_lines(file, solution)
    yield from map(repr, solution.duals.tolist())
    yield from map(repr, solution.x.tolist())
    yield f"objno {objective} {code}"
    # The format has no place for bound multipliers. JuMP and Pyomo look for them under Ipopt's names.
    yield from _suffix_lines("ipopt_zL_out", solution.lower_multipliers)
    yield from _suffix_lines("ipopt_zU_out", solution.upper_multipliers)


def _option_lines(file: NlFile, solution: AmplSolution) -> Iterator[str]:
    """Yield an echo of the options in the .nl file's header, and the counts of the values that follow.

    The header has a count and then that many options. If the second option is 3, a tolerance follows them,
    and adds two to the count that is echoed.
    """
    words = file.header.options
    count = int(words[0]) if words and words[0].isdecimal() else 0
    options = words[1 : 1 + count]
    if not options:
        return
    after_options = words[1 + count :]
    has_tolerance = len(options) >= 2 and options[1] == "3" and len(after_options) > 0
    yield "Options"
    yield str(len(options) + 2 if has_tolerance else len(options))
    yield from options
    yield from map(str, (file.m, len(solution.duals), file.n, len(solution.x)))
    if has_tolerance:
        yield after_options[0]


def _suffix_lines(name: str, values: Floats) -> Iterator[str]:
    """Yield a suffix with a real value on each variable, or nothing if there are no values."""
    if len(values):
        yield f"suffix {SUFFIX_ON_VARIABLES | SUFFIX_IS_REAL} {len(values)} {len(name) + 1} 0 0"
        yield name
        yield from (f"{j} {value!r}" for j, value in enumerate(values.tolist()))
