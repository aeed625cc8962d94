"""The mean-CVaR objective, in the form of Rockafellar and Uryasev (2000), which separates by scenario."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True)
class Risk:
    """(1 − weight) E[Q] + weight CVaR(Q) is the least E[R] over a threshold η, where

    R = (1 − weight) Q + weight (η + (Q − η)⁺ / (1 − level)).
    """

    level: float
    weight: float

    @property
    def tail_weight(self) -> float:
        return self.weight / (1 - self.level)

    def value(self, costs: Floats, threshold: float) -> Floats:
        tail = self.weight * threshold + self.tail_weight * np.maximum(costs - threshold, 0)
        return tail if self.weight == 1 else tail + (1 - self.weight) * costs

    def rates(self, costs: Floats, threshold: float) -> tuple[Floats, Floats]:
        """The slopes of R in Q and in η."""
        tail = self.tail_weight * (costs > threshold)
        return 1 - self.weight + tail, self.weight - tail

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.level, self.weight)
