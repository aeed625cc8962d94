"""Yields the second-stage solution of every scenario at one decision, a batch at a time, in this process."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.twostage.base_shard import SecondStageShard
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.subproblems import CertifiedSolutions


class SolvedBatch(NamedTuple):
    """Consecutive scenarios and their solutions."""

    start: int  # the number of the first scenario
    xi: Floats  # a column for each scenario
    probabilities: Floats
    solved: CertifiedSolutions


class _WholeShard(SecondStageShard):
    """A shard that holds all the scenarios as one chunk."""

    def __init__(self, model: TwoStageModel) -> None:
        edges = np.array([0, len(model.scenarios)])
        super().__init__(model, Partition(chunks=edges, groups=edges), range(1), model.scenarios.mean())

    def solve_batches(self, x: Floats) -> Iterator[SolvedBatch]:
        """Solve each batch at x as it is asked for."""
        for start, stop in self._batches(self._edges[0], self._edges[-1]):
            xi, probabilities = self._model.scenarios.block(start, stop)
            solved = self._solve_cold(self._realise(xi, start), x, every_ray=True)
            yield SolvedBatch(start, xi, probabilities, solved)


def solve_every_scenario(model: TwoStageModel, x: Floats) -> Iterator[SolvedBatch]:
    """Return an iterator over the batches of scenarios, which are solved at x one after another."""
    return _WholeShard(model).solve_batches(x)
