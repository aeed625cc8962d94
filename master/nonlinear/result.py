"""What solving a nonlinear problem returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from scenarist.master.run.presentation import (
    Presentation,
    optima_text,
)
from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats

Stationarity = Literal["strong", "M", "C", "weak", "none"]
_SECOND_ORDER_TEXTS = {
    True: "necessary conditions hold",
    False: "fails: there is negative curvature",
    None: "not shown",
}


@dataclass(frozen=True, kw_only=True)
class NonlinearResult(Result):
    """The result for a nonlinear program or an MPCC, deterministic or stochastic.

    All its claims are local. If no feasible point was found, `x` is the last one and `objective` is None.
    """

    KIND = "nonlinear"

    violation: float  # the most by which a bound, a constraint or a pair is violated
    stationarity: Stationarity  # the class of the multipliers of the complementarity pairs
    second_order: bool | None  # whether the necessary conditions hold; None if that is not known
    multipliers: Floats = field(repr=False)  # the change in the objective per unit of each constraint's bound
    constraint_names: tuple[str, ...] = field(repr=False)
    # The objectives, best first, each with the number of starts that reached it.
    local_optima: tuple[tuple[float, int], ...] = ()
    # A row for the variables' lower bounds and one for their upper bounds, for a .sol file.
    bound_multipliers: Floats = field(default_factory=lambda: np.empty((2, 0)), repr=False, compare=False)

    def presentation(self) -> Presentation:
        """Add the constraint violation, the optimality conditions, and the optima of a multistart."""
        facts = {
            "violation": f"{self.violation:.1e}",
            "stationarity": self.stationarity,
            "second order": _SECOND_ORDER_TEXTS[self.second_order],
        }
        if (self.options.starts or 1) > 1 and self.local_optima:
            facts["local optima"] = optima_text(self.local_optima)
        return Presentation(proves_infeasibility=False, solution_facts=facts)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data that can be written as JSON."""
        fields = {
            "violation": self.violation,
            "stationarity": self.stationarity,
            "second_order": self.second_order,
            "local_optima": self.local_optima,
            "multipliers": dict(zip(self.constraint_names, self.multipliers.tolist(), strict=True)),
        }
        return super().to_dict() | dict(as_json(fields))
