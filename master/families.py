"""The table of problem families. Everything that depends on the class of a problem is looked up here."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from scenarist.master.bidding.family import BIDDING
from scenarist.master.bilevel.family import BILEVEL
from scenarist.master.games.family import NASH_GAME
from scenarist.master.lcp.family import COMPLEMENTARITY
from scenarist.master.leaders.family import LEADERS
from scenarist.master.markets.family import MARKET, MARKET_WITH_LEADERS
from scenarist.master.nonlinear.family import NONLINEAR
from scenarist.master.run.family import Family
from scenarist.master.run.options import Options
from scenarist.master.smpcc.family import STOCHASTIC_MPCC
from scenarist.master.twostage.family import TWO_STAGE
from scenarist.problems.core.errors import InputError

if TYPE_CHECKING:
    from scenarist.master.run.result import Result

FAMILIES: list[Family] = [
    TWO_STAGE,
    NASH_GAME,
    COMPLEMENTARITY,
    MARKET,
    NONLINEAR,
    STOCHASTIC_MPCC,
    BILEVEL,
    LEADERS,
    MARKET_WITH_LEADERS,
    BIDDING,
]


def family_of(problem: object, place: str = "problem:") -> Family:
    """Return a problem's family, or raise an error that begins with `place` if it has none."""
    for family in FAMILIES:
        if family.covers(problem):
            return family
    if type(problem).__module__.startswith("cvxpy"):
        raise InputError(f"{place} is a CVXPY model of one scenario; pass it through scenarist.from_cvxpy")
    classes = dict.fromkeys(family.problem_type.partition(":")[2] for family in FAMILIES)
    raise InputError(f"{place} is a {type(problem).__name__}; expected one of {', '.join(classes)}")


def method_names() -> list[str]:
    """Return the name of every family's every method."""
    return list(dict.fromkeys(name for family in FAMILIES for name in family.method_names))


def checked_options(keywords: dict[str, Any]) -> Options:
    """Return the options among these keywords, checked as far as they can be without a problem."""
    options = Options.from_keywords(keywords)
    if options.method not in method_names():
        raise InputError(f"method: expected one of {', '.join(method_names())}, got {options.method!r}")
    return options


def result_types() -> "dict[str, type[Result]]":
    """Return the class of each kind of result, by the name that a stored result gives its kind."""
    types = (resolve_name(family.result_type) for family in FAMILIES)
    return {result_type.KIND: result_type for result_type in types}
