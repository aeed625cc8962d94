"""The recourse cost at one decision, approximated from below by the dual solutions of solved scenarios."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import MIN_DIVISOR, Floats, without_negative_zero
from scenarist.problems.twostage.model import SecondStage

PRODUCTS_AT_ONCE = 2**18  # of planes × scenarios, which limits the memory of an evaluation
MIN_SCENARIOS_AT_ONCE = 16
SLOPE_RESOLUTION = 1e-7  # relative; planes whose slopes agree to this count as one


@dataclass(frozen=True)
class DualPlanes:
    """Affine functions of ξ, a row each, such that Q(x, ξ) ≥ intercepts + slopes ξ for every ξ at one x."""

    intercepts: Floats
    slopes: Floats

    @staticmethod
    def are_valid_for(stage: SecondStage) -> bool:
        """Return whether one scenario's dual solution is feasible in all, and so bounds their costs."""
        return not stage.is_random("d", "D", "W")

    @classmethod
    def from_solutions(
        cls, stage: SecondStage, x: Floats, xi: Floats, y: Floats, z: Floats, costs: Floats
    ) -> "DualPlanes":
        """Return a plane for each solved scenario, given as a column of ξ, of y and of the duals z."""
        W = stage.matrix("W", stage.base)
        D = stage.matrix("D", stage.base)
        reduced_costs = stage.base[stage.spans["d"], None] + D @ y - W.T @ z
        rates = stage.dual_gradient(x, z, reduced_costs, priced=True)  # the cost's slope in each random entry
        slopes = rates.T @ stage.loading
        return cls(costs - np.einsum("kj,jk->k", slopes, xi), slopes)

    @classmethod
    def most_frequent(cls, parts: list["DualPlanes"], max_count: int) -> "DualPlanes":
        """Return the distinct planes that occur most often in these parts."""
        intercepts = np.concatenate([part.intercepts for part in parts])
        slopes = np.concatenate([part.slopes for part in parts])
        resolution = SLOPE_RESOLUTION * np.maximum(np.abs(slopes).max(axis=0, initial=0), MIN_DIVISOR)
        rounded = without_negative_zero(np.rint(slopes / resolution))
        _, first_rows, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
        kept = first_rows[np.argsort(-counts, kind="stable")[:max_count]]
        return cls(intercepts[kept], slopes[kept])

    def value(self, xi: Floats) -> Floats:
        """Return the highest plane's value at each column of ξ."""
        step = max(PRODUCTS_AT_ONCE // len(self.intercepts), MIN_SCENARIOS_AT_ONCE)
        highest = []
        for start in range(0, xi.shape[1], step):
            heights = xi[:, start : start + step].T @ self.slopes.T
            heights += self.intercepts
            highest.append(heights.max(axis=1))
        return np.concatenate(highest)
