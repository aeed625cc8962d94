"""The options of a run. Each is declared once, with its default, its check and its help.

The command line's flags and AMPL's keywords follow from these declarations. Which options a method accepts
is declared with the method, in its family.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_SAMPLES

SCHEMES = ("auto", "monte-carlo", "antithetic", "latin-hypercube", "sobol", "importance")
DEFAULT_SCHEME = "sobol"
SUBSETS = ("all", "monte-carlo", "residual-sorted", "residual-weighted")
CUTS = ("auto", "single", "multi")
REFORMULATIONS = ("kkt", "strong-duality", "gap-penalty")
# The options that each replace one part of an interior-point preset, with their choices.
PARTS = {
    "complementarity": ("penalty", "relaxation"),
    "step": ("sparse", "dense", "cg-diagonal", "cg-cholesky", "cg-projection"),
    "acceptance": ("filter", "lagrangian", "curvilinear", "luksan", "centrality"),
    "barrier": ("superlinear", "slow", "fast", "adaptive", "centrality"),
}

EXACT_TOL = 1e-6  # the default relative gap between proven bounds
STATISTICAL_TOL = 1e-2  # the default relative width of a confidence interval
RESIDUAL_TOL = 1e-8  # the default residual of a complementarity problem
CVAR_LEVEL = 0.95
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Check(NamedTuple):
    """The values that an option can take."""

    text_type: type  # as which a command line gives the value
    holds: Callable[[Any], bool]
    expected: str  # completes "expected …" in an error


class Option(NamedTuple):
    """What is declared of an option, besides its name and default."""

    check: Check
    help: str
    flag: str | None  # if it is not simply the name with hyphens
    may_change_on_resuming: bool


def option(
    default: Any, check: Check, help: str, flag: str | None = None, may_change_on_resuming: bool = False
) -> Any:
    """Declare a field of `Options`. A default of None leaves the value to the method."""
    return field(default=default, metadata={Option: Option(check, help, flag, may_change_on_resuming)})


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _one_of(choices: tuple[str, ...]) -> Check:
    return Check(str, lambda value: value in choices, f"one of {', '.join(choices)}")


def _whole(least: int) -> Check:
    return Check(int, lambda value: _is_whole(value, least), f"a whole number of at least {least}")


def _number(holds: Callable[[Any], bool], expected: str) -> Check:
    return Check(float, lambda value: _is_real(value) and holds(value), f"a number {expected}")


def _interior_point_part(name: str, role: str) -> Any:
    return option(
        None, _one_of(PARTS[name]), f"{role} in the interior-point method: {', '.join(PARTS[name])}."
    )


_NOT_NEGATIVE = _number(lambda value: 0 <= value < math.inf, "of at least 0")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of one run, each of which is checked when they are made."""

    method: str = option(
        "auto", Check(str, lambda value: isinstance(value, str), "one of the methods' names"), "The method."
    )
    tol: float | None = option(
        None,
        _number(lambda value: 0 < value < 1, "between 0 and 1"),
        "The relative optimality gap to reach: 1e-6; 0.01 for a confidence interval; a residual of 1e-8.",
    )
    abs_tol: float | None = option(
        None, _number(lambda value: 0 < value < math.inf, "above 0"), "An absolute gap that is enough."
    )
    samples: int | None = option(None, _whole(1), "Use a sample of this many scenarios.")
    seed: int = option(0, _whole(0), "The seed of all samples.")
    sampling: str = option("auto", _one_of(SCHEMES), f"How samples are drawn: {', '.join(SCHEMES)}.")
    confidence: float = option(
        0.95,
        _number(lambda value: 0.5 <= value < 1, "from 0.5 to below 1, such as 0.95"),
        "The level of confidence intervals.",
    )
    cvar_level: float | None = option(
        None,
        _number(lambda value: 0 <= value < 1, "from 0 to below 1, such as 0.95"),
        f"CVaR is the mean beyond this quantile ({CVAR_LEVEL}).",
    )
    cvar_weight: float | None = option(
        None,
        _number(lambda value: 0 <= value <= 1, "from 0 to 1"),
        "The objective is (1 − this) × mean + this × CVaR.",
    )
    workers: int | None = option(
        None, _whole(0), "Ray workers; 0 stays in this process.", may_change_on_resuming=True
    )
    address: str | None = option(
        None,
        Check(str, lambda value: isinstance(value, str), "the address of a Ray cluster"),
        "A running Ray cluster.",
        may_change_on_resuming=True,
    )
    time_limit: float | None = option(
        None,
        _number(lambda value: value >= 0, "of seconds"),
        "Stop after this many seconds.",
        may_change_on_resuming=True,
    )
    max_iterations: int | None = option(
        None, _whole(1), "Stop after this many iterations.", may_change_on_resuming=True
    )
    checkpoint: str | None = option(
        None,
        Check(Path, lambda value: isinstance(value, str) and value != "", "a folder"),
        "Save checkpoints in this folder, and resume from it.",
        may_change_on_resuming=True,
    )
    cuts: str | int = option(
        "auto",
        Check(
            str,
            lambda value: value in CUTS or _is_whole(value, 1),
            f"{', '.join(CUTS)} or a number of groups",
        ),
        "Optimality cuts per iteration: auto, single, multi, or a number of scenario groups.",
    )
    inexact: bool = option(
        True,
        Check(bool, lambda value: value in (True, False), "True or False"),
        "Let subproblems stop early.",
        flag="--inexact/--exact",
    )
    epsilon: float = option(1e-3, _NOT_NEGATIVE, "The relative accuracy ε of the first iteration's cuts.")
    epsilon_decay: float = option(
        5.0, _number(lambda value: value > 1, "above 1"), "Divides ε after each iteration."
    )
    beta: float = option(4.0, _NOT_NEGATIVE, "Standard errors by which sampled cuts are lowered.")
    subset: str = option(
        "all", _one_of(SUBSETS), f"Which scenarios early iterations solve: {', '.join(SUBSETS)}."
    )
    complementarity: str | None = _interior_point_part("complementarity", "How pairs are treated")
    step: str | None = _interior_point_part("step", "How Newton systems are solved")
    acceptance: str | None = _interior_point_part("acceptance", "How steps are accepted")
    barrier: str | None = _interior_point_part("barrier", "How the barrier parameter μ falls")
    starts: int | None = option(None, _whole(1), "Solve a nonlinear problem from this many starting points.")
    reformulation: str | None = option(
        None,
        _one_of(REFORMULATIONS),
        f"The single-level form of a bilevel program: {', '.join(REFORMULATIONS)}.",
    )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Return the options among a function's arguments, and ignore the other arguments."""
        return cls(**{name: value for name, value in keywords.items() if name in DECLARED})

    def __post_init__(self) -> None:
        for name, declared in DECLARED.items():
            value = getattr(self, name)
            if value is None and DEFAULTS[name] is None:
                continue
            if declared.check.text_type is Path and isinstance(value, os.PathLike):
                value = os.fspath(value)
            if not declared.check.holds(value):
                raise InputError(f"{name}: expected {declared.check.expected}, got {value!r}")
            if _is_real(value):  # NumPy's numbers become plain ones, which JSON can hold
                value = int(value) if isinstance(value, Integral) else float(value)
            object.__setattr__(self, name, value)
        if self.samples and self.samples > MAX_SAMPLES:
            raise InputError(f"samples: expected at most {MAX_SAMPLES:,}, got {self.samples}")
        if self.address and self.workers == 0:
            raise InputError("workers=0 runs in this process, so it cannot be combined with an address")
        if self.cvar_level is not None and self.cvar_weight is None:
            raise InputError("cvar_level: also give cvar_weight, the share of CVaR in the objective (0 to 1)")

    def as_keywords(self) -> dict[str, Any]:
        """Return every option by its name."""
        return {name: getattr(self, name) for name in DECLARED}

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        return {name: value for name, value in self.as_keywords().items() if value != DEFAULTS[name]}

    def fixed_by_checkpoint(self) -> dict[str, Any]:
        """Return the options that a resumed run must share with the run that was saved."""
        keywords = self.as_keywords()
        return {name: keywords[name] for name in keywords if not DECLARED[name].may_change_on_resuming}

    def refuse(self, subject: str, *names: str) -> None:
        """Raise an error if any of these options was given, saying that it does not apply to `subject`."""
        refused = [name for name in self.given() if name in names]
        if refused:
            raise InputError(f"{', '.join(refused)}: does not apply to {subject}")


DECLARED: dict[str, Option] = {entry.name: entry.metadata[Option] for entry in fields(Options)}
DEFAULTS: dict[str, Any] = {entry.name: entry.default for entry in fields(Options)}
