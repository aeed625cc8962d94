"""The laws that users give, and the factors that stand for them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, as_floats, refuse_where
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.uncertainty import headers as naming
from scenarist.problems.uncertainty.factors import (
    EllipticalFactor,
    Factor,
    FiniteFactor,
    SamplerFactor,
    UnivariateFactor,
)

MAX_LISTED_VALUES = 10_000  # a discrete scipy law with no more than these can be enumerated
ROUNDING_ERROR = 1e-7
LARGEST_PROBABILITY_ERROR = 0.01


def normalised(name: str, probabilities: Any, count: int) -> Floats:
    """`count` probabilities that sum to one; equal ones if none are given."""
    if probabilities is None:
        return np.full(count, 1 / count)
    weights = as_floats(name, probabilities)
    if weights.shape != (count,):
        raise InputError(f"{name}: expected shape ({count},), one per outcome, got {weights.shape}")
    refuse_where(name, weights < 0, "is negative")
    total = float(weights.sum())
    if not abs(total - 1) <= LARGEST_PROBABILITY_ERROR + 1e-12:
        raise InputError(f"{name} sum to {total:.10g}, not to 1")
    if abs(total - 1) > ROUNDING_ERROR:
        warn(f"{name} sum to {total:.10g}; they were normalised")
    return weights / total


def index_probabilities(value: Any) -> Any:
    """Return the probabilities that a pandas frame or series holds in its index, or None."""
    index = getattr(value, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        header = naming.key(str(name))
        if header in naming.PROBABILITY + naming.PERHAPS_PROBABILITY:
            weights = np.asarray(value.index.get_level_values(level))
            sum_to_one = weights.dtype.kind == "f" and abs(weights.sum() - 1) <= LARGEST_PROBABILITY_ERROR
            if header in naming.PROBABILITY or sum_to_one:
                return weights
    return None


class Discrete:
    """A finite law: `values[i]`, a number or an array, occurs with `probabilities[i]` (default: equal)."""

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        self.values = as_floats("values", values)
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("values: expected a list of at least one outcome")
        if probabilities is None:
            probabilities = index_probabilities(values)
        self.probabilities = normalised("probabilities", probabilities, len(self.values))


class Joint:
    """One draw that feeds several places: index it, and put the parts wherever they belong.

    `law` is a multivariate scipy.stats law, a `Discrete`, or a function of (rng, size) that returns
    `size` draws along its first axis.
    """

    def __init__(self, law: Any) -> None:
        if not is_distribution(law) or isinstance(law, Joint):
            raise InputError(f"Joint: expected a law or a sampler function, got {type(law).__name__}")
        shape = distribution_shape("Joint", law)
        if is_entrywise(law) and shape:
            raise InputError("Joint: expected a multivariate law; this one draws each entry independently")
        self._factor = factor_of("Joint", law)
        self._coordinates = np.arange(self._factor.width).reshape(shape)

    def __getitem__(self, key: Any) -> "Joint":
        part = copy(self)
        part._coordinates = np.asarray(self._coordinates[key])
        return part

    def __iter__(self) -> Iterator["Joint"]:
        return (self[i] for i in range(len(self._coordinates)))


def is_distribution(value: Any) -> bool:
    return (
        isinstance(value, Discrete | Joint)
        or callable(value)
        or hasattr(value, "rvs")
        or hasattr(value, "icdf")
    )


def is_entrywise(law: Any) -> bool:
    """Whether this is a frozen univariate scipy law, whose parameters may be arrays."""
    return hasattr(law, "ppf") and hasattr(law, "dist")


def distribution_shape(name: str, law: Any) -> tuple[int, ...]:
    """The shape of one draw."""
    if isinstance(law, Discrete):
        return tuple(law.values.shape[1:])
    if isinstance(law, Joint):
        return tuple(law._coordinates.shape)
    if is_entrywise(law):
        median = np.asarray(law.ppf(0.5))
        if not np.isfinite(median).all():
            raise InputError(f"{name}: the parameters of the {law.dist.name} law are not valid")
        return median.shape
    factor = factor_of(name, law)
    if isinstance(factor, SamplerFactor):
        return factor.shape
    return (factor.width,) if isinstance(factor, EllipticalFactor) else ()


def entry_distribution(law: Any, entry: int, shape: tuple[int, ...]) -> Any:
    """An entrywise law's law for one flat entry of an array of this shape."""

    def own(name: str, parameter: Any) -> Any:
        if law.dist.name == "poisson_binom" and name == "p":  # its last axis runs over the trials
            trials = np.shape(parameter)[-1]
            return np.broadcast_to(parameter, (*shape, trials)).reshape(-1, trials)[entry]
        return np.broadcast_to(parameter, shape).flat[entry]

    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    arguments = [own(name, value) for name, value in zip(names, law.args, strict=False)]
    return law.dist(*arguments, **{name: own(name, value) for name, value in law.kwds.items()})


