"""Each scenario's z at the point that a run returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.distribution import Distribution, affordable
from scenarist.problems.arrays import Floats
from scenarist.problems.errors import InputError
from scenarist.problems.lcp.model import LcpModel, Units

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

    def distribution(self) -> Distribution | None:
        if self.objective is None:
            return None
        scenarios = affordable(self.model.scenarios)
        sampled = scenarios is not self.model.scenarios
        own = replace(self, model=replace(self.model, scenarios=scenarios), kept=None) if sampled else self
        xi, probabilities = scenarios.block(0, len(scenarios))
        try:
            return Distribution.of(
                self.objective(xi, own._solutions(0, len(scenarios)).T), probabilities, sampled
            )
        except InputError:  # at a point that is no equilibrium
            return None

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
