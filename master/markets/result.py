"""What solving a market returns."""

from dataclasses import dataclass
from typing import Any

from scenarist.master.run.presentation import (
    BarChart,
    HeatMap,
    Presentation,
    Series,
)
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

    def presentation(self) -> Presentation:
        """Add figures of the expected prices, sales and profits, if the run ended with tables of them."""
        if "nodes" not in self.tables:
            return Presentation()
        charts: dict[str, BarChart | HeatMap] = {
            "prices": BarChart("Expected prices by node", Series("nodes", "node", "price"), "spot price"),
            "sales": HeatMap(
                "Expected sales by firm and node",
                table="positions",
                value_column="sales",
                rows=Series("firms", "firm", "generation"),
                columns=Series("nodes", "node", "sales"),
            ),
            "profits": BarChart("Expected profits by firm", Series("firms", "firm", "profit"), "profit"),
        }
        return Presentation(distribution_label="firms’ total profit", charts=charts)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values."""
        return super().to_dict() | {"split": self.split, "cycle": [x.tolist() for x in self.cycle]}
