"""The distributions that users give, and their conversion to random factors.

SciPy's distributions are recognised by their attributes and class names, because `scipy.stats` is slow to
import and does not export all of its classes.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scenarist.problems.core.arrays import Floats, Ints, as_floats, refuse_where
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.uncertainty import headers
from scenarist.problems.uncertainty.factors import (
    EllipticalFactor,
    Factor,
    FiniteFactor,
    SamplerFactor,
    SamplerFunction,
    UnivariateFactor,
)

if TYPE_CHECKING:
    from scenarist.problems.uncertainty.input_types import FixedData, ScipyDistribution

AxisIndex: TypeAlias = ArrayLike | slice | EllipsisType | None  # what NumPy takes as the index of one axis

MAX_ENUMERATED_RANGE = 10_000  # a discrete SciPy distribution whose range is no wider counts as finite
# Probabilities are normalised silently if their sum is within the first of these of one. They are normalised
# with a warning if it is within the second, and refused otherwise.
PROBABILITY_ROUNDING_ERROR = 1e-7
LARGEST_PROBABILITY_ERROR = 0.01


class Discrete:
    """A distribution with finitely many outcomes.

    values: the outcomes, along the first axis. Each is a number, or an array whose entries occur together.
    probabilities: one for each outcome, summing to one. By default they are those in the index of `values`,
        if it is a pandas frame or series whose index holds any, and otherwise equal.

    For example, `Discrete([10, 20, 40], [0.3, 0.5, 0.2])` is a number, and `Discrete([[1, 2], [3, 4]])` a
    vector that is (1, 2) or (3, 4).
    """

    def __init__(self, values: "FixedData", probabilities: ArrayLike | None = None) -> None:
        self.values = as_floats("values", values)
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("values: expected a list of at least one outcome")
        if probabilities is None:
            probabilities = index_probabilities(values)
        self.probabilities = normalised_probabilities("probabilities", probabilities, len(self.values))


class Joint:
    """One draw of a distribution that is shared by several places in a problem.

    law: a multivariate scipy.stats distribution, a `Discrete`, or a function of (rng, size) that returns
        `size` draws along its first axis.

    Index or unpack it like an array, and put the parts wherever they belong. For example, after
    `price, demand = Joint(stats.multivariate_normal(mean, cov))`, the arguments `d=[price]` and
    `h_upper=[0, demand]` are correlated.
    """

    def __init__(self, law: "Discrete | ScipyDistribution | SamplerFunction") -> None:
        if not is_distribution(law) or isinstance(law, Joint):
            raise InputError(
                f"Joint: expected a distribution or a sampler function, got {type(law).__name__}"
            )
        shape = distribution_shape("Joint", law)
        if is_entrywise(law) and shape:
            raise InputError(
                "Joint: expected a multivariate distribution; this one draws each entry independently"
            )
        # All the parts of a draw share its factor, and differ in which of its coordinates they stand for.
        self.factor = factor_of("Joint", law)
        self.coordinates: Ints = np.arange(self.factor.width).reshape(shape)

    def __getitem__(self, key: AxisIndex | tuple[AxisIndex, ...]) -> "Joint":
        """Return the part of the draw that this NumPy index selects."""
        index: Any = key
        part = copy(self)
        part.coordinates = np.asarray(self.coordinates[index])
        return part

    def __iter__(self) -> Iterator["Joint"]:
        """Iterate over the parts along the first axis."""
        return (self[i] for i in range(len(self.coordinates)))


def normalised_probabilities(name: str, probabilities: ArrayLike | None, count: int) -> Floats:
    """Return the argument called `name` as `count` probabilities that sum to one. None gives equal ones."""
    if probabilities is None:
        return np.full(count, 1 / count)
    weights = as_floats(name, probabilities)
    if weights.shape != (count,):
        raise InputError(f"{name}: expected shape ({count},), one per outcome, got {weights.shape}")
    refuse_where(name, weights < 0, "is negative")
    total = float(weights.sum())
    # The slack admits a sum such as 0.99, which rounding puts just past the limit.
    if not abs(total - 1) <= LARGEST_PROBABILITY_ERROR + 1e-12:
        raise InputError(f"{name} sum to {total:.10g}, not to 1")
    if abs(total - 1) > PROBABILITY_ROUNDING_ERROR:
        warn(f"{name} sum to {total:.10g}; they were normalised")
    return weights / total


def index_probabilities(value: Any) -> NDArray[Any] | None:
    """Return the probabilities that a pandas frame or series holds in its index, or None."""
    index = getattr(value, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        header = headers.normalised_header(str(name))
        if header in headers.PROBABILITY_HEADERS + headers.POSSIBLE_PROBABILITY_HEADERS:
            weights = np.asarray(value.index.get_level_values(level))
            sum_to_one = weights.dtype.kind == "f" and abs(weights.sum() - 1) <= LARGEST_PROBABILITY_ERROR
            if header in headers.PROBABILITY_HEADERS or sum_to_one:
                return weights
    return None


def is_distribution(value: object) -> bool:
    """Return whether a value is meant as a distribution: one of ours, one of SciPy's, or a sampler."""
    return (
        isinstance(value, Discrete | Joint)
        or callable(value)
        or hasattr(value, "rvs")
        or hasattr(value, "icdf")
    )


