"""Confidence intervals from independent batches, and the sharing of one error rate among many looks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.problems.core.arrays import Floats


@storable("Estimate", "mean lower upper")
@dataclass(frozen=True)
class Estimate:
    mean: float
    lower: float
    upper: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, value, value)

    @classmethod
    def of(cls, batches: Floats, miss: float) -> "Estimate":
        """Each end is wrong with probability `miss`.

        Student's interval is too short on the side of a long tail, so that side gains the first
        Cornish-Fisher term (Johnson, 1978). It is doubled, as the samples that miss are those that show
        least of the tail.
        """
        count, mean = len(batches), float(batches.mean())
        if not math.isfinite(mean) or (deviation := float(batches.std(ddof=1))) == 0:
            return cls.exact(mean)
        skewness = float((((batches - mean) / deviation) ** 3).mean())
        shift = skewness * (2 * float(special.ndtri(miss)) ** 2 + 1) / (3 * math.sqrt(count))
        reach, error = student(count, miss), deviation / math.sqrt(count)
        return cls(mean, mean - (reach + max(-shift, 0)) * error, mean + (reach + max(shift, 0)) * error)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def widened(self, below: float, above: float) -> "Estimate":
        return Estimate(self.mean, self.lower - below, self.upper + above)


def student(count: int, miss: float) -> float:
    """How many standard errors the mean of `count` batches exceeds with probability `miss`."""
    return -float(np.asarray(special.stdtrit(count - 1, miss)))


class Budget(Checkpointable):
    """An error rate that is spent look by look.

    A look's share is fixed before its data are drawn, and the shares never add up to more than the whole.
    So all looks hold together at the stated level, however many there are and whichever is reported.
    """

    STORED = {"left": "left"}

    def __init__(self, total: float) -> None:
        self.left = total

    def spend(self, share: float) -> float:
        spent = share * self.left
        self.left -= spent
        return spent
