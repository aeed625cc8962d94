"""The options of a run: each declared once, and checked before any work starts."""

import math
import os
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MOST_SAMPLES

STATISTICAL = ("sampled", "cut-sampling")
COMPLEMENTARITY = ("newton", "splitting")
PRESETS = (
    "interior",
    "linear-slow",
    "linear-fast",
    "curvilinear-slow",
    "curvilinear-fast",
    "luksan",
    "argaez",
    "argaez-inexact",
    "hei",
)
BILEVEL, BEST_RESPONSES = ("penalty", "branch-and-bound"), ("gauss-seidel", "jacobi")
METHODS = (
    "auto",
    "lshaped",
    "extensive",
    *STATISTICAL,
    *COMPLEMENTARITY,
    *PRESETS,
    *BILEVEL,
    *BEST_RESPONSES,
)
REFORMULATIONS = ("kkt", "strong-duality", "gap-penalty")
PARTS = {
    "complementarity": ("penalty", "relaxation"),
    "step": ("sparse", "dense", "cg-diagonal", "cg-cholesky", "cg-projection"),
    "acceptance": ("filter", "lagrangian", "curvilinear", "luksan", "centrality"),
    "barrier": ("superlinear", "slow", "fast", "adaptive", "centrality"),
}
SUBSETS = ("all", "monte-carlo", "residual-sorted", "residual-weighted")
CUTS = ("auto", "single", "multi")
SCHEMES = ("auto", "monte-carlo", "antithetic", "latin-hypercube", "sobol", "importance")
DEFAULT_SCHEME = "sobol"
EXACT_TOL, STATISTICAL_TOL, RESIDUAL_TOL, CVAR_LEVEL = 1e-6, 1e-2, 1e-8, 0.95
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_CUTTING = ("cvar_weight", "cuts", "inexact", "epsilon", "epsilon_decay", "beta")


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = "auto"
    tol: float | None = None  # on the gap between the bounds, relative to the objective
    abs_tol: float | None = None  # a gap this small is enough, whatever the objective
    samples: int | None = None  # one sample in place of the law, or a statistical method's first size
    seed: int = 0
    sampling: str = "auto"
    confidence: float = 0.95
    cvar_level: float | None = None
    cvar_weight: float | None = None  # the objective is (1 − weight) × mean + weight × CVaR
    workers: int | None = None
    address: str | None = None
    time_limit: float | None = None  # seconds
    max_iterations: int | None = None
    checkpoint: str | None = None  # a folder
    cuts: str | int = "auto"  # cuts per iteration: one, one per scenario, or this many groups
    inexact: bool = True
    epsilon: float = 1e-3  # the first round's accuracy, relative to the objective
    epsilon_decay: float = 5.0  # ε is divided by this after every round
    beta: float = 4.0  # a sampled cut is lowered by this many standard errors
    subset: str = "all"  # which scenarios a round of splitting solves, or an interior-point step moves
    complementarity: str | None = None  # this and the next three replace one part of an interior preset
    step: str | None = None
    acceptance: str | None = None
    barrier: str | None = None
    starts: int | None = None  # the given start, and seeded random ones
    reformulation: str | None = None  # of a bilevel program, as one level

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """From those of a function's arguments that are options."""
        return cls(
            **{option.name: arguments[option.name] for option in fields(cls) if option.name in arguments}
        )

    def __post_init__(self) -> None:
        for name, choices in {
            "method": METHODS,
            "sampling": SCHEMES,
            "subset": SUBSETS,
            "reformulation": REFORMULATIONS,
            **PARTS,
        }.items():
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        for name, least in {"samples": 1, "workers": 0, "max_iterations": 1, "seed": 0, "starts": 1}.items():
            self._require(name, _is_whole(getattr(self, name), least), f"a whole number of at least {least}")
        self._require("samples", (self.samples or 0) <= MOST_SAMPLES, f"at most {MOST_SAMPLES:,}")
        ranges: dict[str, tuple[Any, str]] = {
            "tol": (lambda v: 0 < v < 1, "between 0 and 1"),
            "abs_tol": (lambda v: 0 < v < math.inf, "above 0"),
            "confidence": (lambda v: 0.5 <= v < 1, "from 0.5 to below 1, such as 0.95"),
            "cvar_level": (lambda v: 0 <= v < 1, "from 0 to below 1, such as 0.95"),
            "cvar_weight": (lambda v: 0 <= v <= 1, "from 0 to 1"),
            "time_limit": (lambda v: v >= 0, "of seconds"),
            "epsilon": (lambda v: 0 <= v < math.inf, "of at least 0"),
            "epsilon_decay": (lambda v: v > 1, "above 1"),
            "beta": (lambda v: 0 <= v < math.inf, "of at least 0"),
        }
        for name, (holds, expected) in ranges.items():
            value = getattr(self, name)
            self._require(name, _is_real(value) and holds(value), f"a number {expected}")
        if isinstance(self.checkpoint, os.PathLike):
            object.__setattr__(self, "checkpoint", os.fspath(self.checkpoint))
        self._require("checkpoint", isinstance(self.checkpoint, str) and self.checkpoint != "", "a folder")
        self._require("address", isinstance(self.address, str), "the address of a Ray cluster")
        self._require(
            "cuts", self.cuts in CUTS or _is_whole(self.cuts, 1), f"{', '.join(CUTS)} or a number of groups"
        )
        self._require("inexact", self.inexact in (True, False), "True or False")
        if self.address and self.workers == 0:
            raise InputError("workers=0 runs in this process, so it cannot be combined with an address")
        if self.cvar_level is not None and self.cvar_weight is None:
            raise InputError("cvar_level: also give cvar_weight, the share of CVaR in the objective (0 to 1)")
        for name, value in vars(self).items():  # NumPy numbers become plain ones
            if _is_real(value):
                object.__setattr__(self, name, int(value) if isinstance(value, Integral) else float(value))

    def check_for_optimisation(self) -> None:
        self._require("method", self.method not in COMPLEMENTARITY, "a method for optimisation")
        self._require(
            "method",
            self.method not in (*PRESETS, *BILEVEL, *BEST_RESPONSES),
            "a method for linear and quadratic problems",
        )
        self._require("subset", self.subset == "all", "all, as only splitting solves subsets")
        self.refuse("a two-stage QP", *PARTS, "starts", "reformulation")

    def check_for_complementarity(self) -> None:
        self._require(
            "method", self.method in ("auto", *COMPLEMENTARITY), "auto, newton or splitting for this problem"
        )
        self._require(
            "subset", self.subset == "all" or self.method != "newton", "all, as only splitting solves subsets"
        )
        self.refuse("a complementarity problem", *_CUTTING, "confidence", *PARTS, "starts", "reformulation")

    def check_for_nonlinear(self) -> None:
        self.require_method(*PRESETS)
        self.refuse("a nonlinear problem", *_CUTTING, "abs_tol", "reformulation")

    def check_for_bilevel(self) -> None:
        self.require_method(*PRESETS, *BILEVEL)
        self.refuse("a bilevel program", *_CUTTING, "abs_tol", "confidence", "subset")
        if self.method in BILEVEL:
            unused = ("starts", "max_iterations") * (self.method != "penalty") + ("reformulation",) * (
                self.reformulation != "kkt"
            )
            self.refuse(f"the method {self.method}", *PARTS, *unused)

    def check_for_leaders(self) -> None:
        self.require_method(*BEST_RESPONSES)
        self.refuse(
            "a Nash-Stackelberg game", *_CUTTING, "abs_tol", "confidence", "subset", "reformulation", *PARTS
        )

    def check_for_bidding(self) -> None:
        self.require_method()
        self.refuse("a bidding problem", *_CUTTING, "subset", "reformulation", *PARTS, "starts")

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {name: value for name, value in vars(self).items() if value != getattr(Options, name)}

    def idle(self, method: str, sampled: bool) -> list[str]:
        """The options that were given, and that suit the problem but not the method that solved it."""
        names = ["beta"] * (method != "cut-sampling") + ["sampling", "confidence"] * (not sampled)
        if method == "extensive":
            names += ["cuts", "inexact", "max_iterations"]
        if method == "extensive" or not self.inexact:
            names += ["epsilon", "epsilon_decay"]
        if method in ("extensive", "merit-order"):
            names += ["workers"] * bool(self.workers) + ["address"]
        return [name for name in names if name in self.given()]

    def require_method(self, *choices: str) -> None:
        expected = f"one of {', '.join(('auto', *choices))}" if choices else "auto"
        self._require("method", self.method in ("auto", *choices), f"{expected} for this problem")

    def refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if name in self.given():
                raise InputError(f"{name}: does not apply to {kind}")

    def _require(self, name: str, holds: bool, expected: str) -> None:
        unset = getattr(self, name) is None and getattr(Options, name) is None
        if not holds and not unset:
            raise InputError(f"{name}: expected {expected}, got {getattr(self, name)!r}")


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