def is_entrywise(distribution: object) -> bool:
    """Return whether this is a frozen univariate SciPy distribution.

    Its parameters may be arrays. It then stands for an array whose entries are drawn independently.
    """
    return hasattr(distribution, "ppf") and hasattr(distribution, "dist")


def distribution_shape(name: str, distribution: Any) -> tuple[int, ...]:
    """Return the shape of one draw of a distribution that was given in the argument called `name`."""
    if isinstance(distribution, Discrete):
        return tuple(distribution.values.shape[1:])
    if isinstance(distribution, Joint):
        return tuple(distribution.coordinates.shape)
    if is_entrywise(distribution):
        median = np.asarray(distribution.ppf(0.5))
        if not np.isfinite(median).all():
            raise _invalid_parameters(name, distribution.dist.name)
        return median.shape
    factor = factor_of(name, distribution)
    if isinstance(factor, SamplerFactor):
        return factor.shape
    return (factor.width,) if isinstance(factor, EllipticalFactor) else ()


def entry_distribution(distribution: Any, entry: int, shape: tuple[int, ...]) -> Any:
    """Return the distribution of one flat entry, where an entrywise one fills an array of this shape."""
    unfrozen = distribution.dist

    def at_entry(name: str, parameter: Any) -> Any:
        if unfrozen.name == "poisson_binom" and name == "p":  # its last axis runs over the trials
            trials = np.shape(parameter)[-1]
            return np.broadcast_to(parameter, (*shape, trials)).reshape(-1, trials)[entry]
        return np.broadcast_to(parameter, shape).flat[entry]

    names = [*(unfrozen.shapes or "").replace(",", " ").split(), "loc", "scale"]
    positional = [at_entry(name, value) for name, value in zip(names, distribution.args, strict=False)]
    keywords = {name: at_entry(name, value) for name, value in distribution.kwds.items()}
    return unfrozen(*positional, **keywords)


def as_discrete_entries(variable: Any) -> NDArray[np.object_] | None:
    """Return an array with a `Discrete` for each independent entry of a SciPy random variable.

    Return None unless the variable is discrete and has few outcomes, as Binomial(n=20, p=0.5) does.
    """
    if not any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__):
        return None
    low, high = variable.support()
    if not np.max(high - low) <= MAX_ENUMERATED_RANGE:
        return None
    steps = np.arange(np.max(high - low) + 1)
    steps = np.expand_dims(steps, tuple(range(1, 1 + np.ndim(low))))  # outcomes first, then the entries
    values, masses = np.broadcast_arrays(low + steps, variable.pmf(low + steps))
    entries = np.empty(masses.shape[1:], object)
    for index in np.ndindex(entries.shape):
        entry_values, entry_masses = values[:, *index], masses[:, *index]
        possible = entry_masses > 0
        entries[index] = Discrete(entry_values[possible], entry_masses[possible])
    return entries


