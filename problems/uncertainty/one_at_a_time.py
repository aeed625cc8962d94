"""Scenarios for a one-at-a-time sensitivity analysis, which shows what each outcome does to the cost."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.uncertainty.factors import Factor, SamplerFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, scenarios_from_uniforms


@dataclass(frozen=True)
class OneAtATimeScenarios(Scenarios):
    """Scenarios that each differ from a base point in one quantile level. All have the weight one.

    Scenario i comes from the point of the unit cube that is `level[i]` on the axis `axis[i]`, and `base[i]`
    on all the others. A sampler function has no axis, so it is held at one draw.
    """

    population: tuple[Factor, ...]  # the independent factors of the distribution
    base: Floats
    axis: Ints
    level: Floats

    @property
    def count(self) -> int:
        return len(self.axis)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.population

    def subset(self, index: Ints) -> "OneAtATimeScenarios":
        """Return the scenarios that have these indices."""
        return OneAtATimeScenarios(self.population, self.base[index], self.axis[index], self.level[index])

    def label(self, index: int) -> str:
        return "an extreme outcome of the distribution"

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        count = stop - start
        dimension = sum(factor.dimension for factor in self.population)
        uniforms = np.tile(self.base[start:stop], (dimension, 1))
        uniforms[self.axis[start:stop], np.arange(count)] = self.level[start:stop]

        def repeated_draw(_: int, sampler: SamplerFactor) -> Floats:
            return sampler.reference_draws(1).repeat(count, axis=1)

        return scenarios_from_uniforms(self.population, uniforms, repeated_draw), np.ones(count)
