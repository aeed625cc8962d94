"""What AMPL is told of the solution of a nonlinear program."""

from pathlib import Path

from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.problems.io.ampl.nl_file import NlFile
from scenarist.problems.io.ampl.solution import AmplSolution


def ampl_solution(result: NonlinearResult, file: NlFile, path: Path) -> AmplSolution:
    """Return the values and multipliers, which are already in the order of the .nl file."""
    if result.x is None:
        return AmplSolution()
    return AmplSolution(result.x, result.multipliers, *result.bound_multipliers)
