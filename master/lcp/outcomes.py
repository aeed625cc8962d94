"""Each scenario's z at the point that a run returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.run.objective_distribution import ObjectiveDistribution, distribution_over
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.lcp.model import LcpModel, Units
from scenarist.problems.uncertainty.scenarios import Scenarios

ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class LcpOutcomes:
    """A scenario can have many solutions, of which only the run's own balance the first stage. So those are
    `kept` where memory allows, and otherwise found again."""

    model: LcpModel
    units: Units
    f: Floats
    names: tuple[str, ...]
    kept: Floats | None
    objective: Callable[[Floats, Floats], Floats] | None = None  # of ξ and z

    def recourse(self, k: int) -> Floats:
        self.model.scenarios.check_index(k)
        return np.asarray(self._solutions(k, k + 1)[0])

    def headers(self) -> list[str]:
        return ["scenario", "probability", *self.names]

    def rows(self) -> Iterator[list[str | float]]:
        return self.model.scenarios.rows(self._solutions, ROWS_AT_ONCE)

    def distribution(self) -> ObjectiveDistribution | None:
        return None if self.objective is None else distribution_over(self.model.scenarios, self._objectives)

    def _objectives(self, scenarios: Scenarios) -> Floats:
        assert self.objective is not None
        kept = self.kept if scenarios is self.model.scenarios else None
        own, count = replace(self, model=replace(self.model, scenarios=scenarios), kept=kept), len(scenarios)
        return self.objective(scenarios.block(0, count)[0], own._solutions(0, count).T)

    def _solutions(self, start: int, stop: int) -> Floats:
        if self.kept is not None:
            return self.kept[start:stop] * self.units.z + 0.0
        from scenarist.workers.lcp.blocks import Blocks, Posed, State

        model, size = self.model, stop - start
        blocks, state = Blocks(model.data, model.free), State.cold(size, len(model.free))
        values = blocks.realise(model.scenarios.block(start, stop)[0])
        if (failed := blocks.solve(Posed(values, self.f), state).failed) is not None:
            raise InputError(
                f"no solution of {model.scenarios.label(start + failed)} was found at this point"
            )
        return state.z * self.units.z + 0.0
