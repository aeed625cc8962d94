"""Rules for the barrier parameter μ."""

from collections import deque
from collections.abc import Callable
from functools import partial

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.workers.nonlinear.replies import Errors

CENTRED = 10.0  # a barrier problem counts as solved once its error is within this multiple of μ
THESIS_SWITCH = 1e-4


class BarrierRule(Checkpointable):
    def next(self, mu: float, errors: Errors, floor: float) -> float:
        raise NotImplementedError


def is_centred(errors: Errors, mu: float) -> bool:
    return errors.of_barrier_problem(mu) <= CENTRED * mu


def superlinear(mu: float) -> float:
    """Wächter and Biegler (2006)."""
    return float(min(0.2 * mu, mu**1.5))


def thesis(factor: float, mu: float) -> float:
    """Shanbhag (2005), equations 3.59 and 3.60."""
    return mu / (factor if mu > THESIS_SWITCH else 1.2)


class Monotone(BarrierRule):
    def __init__(self, lowered: Callable[[float], float]) -> None:
        self._lowered = lowered

    def next(self, mu: float, errors: Errors, floor: float) -> float:
        while mu > floor and is_centred(errors, mu):
            mu = max(self._lowered(mu), floor)
        return mu


class Adaptive(BarrierRule):
    """μ follows the spread of the products (Vanderbei and Shanno, 1999; Lukšan, Matonoha and Vlček, 2010).

    That alone need not converge, so μ stays put whenever the error stops falling, until its barrier problem
    is solved (Nocedal, Wächter and Waltz, 2009).
    """

    STORED = {"errors": "_errors", "free": "_free"}

    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=4)
        self._free = True

    def next(self, mu: float, errors: Errors, floor: float) -> float:
        error, mean = errors.of_barrier_problem(0.0), errors.products / max(errors.sides, 1e-300)
        if not errors.sides:
            return Monotone(superlinear).next(mu, errors, floor)
        if len(self._errors) == self._errors.maxlen and error > 0.9 * max(self._errors):
            if self._free:
                self._free = False
                return max(min(0.8 * mean, 1e3), floor)
            return Monotone(superlinear).next(mu, errors, floor)
        self._free = True
        self._errors.append(error)
        evenness = max(errors.min_product / mean, 1e-300)
        share = 0.1 * min((1 - evenness) / (20 * evenness), 2) ** 3
        return max(min(share * mean, 1e3), min(mean, 1e-2 * error, mu), floor)


class QuasiCentral(BarrierRule):
    """μ ← σD near the quasi-central path (Argáez, 1997). D ignores the dual residual and vanishes on the
    path, so that residual is tested too, and μ falls by σ at most."""

    NEIGHBOURHOOD, SIGMA = 0.8, 0.01

    def next(self, mu: float, errors: Errors, floor: float) -> float:
        deviation = distance_from_path(errors, mu)
        near = deviation <= self.NEIGHBOURHOOD * mu * max(errors.sides, 1)
        if near and errors.of_barrier_problem(mu) <= CENTRED**2 * mu:
            return max(self.SIGMA * min(max(deviation, mu), CENTRED * mu), min(floor, mu))
        return mu


def distance_from_path(errors: Errors, mu: float) -> float:
    """D = ‖c‖² + Σ (dz − μ)² / dz."""
    return errors.squares + max(errors.products - 2 * mu * errors.sides + mu**2 * errors.reciprocals, 0.0)


BARRIER_RULES: dict[str, Callable[[], BarrierRule]] = {
    "superlinear": partial(Monotone, superlinear),
    "slow": partial(Monotone, partial(thesis, 2.0)),
    "fast": partial(Monotone, partial(thesis, 4.0)),
    "adaptive": Adaptive,
    "centrality": QuasiCentral,
}
