"""What solving a market returns."""

from dataclasses import dataclass
from typing import Any

from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class MarketResult(Result):
    """The equilibrium of a market, in which `x` holds the forward positions.

    `tables` has the lists of rows `nodes`, `firms`, `positions` and `lines`, of expected values. It is empty
    unless the market was solved or its firms lead.
    """

    KIND = "market"

    split: str = "equal"  # the rule by which each node's forward total is shared among the firms
    cycle: tuple[Floats, ...] = ()  # x after each of the sweeps that repeat, if firms lead

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values."""
        return super().to_dict() | {"split": self.split, "cycle": [x.tolist() for x in self.cycle]}