def factor_of(name: str, distribution: Any) -> Factor:
    """Return the factor whose coordinates are one flattened draw of a distribution.

    `name` is the argument in which the distribution was given.
    """
    if isinstance(distribution, Discrete):
        outcomes = distribution.values.reshape(len(distribution.values), -1).T
        return FiniteFactor(outcomes, distribution.probabilities)
    if is_entrywise(distribution):
        return _frozen_univariate_factor(distribution)

    class_name = type(distribution).__name__
    if class_name in ("rv_histogram", "rv_sample"):
        return _frozen_univariate_factor(distribution())
    if class_name == "multivariate_normal_frozen":
        mean, covariance = as_floats(name, distribution.mean), as_floats(name, distribution.cov)
        return EllipticalFactor.from_scale_matrix(mean, covariance)
    if class_name == "multivariate_t_frozen":
        mean, scale_matrix = as_floats(name, distribution.loc), as_floats(name, distribution.shape)
        return EllipticalFactor.from_scale_matrix(mean, scale_matrix, float(distribution.df))
    if class_name == "gaussian_kde":
        return SamplerFactor.from_function(
            lambda rng, size: distribution.resample(size, rng).T.squeeze(), name
        )

    if isinstance(distribution, type) or (hasattr(distribution, "rvs") and callable(distribution)):
        raise InputError(f"{name}: expected a frozen scipy.stats distribution, such as norm(0, 1)")
    if hasattr(distribution, "icdf"):
        return _random_variable_factor(name, distribution)
    if hasattr(distribution, "rvs"):
        return SamplerFactor.from_function(
            lambda rng, size: distribution.rvs(size=size, random_state=rng), name
        )
    return SamplerFactor.from_function(distribution, name)


def _frozen_univariate_factor(distribution: Any) -> Factor:
    """Return the factor of a frozen univariate SciPy distribution, which is finite if it has few outcomes."""
    low, high = distribution.support()
    unfrozen = distribution.dist
    listed_values = getattr(unfrozen, "xk", None)  # of rv_discrete(values=...), before the shift by `loc`
    if listed_values is not None:
        values = listed_values - listed_values[0] + low
        masses = unfrozen.pk
    elif hasattr(unfrozen, "pmf") and high - low <= MAX_ENUMERATED_RANGE:
        values = np.arange(low, high + 1)
        masses = distribution.pmf(values)
    else:
        return UnivariateFactor(distribution, unfrozen.name)
    possible = masses > 0
    return FiniteFactor(np.asarray(values, np.float64)[None, possible], masses[possible] / masses.sum())


def _random_variable_factor(name: str, variable: Any) -> Factor:
    """Return the factor of a random variable of SciPy's newer interface, such as Normal()."""
    class_name = type(variable).__name__
    median = variable.icdf(0.5)
    if np.isnan(median).any():
        raise _invalid_parameters(name, class_name)
    if np.ndim(median) > 0:
        return SamplerFactor.from_function(lambda rng, size: variable.sample(size, rng=rng), name)
    entries = as_discrete_entries(variable)
    if entries is not None:
        return factor_of(name, entries[()])
    return UnivariateFactor(_FrozenAdapter(variable), getattr(variable, "name", class_name))


def _invalid_parameters(name: str, family: str) -> InputError:
    return InputError(f"{name}: the parameters of the {family} distribution are not valid")


@dataclass(frozen=True, eq=False)
class _FrozenAdapter:
    """Gives a SciPy random variable, such as Normal(), the method names of a frozen distribution."""

    variable: Any

    def ppf(self, levels: Any) -> Any:
        return self.variable.icdf(levels)

    def mean(self) -> Any:
        return self.variable.mean()

    def median(self) -> Any:
        return self.variable.median()

    def var(self) -> Any:
        return self.variable.variance()

    def support(self) -> Any:
        return self.variable.support()
