"""What solving a bilevel program returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scenarist.master.run.result import Result, as_json
from scenarist.problems.core.arrays import Floats


class LocalSolution(NamedTuple):
    objective: float
    x: Floats
    y: Floats | None  # None if there are scenarios
    starts: int  # that ended at it


@dataclass(frozen=True, kw_only=True)
class BilevelResult(Result):
    """`x` is the leader's. `y` is the follower's, unless there are scenarios; then it is `recourse(k)`."""

    KIND = "bilevel"

    y: Floats | None
    y_names: tuple[str, ...] = field(repr=False)
    follower_objective: float | None  # its expectation, if there are scenarios
    follower_gap: float | None  # the most that the follower was found to gain by another response
    local_solutions: tuple[LocalSolution, ...] = field(repr=False)  # the best first

    def to_dict(self) -> dict[str, Any]:
        def named(names: tuple[str, ...], values: Floats | None) -> Any:
            return None if values is None else dict(zip(names, values.tolist(), strict=True))

        solutions = [
            own._asdict() | {"x": named(self.x_names, own.x), "y": named(self.y_names, own.y)}
            for own in self.local_solutions
        ]
        own = {name: getattr(self, name) for name in ("follower_objective", "follower_gap")}
        return super().to_dict() | dict(
            as_json(own | {"y": named(self.y_names, self.y), "local_solutions": solutions})
        )
