"""What solving a market returns."""

from dataclasses import dataclass
from typing import Any

from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class MarketResult(Result):
    """`x` holds the forward positions. `tables` has the lists of rows `nodes`, `firms`, `positions` and
    `lines`, of expected values; it is empty unless the market was solved or its firms lead."""

    KIND = "market"

    split: str = "equal"
    cycle: tuple[Floats, ...] = ()  # x after each of the sweeps that repeat, if firms lead

    def to_dict(self) -> dict[str, Any]:
        cycle = [own.tolist() for own in self.cycle]
        return super().to_dict() | {"split": self.split, "cycle": cycle}
