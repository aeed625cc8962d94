"""Rules for the barrier parameter μ.

The *products* are d z, of each distance from a bound and its multiplier. On the central path all equal μ.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from functools import partial

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.problems.core.arrays import MIN_DIVISOR
from scenarist.workers.nonlinear.messages import Residuals

CENTRING_TOLERANCE = 10.0  # κ_ε: a barrier problem is solved once its error is within this multiple of μ
LINEAR_FACTOR, SUPERLINEAR_POWER = 0.2, 1.5  # κ_μ and θ_μ
SMALL_MU, SMALL_MU_DIVISOR = 1e-4, 1.2  # below the first, the geometric rules divide μ by the second only


def is_centred(residuals: Residuals, mu: float) -> bool:
    """Return whether the barrier problem of this μ counts as solved."""
    return residuals.optimality_error(mu) <= CENTRING_TOLERANCE * mu


def superlinear(mu: float) -> float:
    """Return the next μ by the rule of Wächter and Biegler (2006)."""
    return float(min(LINEAR_FACTOR * mu, mu**SUPERLINEAR_POWER))


def geometric(divisor: float, mu: float) -> float:
    """Return the next μ by the rule of Shanbhag (2005, equations 3.59 and 3.60)."""
    return mu / (divisor if mu > SMALL_MU else SMALL_MU_DIVISOR)


class BarrierRule(Checkpointable, ABC):
    """A way to choose μ, which is asked at every iteration."""

    @abstractmethod
    def next_mu(self, mu: float, residuals: Residuals, floor: float) -> float:
        """Return μ for the next step. It is not lowered below `floor`."""


class Monotone(BarrierRule):
    """Keeps μ until its barrier problem is solved, and then lowers it by a fixed function."""

    def __init__(self, lowered: Callable[[float], float]) -> None:
        self._lowered = lowered

    def next_mu(self, mu: float, residuals: Residuals, floor: float) -> float:
        """Return the first μ of the sequence whose barrier problem is not yet solved."""
        while mu > floor and is_centred(residuals, mu):
            mu = max(self._lowered(mu), floor)
        return mu


class Adaptive(BarrierRule):
    """Lets μ follow the spread of the products.

    That free mode (Vanderbei and Shanno, 1999; Lukšan, Matonoha and Vlček, 2010) need not converge. So
    whenever the error stops falling, the rule turns to a monotone mode (Nocedal, Wächter and Waltz, 2009).
    """

    STORED = {"errors": "_recent_errors", "free": "_free_mode"}

    MEMORY, REDUCTION = 4, 0.9  # the error must be within this share of the largest of the last so many
    MONOTONE_SHARE = 0.8  # of the mean product, at which the monotone mode begins
    MAX_MU = 1e3
    ERROR_SHARE = 1e-2  # μ is not lowered below this share of the error, unless the mean product is

    def __init__(self) -> None:
        self._recent_errors: deque[float] = deque(maxlen=self.MEMORY)
        self._free_mode = True
        self._monotone = Monotone(superlinear)

    def next_mu(self, mu: float, residuals: Residuals, floor: float) -> float:
        """Return σ times the mean product, or in the monotone mode that rule's μ."""
        if not residuals.bound_count:
            return self._monotone.next_mu(mu, residuals, floor)
        error = residuals.optimality_error(0.0)
        mean_product = residuals.product_sum / max(residuals.bound_count, MIN_DIVISOR)
        recent = self._recent_errors
        if len(recent) == self.MEMORY and error > self.REDUCTION * max(recent):
            if not self._free_mode:
                return self._monotone.next_mu(mu, residuals, floor)
            self._free_mode = False
            return max(min(self.MONOTONE_SHARE * mean_product, self.MAX_MU), floor)

        self._free_mode = True
        recent.append(error)
        sigma = _centring_parameter(residuals.min_product / mean_product)
        safeguard = min(mean_product, self.ERROR_SHARE * error, mu)
        return max(min(sigma * mean_product, self.MAX_MU), safeguard, floor)


def _centring_parameter(xi: float) -> float:
    """Return σ = 0.1 min((1 − ξ) / 20ξ, 2)³, where ξ is the least product over the mean."""
    xi = max(xi, MIN_DIVISOR)
    return 0.1 * min((1 - xi) / (20 * xi), 2) ** 3


class QuasiCentral(BarrierRule):
    """Sets μ to σD once the distance D from the quasi-central path is small (Argáez, 1997).

    D ignores the dual residual and vanishes on the path. So that residual is tested too, and μ falls by no
    more than the factor σ.
    """

    NEIGHBOURHOOD = 0.8  # times μ for each bound: the largest D that counts as small
    SIGMA = 0.01

    def next_mu(self, mu: float, residuals: Residuals, floor: float) -> float:
        """Return σD near the path, and otherwise μ as it is."""
        distance = distance_from_path(residuals, mu)
        near_path = distance <= self.NEIGHBOURHOOD * mu * max(residuals.bound_count, 1)
        if near_path and residuals.optimality_error(mu) <= CENTRING_TOLERANCE**2 * mu:
            return max(self.SIGMA * min(max(distance, mu), CENTRING_TOLERANCE * mu), min(floor, mu))
        return mu


def distance_from_path(residuals: Residuals, mu: float) -> float:
    """Return D = ‖c‖² + Σ (dz − μ)² / dz, where c holds the constraints."""
    centring = residuals.product_sum - 2 * mu * residuals.bound_count + mu**2 * residuals.reciprocal_sum
    return residuals.squared_violation + max(centring, 0.0)


# By the values of the option `barrier`.
BARRIER_RULES: dict[str, Callable[[], BarrierRule]] = {
    "superlinear": partial(Monotone, superlinear),
    "slow": partial(Monotone, partial(geometric, 2.0)),
    "fast": partial(Monotone, partial(geometric, 4.0)),
    "adaptive": Adaptive,
    "centrality": QuasiCentral,
}
