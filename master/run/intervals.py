"""Confidence intervals from independent batches, and the sharing of an error probability among tests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.problems.core.arrays import Floats


@storable("Estimate", "mean lower upper")
@dataclass(frozen=True)
class Estimate:
    """An estimate of a mean, with a confidence interval."""

    mean: float
    lower: float
    upper: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        """Return the estimate of a mean that is known."""
        return cls(value, value, value)

    @classmethod
    def from_batches(cls, batches: Floats, alpha: float) -> "Estimate":
        """Return the mean of independent batch means, with limits that each fail with probability α.

        Student's interval is too short on the side of a long tail, so that side gains the first
        Cornish-Fisher term (Johnson, 1978). It is doubled, as the samples whose interval misses the mean are
        those that show least of the tail.
        """
        count = len(batches)
        mean = float(batches.mean())
        if not math.isfinite(mean):
            return cls.exact(mean)
        deviation = float(batches.std(ddof=1))
        if deviation == 0:
            return cls.exact(mean)
        skewness = float((((batches - mean) / deviation) ** 3).mean())
        correction = skewness * (2 * float(special.ndtri(alpha)) ** 2 + 1) / (3 * math.sqrt(count))
        t = student_quantile(count, alpha)
        standard_error = deviation / math.sqrt(count)
        lower = mean - (t + max(-correction, 0)) * standard_error
        upper = mean + (t + max(correction, 0)) * standard_error
        return cls(mean, lower, upper)

    @property
    def width(self) -> float:
        """The length of the interval."""
        return self.upper - self.lower

    def widened(self, below: float, above: float) -> "Estimate":
        """Return the estimate with its limits moved outwards by these amounts."""
        return Estimate(self.mean, self.lower - below, self.upper + above)


def student_quantile(count: int, alpha: float) -> float:
    """Return the number of standard errors that the mean of `count` batches exceeds with probability α."""
    return -float(np.asarray(special.stdtrit(count - 1, alpha)))


class AlphaSpending(Checkpointable):
    """Divides an error probability α among the tests of a sequential procedure.

    A test's share is fixed before its data are drawn, and the shares never add up to more than α. So all the
    tests hold together at the level 1 − α, however many there are and whichever is reported.
    """

    STORED = {"left": "left"}

    def __init__(self, alpha: float) -> None:
        self.left = alpha

    def spend(self, share: float) -> float:
        """Return the error probability of the next test, which takes this share of what is left."""
        spent = share * self.left
        self.left -= spent
        return spent
