"""Every scenario's own solution, a batch at a time, in this process."""

from collections.abc import Iterator

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.twostage.holder import ScenarioHolder
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.subproblems import Solved


class _Lister(ScenarioHolder):
    def batches(self, x: Floats) -> Iterator[tuple[int, Floats, Floats, Solved]]:
        for start, stop in self._batches(*self._edges):
            xi, probabilities = self._model.scenarios.block(start, stop)
            yield start, xi, probabilities, self._solve_once(self._realise(xi, start), x, every_ray=True)


def list_solutions(model: Model, x: Floats) -> Iterator[tuple[int, Floats, Floats, Solved]]:
    """Each batch's first scenario, ξ, probabilities and solutions."""
    ends = np.array([0, len(model.scenarios)])
    return _Lister(model, Partition(ends, ends), range(1), model.scenarios.mean()).batches(x)
