"""The types of the data that users pass to the problem classes.

The classes of SciPy and of the data-frame libraries are described by protocols, so that naming them costs
no import.
"""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Protocol, SupportsFloat, TypeAlias

from numpy.typing import ArrayLike

from scenarist.problems.uncertainty.distributions import Discrete, Joint
from scenarist.problems.uncertainty.factors import SamplerFunction


class SparseMatrix(Protocol):
    """A scipy.sparse array or matrix."""

    def toarray(self) -> Any: ...


class FrozenDistribution(Protocol):
    """A scipy.stats distribution with its parameters given, such as norm(0, 1) or dirichlet([1, 2])."""

    def rvs(self, *, size: Any, random_state: Any) -> Any: ...


class RandomVariable(Protocol):
    """A random variable of the newer scipy.stats interface, such as Normal(mu=0, sigma=1)."""

    def icdf(self, p: Any, /) -> Any: ...


class KernelDensity(Protocol):
    """A scipy.stats.gaussian_kde."""

    def resample(self, size: Any, seed: Any, /) -> Any: ...


class DataFrame(Protocol):
    """A table with named columns: one of pandas, polars or Arrow, or what `read_scenarios` returns."""

    @property
    def columns(self) -> Any: ...


class ArrowStream(Protocol):
    """Anything that exports the Arrow stream interface, such as a record-batch reader or a series."""

    def __arrow_c_stream__(self) -> Any: ...


class ArrowDataset(Protocol):
    """An Arrow or Parquet dataset."""

    @property
    def schema(self) -> Any: ...


# A number, or a dense or sparse vector or matrix.
FixedData: TypeAlias = ArrayLike | SupportsFloat | SparseMatrix | Sequence[object]

ScipyDistribution: TypeAlias = FrozenDistribution | RandomVariable | KernelDensity
Distribution: TypeAlias = Discrete | Joint | ScipyDistribution | SamplerFunction

# Fixed data, the same with a leading scenario axis, a distribution, or nested sequences that mix numbers and
# distributions. The items of a sequence are typed as `object`, which is what mypy infers for a mixed list.
RandomData: TypeAlias = FixedData | Distribution

# A table with a row per scenario, or the path of a CSV or Parquet file that holds one.
TableSource: TypeAlias = str | PathLike[str] | DataFrame | ArrowStream | ArrowDataset

# Whatever can give the scenarios of a model's random symbols.
ScenarioData: TypeAlias = RandomData | TableSource

# Marks some variables: True for all of them, a flag for each, or a list of indices.
FlagsOrIndices: TypeAlias = bool | ArrayLike
