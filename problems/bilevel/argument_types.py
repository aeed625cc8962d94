"""The types of the arguments of `Bilevel`, `Player` and `NashStackelberg`.

Only type checkers import this module, so that CasADi is not loaded until a problem is built.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias

import casadi
from numpy.typing import ArrayLike

from scenarist.problems.io.tables.table import ScenarioTable
from scenarist.problems.uncertainty.distributions import Discrete, Joint


class FrozenDistribution(Protocol):
    """A distribution such as `scipy.stats.norm(0, 1)`."""

    def rvs(self, *args: Any, **kwargs: Any) -> Any: ...


class RandomVariable(Protocol):
    """A distribution such as `scipy.stats.Normal()`."""

    def icdf(self, *args: Any, **kwargs: Any) -> Any: ...


class ArrowTable(Protocol):
    """A table of PyArrow or Polars, which may be lazy. One of pandas counts as an array."""

    @property
    def schema(self) -> Any: ...


class ArrowStream(Protocol):
    """A table of any library that exports Arrow's stream interface."""

    def __arrow_c_stream__(self, *args: Any, **kwargs: Any) -> Any: ...


Symbols: TypeAlias = casadi.SX | casadi.MX | Sequence[casadi.SX | casadi.MX]
Numbers: TypeAlias = ArrayLike | casadi.DM
Expressions: TypeAlias = casadi.SX | casadi.MX | Numbers | Sequence["Expressions"]

Distribution: TypeAlias = Discrete | Joint | FrozenDistribution | RandomVariable | Callable[..., ArrayLike]
TableSource: TypeAlias = str | PathLike[str] | ScenarioTable | ArrowTable | ArrowStream
ScenarioData: TypeAlias = ArrayLike | TableSource | Distribution | Sequence["ScenarioData"]
