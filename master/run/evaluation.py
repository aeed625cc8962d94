"""What `evaluate` is asked, and what it returns."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from scenarist.master.run.options import Options
from scenarist.master.run.result import as_json
from scenarist.master.run.views import views
from scenarist.problems.core.arrays import Floats

Interval = tuple[float, float]
FORMAT = 1


class EvaluationRequest(NamedTuple):
    """What a family is asked to evaluate."""

    x: Any  # as the user gave it, or None for the optimal decision
    place: str  # names x in errors
    options: Options
    quantile_levels: Floats
    vss: bool
    evpi: bool


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The objective of one decision, first-stage cost included, in the problem's own sense.

    Each interval holds at the level `confidence`, and is a single point if every scenario was solved. An
    infeasible scenario counts as infinitely bad, in the mean and in the quantiles alike.
    """

    x: dict[str, float]
    mean: float
    interval: Interval
    quantiles: dict[float, float]
    infeasible_share: float
    scenarios: int
    sampling: str | None  # None if every scenario was solved
    confidence: float
    message: str
    cvar: float | None = None  # the mean of the worst outcomes, if a CVaR level or weight was given
    cvar_interval: Interval | None = None
    objective: float | None = None  # the weighted sum of mean and CVaR, if a weight was given
    vss: float | None = None  # what the optimum gains over the decision for the mean scenario
    vss_interval: Interval | None = None
    evpi: float | None = None  # what knowing the scenario in advance would gain over the optimum
    evpi_interval: Interval | None = None

    def __str__(self) -> str:
        return views().evaluation_text(self)

    def _repr_html_(self) -> str:
        return views().evaluation_html(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as JSON values. Absent and infinite numbers are None."""
        quantiles = {repr(level): value for level, value in self.quantiles.items()}
        return dict(as_json({"format": FORMAT} | asdict(self) | {"quantiles": quantiles}))
