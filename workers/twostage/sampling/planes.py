"""The recourse cost at one decision, approximated from below by the duals of solved scenarios."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage

PRODUCTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Planes:
    """Q(x, ξ) ≥ intercepts + slopes ξ, for every ξ."""

    intercepts: Floats
    slopes: Floats

    @staticmethod
    def suit(stage: SecondStage) -> bool:
        """Whether one scenario's duals are feasible in all."""
        return not stage.is_random("d", "D", "W")

    @classmethod
    def of(cls, stage: SecondStage, x: Floats, xi: Floats, y: Floats, z: Floats, costs: Floats) -> "Planes":
        """One plane per solved scenario, given as columns."""
        W, D = (stage.matrix(field, stage.base) for field in "WD")
        rates = stage.dual_rates(x, z, stage.base[stage.spans["d"], None] + D @ y - W.T @ z, priced=True)
        slopes = rates.T @ stage.loading
        return cls(costs - np.einsum("kj,jk->k", slopes, xi), slopes)

    @classmethod
    def commonest(cls, parts: list["Planes"], most: int) -> "Planes":
        intercepts = np.concatenate([part.intercepts for part in parts])
        slopes = np.concatenate([part.slopes for part in parts])
        steps = 1e-7 * np.maximum(np.abs(slopes).max(axis=0, initial=0), 1e-300)
        _, first, counts = np.unique(np.rint(slopes / steps) + 0.0, True, axis=0, return_counts=True)
        kept = first[np.argsort(-counts, kind="stable")[:most]]
        return cls(intercepts[kept], slopes[kept])

    def value(self, xi: Floats) -> Floats:
        step = max(PRODUCTS_AT_ONCE // len(self.intercepts), 16)
        runs = (xi[:, start : start + step].T @ self.slopes.T for start in range(0, xi.shape[1], step))
        return np.concatenate([np.add(run, self.intercepts, out=run).max(axis=1) for run in runs])
