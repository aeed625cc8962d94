"""Declares bilevel programs, and their methods."""

from typing import Literal, NamedTuple

from scenarist.master.nonlinear.family import INTERIOR_POINT_OPTIONS, NONLINEAR_ADVICE
from scenarist.master.nonlinear.presets import PRESETS
from scenarist.master.run.family import SAMPLE_OPTIONS, Family, Method, lazy
from scenarist.master.run.options import PARTS, Options

_LOCAL_OPTIONS = INTERIOR_POINT_OPTIONS | SAMPLE_OPTIONS | {"reformulation"}
_PENALTY_OPTIONS = _LOCAL_OPTIONS.difference(PARTS)


class Strategy(NamedTuple):
    """How a method combines local solves with branch and bound."""

    local_method: str  # of the single-level form; the name of an interior-point method, or "penalty"
    branching: Literal["never", "if small", "only"]  # "only" makes no local solves, and has no node limit
    any_reformulation: bool = True  # whether it accepts reformulations other than "kkt"


def _method(name: str, accepts: frozenset[str], strategy: Strategy) -> Method:
    """Return a method that accepts these options, and whose `build` gives its strategy."""
    return Method(name, accepts, lambda: strategy, strict=True)


BILEVEL = Family(
    noun="a bilevel program",
    problem_type="scenarist.problems.bilevel.problem:Bilevel",
    result_type="scenarist.master.bilevel.result:BilevelResult",
    methods=(
        _method("auto", _LOCAL_OPTIONS, Strategy("auto", "if small")),
        *(_method(name, _LOCAL_OPTIONS, Strategy(name, "never")) for name in PRESETS),
        _method("penalty", _PENALTY_OPTIONS, Strategy("penalty", "never", any_reformulation=False)),
        _method(
            "branch-and-bound",
            _PENALTY_OPTIONS - {"starts", "max_iterations"},
            Strategy("auto", "only", any_reformulation=False),
        ),
    ),
    solver=lazy("scenarist.master.bilevel.solve:solve_bilevel"),
    describe=lazy("scenarist.master.bilevel.describe:describe"),
    evaluation_advice=NONLINEAR_ADVICE,
    ampl_solution=lazy("scenarist.master.bilevel.ampl:ampl_solution"),
)


def strategy_of(options: Options) -> Strategy:
    """Return the strategy of the method that the options name."""
    return BILEVEL.method(options.method).build()
