"""Outcomes that the master holds for every scenario."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scenarist.master.run.distribution import Distribution
from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios

ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class ListedOutcomes:
    """Outcomes that are all at hand: a row per scenario, whose entries from `first` on are its recourse."""

    scenarios: Scenarios
    names: tuple[str, ...]
    values: Floats
    first: int
    objectives: Floats | None = None

    def recourse(self, k: int) -> Floats:
        self.scenarios.check_index(k)
        return self.values[k, self.first :].copy()

    def headers(self) -> list[str]:
        return ["scenario", "probability", *self.names]

    def rows(self) -> Iterator[list[str | float]]:
        return self.scenarios.rows(lambda start, stop: self.values[start:stop], ROWS_AT_ONCE)

    def distribution(self) -> Distribution | None:
        if self.objectives is None or len(self.objectives) == 1:
            return None
        count = len(self.scenarios)
        runs = (
            self.scenarios.block(k, min(k + ROWS_AT_ONCE, count))[1] for k in range(0, count, ROWS_AT_ONCE)
        )
        return Distribution.of(self.objectives, np.concatenate(list(runs)))
