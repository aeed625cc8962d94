"""Scenarios that vary one level at a time, to learn what each outcome does to the cost."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.uncertainty.factors import Factor
from scenarist.problems.uncertainty.scenarios import Scenarios, outcomes


@dataclass(frozen=True)
class Probes(Scenarios):
    """Probe i has level `level[i]` on axis `axis[i]`, and `base[i]` on the others. All have weight one."""

    parts: tuple[Factor, ...]
    base: Floats
    axis: Ints
    level: Floats

    @property
    def count(self) -> int:
        return len(self.axis)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.parts

    def only(self, index: Ints) -> "Probes":
        return Probes(self.parts, self.base[index], self.axis[index], self.level[index])

    def label(self, index: int) -> str:
        return "an extreme outcome of the law"

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        size, seed = stop - start, np.random.SeedSequence(0)
        points = np.tile(self.base[start:stop], (sum(part.dimension for part in self.parts), 1))
        points[self.axis[start:stop], np.arange(size)] = self.level[start:stop]
        return outcomes(self.parts, points, lambda _, part: part.draws(seed, 0, 1).repeat(size, 1)), np.ones(
            size
        )
