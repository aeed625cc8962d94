"""What AMPL is told of the solution of a bilevel program."""

from pathlib import Path

import numpy as np

from scenarist.master.bilevel.result import BilevelResult
from scenarist.problems.io.ampl.levels import file_order
from scenarist.problems.io.ampl.segments import Segments
from scenarist.problems.io.ampl.solution import Solution


def ampl_solution(result: BilevelResult, file: Segments, path: Path) -> Solution:
    """Return the leader's and the follower's values, in the order of the .nl file's variables."""
    if result.x is None or result.y is None:
        return Solution()
    values = np.append(result.x, result.y)
    return Solution(values[np.argsort(file_order(file, path))])
