"""What solving a bilevel program returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scenarist.master.run.presentation import (
    Presentation,
    optima_text,
    response_group,
)
from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats


class LocalSolution(NamedTuple):
    """One of the distinct local optima that a search found."""

    objective: float
    x: Floats
    y: Floats | None  # None if there are scenarios
    starts: int  # that ended at it


@dataclass(frozen=True, kw_only=True)
class BilevelResult(Result):
    """The solution of a bilevel program, in which `x` is the leader's decision.

    `y` is the follower's response, unless there are scenarios; then that is `recourse(k)`.
    """

    KIND = "bilevel"

    y: Floats | None
    y_names: tuple[str, ...] = field(repr=False)
    follower_objective: float | None  # its expectation, if there are scenarios
    follower_gap: float | None  # the most that the follower was found to gain by another response
    local_solutions: tuple[LocalSolution, ...] = field(repr=False)  # the best first

    def presentation(self) -> Presentation:
        """Add the follower's response and objective, and the local optima that were found."""
        facts = {}
        if self.follower_objective is not None:
            facts["follower"] = f"{self.follower_objective:.10g}; deviating gains {self.follower_gap:.2g}"
            optima = [(local.objective, local.starts) for local in self.local_solutions if local.starts]
            if optima:
                facts["local optima"] = optima_text(optima)
            if math.isfinite(self.gap):
                facts["bounds"] = f"[{self.lower_bound:.10g}, {self.upper_bound:.10g}]"
        response = response_group(self.y_names, self.y)
        return Presentation(proves_infeasibility=False, solution_facts=facts, variables=response)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values, with each vector as a table by name."""
        local_solutions = [
            {
                "objective": solution.objective,
                "x": _by_name(self.x_names, solution.x),
                "y": _by_name(self.y_names, solution.y),
                "starts": solution.starts,
            }
            for solution in self.local_solutions
        ]
        further = {
            "follower_objective": self.follower_objective,
            "follower_gap": self.follower_gap,
            "y": _by_name(self.y_names, self.y),
            "local_solutions": local_solutions,
        }
        return super().to_dict() | dict(as_json(further))


def _by_name(names: tuple[str, ...], values: Floats | None) -> dict[str, float] | None:
    return None if values is None else dict(zip(names, values.tolist(), strict=True))
