"""The results in each scenario, such as its recourse and objective, held as one table in memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scenarist.master.run.objective_distribution import ObjectiveDistribution
from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios

ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class ListedOutcomes:
    """A table of results, with a row for each scenario. Its last columns are the second-stage decision."""

    scenarios: Scenarios
    names: tuple[str, ...]  # of the columns of `values`
    values: Floats
    first_recourse_column: int
    objectives: Floats | None = None

    def recourse(self, k: int) -> Floats:
        """Return the second-stage decision in scenario k."""
        self.scenarios.check_index(k)
        return self.values[k, self.first_recourse_column :].copy()

    def headers(self) -> list[str]:
        """Return the names of the columns of `rows`."""
        return ["scenario", "probability", *self.names]

    def rows(self) -> Iterator[list[str | float]]:
        """Yield each scenario's label, probability and values."""
        return self.scenarios.export_rows(lambda start, stop: self.values[start:stop], ROWS_AT_ONCE)

    def distribution(self) -> ObjectiveDistribution | None:
        """Return the distribution of the objective, if there is an objective and more than one scenario."""
        if self.objectives is None or len(self.objectives) == 1:
            return None
        count = len(self.scenarios)
        probabilities = [
            self.scenarios.block(k, min(k + ROWS_AT_ONCE, count))[1] for k in range(0, count, ROWS_AT_ONCE)
        ]
        return ObjectiveDistribution.from_values(self.objectives, np.concatenate(probabilities))
