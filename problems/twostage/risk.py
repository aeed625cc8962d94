"""The mean-CVaR objective, in the form of Rockafellar and Uryasev (2000), which separates by scenario."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats


@dataclass(frozen=True)
class MeanCVaR:
    """The risk measure (1 − weight) E[Q] + weight CVaR(Q) of a recourse cost Q.

    CVaR is the mean of the highest 1 − level of the costs. The measure equals the minimum of E[R] over a
    threshold η, where R = (1 − weight) Q + weight (η + (Q − η)⁺ / (1 − level)).
    """

    level: float
    weight: float

    @property
    def tail_weight(self) -> float:
        """The coefficient of (Q − η)⁺ in R."""
        return self.weight / (1 - self.level)

    def value(self, costs: Floats, threshold: float) -> Floats:
        """Return R for each of the costs Q, at the threshold η."""
        cvar_term = self.weight * threshold + self.tail_weight * np.maximum(costs - threshold, 0)
        return cvar_term if self.weight == 1 else cvar_term + (1 - self.weight) * costs

    def derivatives(self, costs: Floats, threshold: float) -> tuple[Floats, Floats]:
        """Return the derivatives of R with respect to Q and to η, for each of the costs Q."""
        tail_slopes = np.where(costs > threshold, self.tail_weight, 0.0)
        return 1 - self.weight + tail_slopes, self.weight - tail_slopes

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.level, self.weight)
