"""Scenarist solves two-stage decision problems under uncertainty by splitting them by scenario."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scenarist.master.run import views as _views

if TYPE_CHECKING:
    from scenarist.api import evaluate, from_cvxpy, read, read_scenarios, solve
    from scenarist.jobs.client import Job, Jobs
    from scenarist.master.run.evaluation import Evaluation
    from scenarist.master.run.result import Iteration, Result
    from scenarist.problems.bidding.problem import Bidding
    from scenarist.problems.bilevel.players import Player
    from scenarist.problems.bilevel.problem import Bilevel
    from scenarist.problems.core.errors import InputError, InputWarning
    from scenarist.problems.games.game import NashGame
    from scenarist.problems.lcp.problem import StochasticLCP
    from scenarist.problems.leaders.problem import NashStackelberg
    from scenarist.problems.markets.market import Market
    from scenarist.problems.nonlinear.problem import MPCC
    from scenarist.problems.smpcc.problem import StochasticMPCC
    from scenarist.problems.twostage.problem import TwoStageQP
    from scenarist.problems.uncertainty.distributions import Discrete, Joint
    from scenarist.workers.pool.base import PoolError

__all__ = [
    "MPCC",
    "Bidding",
    "Bilevel",
    "Discrete",
    "Evaluation",
    "InputError",
    "InputWarning",
    "Iteration",
    "Job",
    "Jobs",
    "Joint",
    "Market",
    "NashGame",
    "NashStackelberg",
    "Player",
    "PoolError",
    "Result",
    "StochasticLCP",
    "StochasticMPCC",
    "TwoStageQP",
    "evaluate",
    "from_cvxpy",
    "read",
    "read_scenarios",
    "solve",
]

# Names load on first use, so that the command line starts without NumPy.
_MODULES = {
    "Bidding": "problems.bidding.problem",
    "Bilevel": "problems.bilevel.problem",
    "Discrete": "problems.uncertainty.distributions",
    "Evaluation": "master.run.evaluation",
    "InputError": "problems.core.errors",
    "InputWarning": "problems.core.errors",
    "Iteration": "master.run.result",
    "Job": "jobs.client",
    "Jobs": "jobs.client",
    "Joint": "problems.uncertainty.distributions",
    "MPCC": "problems.nonlinear.problem",
    "Market": "problems.markets.market",
    "NashGame": "problems.games.game",
    "NashStackelberg": "problems.leaders.problem",
    "Player": "problems.bilevel.players",
    "PoolError": "workers.pool.base",
    "Result": "master.run.result",
    "StochasticLCP": "problems.lcp.problem",
    "StochasticMPCC": "problems.smpcc.problem",
    "TwoStageQP": "problems.twostage.problem",
    "evaluate": "api",
    "from_cvxpy": "api",
    "read": "api",
    "read_scenarios": "api",
    "solve": "api",
}

_views.register(lambda: import_module("scenarist.reports.views"))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'scenarist' has no attribute {name!r}")
    return getattr(import_module(f"scenarist.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
