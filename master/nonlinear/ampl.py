"""What AMPL is told of the solution of a nonlinear program."""

from pathlib import Path

from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.problems.io.ampl.segments import Segments
from scenarist.problems.io.ampl.solution import Solution


def ampl_solution(result: NonlinearResult, file: Segments, path: Path) -> Solution:
    """Return the values and multipliers, which are already in the order of the .nl file."""
    if result.x is None:
        return Solution()
    return Solution(result.x, result.multipliers, *result.bound_multipliers)
