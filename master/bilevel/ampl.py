"""What AMPL is told of the solution of a bilevel program."""

from pathlib import Path

import numpy as np

from scenarist.master.bilevel.result import BilevelResult
from scenarist.problems.io.ampl.bilevel import file_indices_of_variables
from scenarist.problems.io.ampl.nl_file import NlFile
from scenarist.problems.io.ampl.solution import AmplSolution


def ampl_solution(result: BilevelResult, file: NlFile, path: Path) -> AmplSolution:
    """Return the leader's and the follower's values, in the order of the .nl file's variables."""
    if result.x is None or result.y is None:
        return AmplSolution()
    values = np.append(result.x, result.y)
    return AmplSolution(values[np.argsort(file_indices_of_variables(file, path))])
