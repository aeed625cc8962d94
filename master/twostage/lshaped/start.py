"""Where the L-shaped method starts."""

import math
from dataclasses import dataclass

from scenarist.master.checkpoints.state import storable
from scenarist.problems.core.arrays import Floats


@storable("Start", "x value radius regret solves work")
@dataclass(frozen=True)
class StartingPoint:
    """A first trial point, and what is known of how good it is."""

    x: Floats | None = None
    value: float = 0.0  # an estimate of the objective
    radius: float = 0.1  # how far away the optimum may be, relative to x
    optimality_gap: float = math.inf  # how far from optimal x may be, relative to the objective
    solves: int = 0  # the subproblems that finding x took, which count with the first iteration
    work: int = 0

    @classmethod
    def near(cls, x: Floats, value: float, size: int) -> "StartingPoint":
        """Return the start at a good x, for a sample of this size.

        Such a sample has its optimum about 1/√size away from x, and about 1/size better.
        """
        return cls(x, value, radius=0.5 / math.sqrt(size), optimality_gap=1 / size)
