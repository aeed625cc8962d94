"""What solving a nonlinear problem returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats

Stationarity = Literal["strong", "M", "C", "weak", "none"]


@dataclass(frozen=True, kw_only=True)
class NonlinearResult(Result):
    """Claims are local. If no feasible point was found, `x` is the last one and `objective` is None."""

    KIND = "nonlinear"

    violation: float  # the most by which a bound, a constraint or a pair is missed
    stationarity: Stationarity
    second_order: bool | None  # whether the necessary conditions hold; None if that is not known
    multipliers: Floats = field(repr=False)  # the change in the objective per unit of each constraint's bound
    constraint_names: tuple[str, ...] = field(repr=False)
    # The objectives, best first, each with the number of starts that reached it.
    local_optima: tuple[tuple[float, int], ...] = ()
    # Of the variables' lower bounds and then of their upper bounds, for a .sol file.
    bound_multipliers: Floats = field(default_factory=lambda: np.empty((2, 0)), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name)
            for name in ("violation", "stationarity", "second_order", "local_optima")
        }
        own["multipliers"] = dict(zip(self.constraint_names, self.multipliers.tolist(), strict=True))
        return super().to_dict() | dict(as_json(own))
