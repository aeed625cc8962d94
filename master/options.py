"""The options of a run: each declared once, and checked before any work starts."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from scenarist.problems.errors import InputError

METHODS = ("auto", "lshaped", "extensive")
CUTS = ("auto", "single", "multi")


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    tol: float = 1e-6  # on the gap between the bounds, relative to the objective
    samples: int | None = None  # solve one sample of this size instead of the whole law
    seed: int = 0
    workers: int | None = None
    address: str | None = None
    time_limit: float | None = None  # seconds
    max_iterations: int | None = None
    cuts: str | int = "auto"  # cuts per iteration: one, one per scenario, or this many groups
    inexact: bool = True
    epsilon: float = 1e-3  # the first round's accuracy, relative to the objective
    epsilon_decay: float = 5.0  # ε is divided by this after every round

    def __post_init__(self) -> None:
        self._require("method", self.method in METHODS, f"one of {', '.join(METHODS)}")
        self._require("tol", _is_real(self.tol) and 0 < self.tol < 1, "a number between 0 and 1")
        for name, least in (("samples", 1), ("workers", 0), ("max_iterations", 1)):
            value = getattr(self, name)
            self._require(
                name, value is None or _is_whole(value, least), f"a whole number of at least {least}"
            )
        self._require("seed", _is_whole(self.seed, 0), "a whole number of at least 0")
        self._require(
            "address", self.address is None or isinstance(self.address, str), "the address of a Ray cluster"
        )
        limit = self.time_limit
        self._require("time_limit", limit is None or (_is_real(limit) and limit >= 0), "a number of seconds")
        self._require(
            "cuts", self.cuts in CUTS or _is_whole(self.cuts, 1), f"{', '.join(CUTS)} or a number of groups"
        )
        self._require("inexact", self.inexact in (True, False), "True or False")
        self._require(
            "epsilon", _is_real(self.epsilon) and 0 <= self.epsilon < math.inf, "a number of at least 0"
        )
        self._require(
            "epsilon_decay", _is_real(self.epsilon_decay) and self.epsilon_decay > 1, "a number above 1"
        )
        if self.address and self.workers == 0:
            raise InputError("workers=0 runs in this process, so it cannot be combined with an address")
        for name, value in vars(self).items():  # NumPy numbers become plain ones
            if _is_real(value):
                object.__setattr__(self, name, int(value) if isinstance(value, Integral) else float(value))

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(f"{name}: expected {expected}, got {getattr(self, name)!r}")


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