def discrete_entries(variable: Any) -> Any:
    """Return a scipy random variable with few outcomes, such as Binomial(), as an array with a `Discrete`
    for each of its independent entries. Return None for any other law."""
    if not any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):  # not exported
        return None
    low, high = variable.support()
    if not np.max(high - low) <= MAX_LISTED_VALUES:
        return None
    steps = np.arange(np.max(high - low) + 1).reshape(-1, *(1,) * np.ndim(low))
    points, masses = np.broadcast_arrays(low + steps, variable.pmf(low + steps))
    entries = np.empty(masses.shape[1:], object)
    for index in np.ndindex(entries.shape):
        mass = masses[:, *index]
        entries[index] = Discrete(points[:, *index][mass > 0], mass[mass > 0])
    return entries


def factor_of(name: str, law: Any) -> Factor:
    """The factor whose coordinates are one draw of the law, flattened."""
    if isinstance(law, Discrete):
        return FiniteFactor(law.values.reshape(len(law.values), -1).T, law.probabilities)
    if is_entrywise(law):
        return _univariate(law)
    kind = type(law).__name__
    if kind in ("rv_histogram", "rv_sample"):
        return _univariate(law())
    if kind == "multivariate_normal_frozen":
        return EllipticalFactor.of(as_floats(name, law.mean), as_floats(name, law.cov))
    if kind == "multivariate_t_frozen":
        return EllipticalFactor.of(as_floats(name, law.loc), as_floats(name, law.shape), float(law.df))
    if kind == "gaussian_kde":
        return SamplerFactor.of(lambda rng, size: law.resample(size, rng).T.squeeze(), name)
    if isinstance(law, type) or (hasattr(law, "rvs") and callable(law)):
        raise InputError(f"{name}: expected a frozen scipy.stats law, such as norm(0, 1)")
    if hasattr(law, "icdf"):
        if np.isnan(median := law.icdf(0.5)).any():
            raise InputError(f"{name}: the parameters of the {kind} law are not valid")
        if np.ndim(median) == 0 and (listed := discrete_entries(law)) is not None:
            return factor_of(name, listed[()])
        if np.ndim(median) == 0:
            return UnivariateFactor(_AsFrozen(law), getattr(law, "name", kind))
        return SamplerFactor.of(lambda rng, size: law.sample(size, rng=rng), name)
    if hasattr(law, "rvs"):
        return SamplerFactor.of(lambda rng, size: law.rvs(size=size, random_state=rng), name)
    return SamplerFactor.of(law, name)


def _univariate(law: Any) -> Factor:
    low, high = law.support()
    listed = getattr(law.dist, "xk", None)
    if listed is None and not (hasattr(law.dist, "pmf") and high - low <= MAX_LISTED_VALUES):
        return UnivariateFactor(law, law.dist.name)
    points = np.arange(low, high + 1) if listed is None else listed - listed[0] + low
    mass = law.pmf(points) if listed is None else law.dist.pk
    return FiniteFactor(np.asarray(points, np.float64)[None, mass > 0], mass[mass > 0] / mass.sum())


@dataclass(frozen=True, eq=False)
class _AsFrozen:
    """A scipy.stats random variable, such as Normal(), under the method names of a frozen law."""

    variable: Any

    def __getattr__(self, name: str) -> Any:
        names = {"ppf": "icdf", "var": "variance", "mean": "mean", "median": "median", "support": "support"}
        if name not in names:
            raise AttributeError(name)
        return getattr(self.variable, names[name])
