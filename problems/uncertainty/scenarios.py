"""Sources of scenarios: a list, a product of independent factors, or a sample.

A scenario is a vector ξ with a probability. A source makes any range of its scenarios on demand, so only a
list has to hold them all in memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral

import numpy as np

from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.fingerprint import rounded
from scenarist.problems.uncertainty.designs import uniform_points
from scenarist.problems.uncertainty.factors import (
    Factor,
    FiniteFactor,
    SamplerFactor,
    UnivariateFactor,
    child_seed,
)
from scenarist.problems.uncertainty.importance import ImportanceDensity

MAX_ENUMERATED_BY_DEFAULT = 10**6  # combinations of finite factors; a larger product is sampled
FINGERPRINT_DRAWS = 16  # of a sample, by which a checkpoint recognises it
# These keys derive independent seeds from a sample's seed: for its batches, and for its sampler functions.
_BATCH_KEY = 0
_SAMPLER_KEY = 1


class Scenarios(ABC):
    """A distribution of the vector ξ. If it has finitely many scenarios, they are numbered from 0."""

    @property
    @abstractmethod
    def count(self) -> int | None:
        """The number of scenarios, or None if they cannot be enumerated."""

    @property
    @abstractmethod
    def factors(self) -> tuple[Factor, ...]:
        """Independent factors whose product is this distribution."""

    @abstractmethod
    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return ξ (coordinates × scenarios) and the probabilities of scenarios start … stop − 1."""

    def __len__(self) -> int:
        if self.count is None:
            raise TypeError("a continuous distribution has no length")
        return self.count

    @property
    def width(self) -> int:
        """The number of coordinates of ξ."""
        return sum(factor.width for factor in self.factors)

    def mean(self) -> Floats:
        """Return the expected value of ξ."""
        return np.concatenate([np.empty(0), *(factor.mean for factor in self.factors)])

    def restricted(self, start: int, stop: int) -> "Scenarios":
        """Return a source that holds no more than a worker needs to make scenarios start … stop − 1."""
        return self

    def sample(self, size: int, seed: int, scheme: str | None = None) -> "Sample":
        """Return a sample of this distribution, by Monte Carlo unless another scheme is given."""
        return Sample(self.factors, size, seed, scheme or Sample.scheme)

    def listed(self) -> "ListedScenarios":
        """Return the same scenarios, all made at once and held in memory."""
        values, probabilities = self.block(0, len(self))
        return ListedScenarios(values, probabilities)

    def representative_values(self, count: int) -> Floats:
        """Return ξ (coordinates × scenarios) in about `count` scenarios, which are the same on every call."""
        values, _ = self.sample(count, seed=0).block(0, count)
        return values

    def label(self, index: int) -> str:
        """Return how a message refers to a scenario."""
        return f"scenario {index}"

    def name(self, index: int) -> str | int:
        """Return what stands for a scenario in an exported table."""
        return index

    def export_rows(self, figures: Callable[[int, int], Floats], at_once: int) -> Iterator[list[str | float]]:
        """Yield a row of an exported table for each scenario: its name, its probability and its figures.

        figures(start, stop) gives a row for each scenario in that range, which is at most `at_once` long.
        """
        for start in range(0, len(self), at_once):
            stop = min(start + at_once, len(self))
            probabilities = self.block(start, stop)[1].tolist()
            rows = figures(start, stop).tolist()
            for index, probability, row in zip(range(start, stop), probabilities, rows, strict=True):
                yield [self.name(index), probability, *row]

    def check_index(self, k: int) -> None:
        """Raise an InputError unless the user's argument `k` is the number of a scenario."""
        if not isinstance(k, Integral) or not 0 <= k < len(self):
            raise InputError(f"k: expected a scenario from 0 to {len(self) - 1}, got {k!r}")


@dataclass(frozen=True)
class ListedScenarios(Scenarios):
    """Scenarios that are listed one by one."""

    values: Floats  # coordinates × scenarios
    probabilities: Floats
    names: tuple[str, ...] = ()  # the user's, if there are any
    first_number: int = (
        0  # the number of the first scenario, so that a worker's slice keeps the whole's numbering
    )

    @property
    def count(self) -> int:
        return len(self.probabilities)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (FiniteFactor(self.values, self.probabilities),)

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        columns = slice(start - self.first_number, stop - self.first_number)
        return self.values[:, columns], self.probabilities[columns]

    def restricted(self, start: int, stop: int) -> "ListedScenarios":
        values, probabilities = self.block(start, stop)
        names = self.names[start - self.first_number : stop - self.first_number]
        return ListedScenarios(values, probabilities, names, first_number=start)

    def listed(self) -> "ListedScenarios":
        return self

    def representative_values(self, count: int) -> Floats:
        step = max(1, self.count // count)
        return self.values[:, ::step]

    def label(self, index: int) -> str:
        numbered = super().label(index)
        return f"{numbered} ({self.name(index)})" if self.names else numbered

    def name(self, index: int) -> str | int:
        return self.names[index - self.first_number] if self.names else index

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.values, self.probabilities, self.names, self.first_number)


@dataclass(frozen=True)
class IndependentProduct(Scenarios):
    """The product of independent factors.

    If they are all finite, its scenarios are their combinations, numbered with the last changing fastest.
    """

    independent_factors: tuple[Factor, ...]

    @property
    def count(self) -> int | None:
        sizes = [
            len(factor.probabilities)
            for factor in self.independent_factors
            if isinstance(factor, FiniteFactor)
        ]
        return math.prod(sizes) if len(sizes) == len(self.independent_factors) else None

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.independent_factors

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        # A scenario's number is written in mixed radix, with one digit for each factor's outcome.
        numbers = np.arange(start, stop)
        rows = [np.empty((0, len(numbers)))]
        probabilities = np.ones(len(numbers))
        for factor in reversed(self.independent_factors):
            assert isinstance(factor, FiniteFactor)
            numbers, outcomes = np.divmod(numbers, len(factor.probabilities))
            rows.append(factor.outcomes.take(outcomes, axis=1))
            probabilities *= factor.probabilities[outcomes]
        return np.concatenate(rows[::-1]), probabilities

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.independent_factors,)


@dataclass(frozen=True)
class Sample(Scenarios):
    """`size` draws from a product of independent factors, in independent batches of equal total weight.

    A draw depends on these fields and its index alone, so the sample is never stored. Under importance
    sampling the weights sum to one only on average.
    """

    population: tuple[Factor, ...]  # the factors of the distribution that is sampled
    size: int
    seed: int
    scheme: str = "monte-carlo"
    stream: tuple[int, ...] = ()  # samples of different streams are independent
    batches: int = 1
    importance_density: ImportanceDensity | None = None  # the importance-sampling density, if there is one

    @property
    def count(self) -> int:
        return self.size

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The sample's empirical distribution, as one factor."""
        values, weights = self.block(0, self.size)
        return (FiniteFactor(values, weights),)

    def sample(self, size: int, seed: int, scheme: str | None = None) -> "Sample":
        """Return another sample of the distribution that this one was drawn from."""
        return replace(self, size=size, seed=seed, scheme=scheme or self.scheme, batches=1)

    def mean(self) -> Floats:
        """Return the mean of the distribution that the sample was drawn from."""
        return IndependentProduct(self.population).mean()

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        seed = np.random.SeedSequence(self.seed, spawn_key=self.stream)
        uniforms, weights = self._design(seed, start, stop)
        if self.importance_density is not None:
            uniforms, likelihood_ratios = self.importance_density.apply(uniforms)
            weights *= likelihood_ratios

        def sampler_draws(number: int, sampler: SamplerFactor) -> Floats:
            return sampler.draws(child_seed(seed, _SAMPLER_KEY, number), start, stop)

        try:
            xi = scenarios_from_uniforms(self.population, uniforms, sampler_draws)
        except MemoryError:
            raise
        except Exception as error:
            raise _drawing_error(error, start, stop) from error
        return xi, weights

    def _design(self, seed: np.random.SeedSequence, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return the points of the unit cube for draws start … stop − 1, and their weights."""
        dimension = sum(factor.dimension for factor in self.population)
        if self.importance_density is not None:
            dimension += 1  # for the choice of a cell
        edges = even_edges(self.size, self.batches).tolist()
        batch_count = len(edges) - 1
        points, weights = [], []
        for batch, (batch_start, batch_stop) in enumerate(pairwise(edges)):
            if batch_stop <= start or stop <= batch_start:
                continue
            batch_size = batch_stop - batch_start
            first = max(start, batch_start) - batch_start
            last = min(stop, batch_stop) - batch_start
            batch_seed = child_seed(seed, _BATCH_KEY, batch) if self.batches > 1 else seed
            points.append(
                uniform_points(self.scheme, batch_seed, dimension, size=batch_size, start=first, stop=last)
            )
            weights.append(np.full(last - first, 1 / (batch_count * batch_size)))
        return np.concatenate(points, axis=1), np.concatenate(weights)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint tells this sample from others of the same distribution.

        The first draws are among them, so that a change in the way that draws are made is noticed.
        """
        first_draws = self.block(0, min(self.size, FINGERPRINT_DRAWS))
        return (
            self.size,
            self.batches,
            f"{self.seed} {self.stream} {self.scheme}",
            None if self.importance_density is None else rounded(self.importance_density.effects),
            rounded(np.vstack(first_draws)),
        )


def _drawing_error(error: Exception, start: int, stop: int) -> InputError:
    """Return the error for a failure in the user's distribution, which draws many scenarios in one call."""
    cause = error if isinstance(error, InputError) else f"a distribution raised {error!r}"
    where = f"scenario {start}"
    if stop > start + 1:
        where += f" or one of the next {stop - start - 1:,}"
    return InputError(f"{cause}, in drawing {where}")


def scenarios_from_uniforms(
    factors: tuple[Factor, ...], uniforms: Floats, sampler_draws: Callable[[int, SamplerFactor], Floats]
) -> Floats:
    """Return ξ (coordinates × scenarios) at these points of the unit cube (axes × scenarios).

    A sampler function takes no uniforms. If it is factor i, its coordinates are sampler_draws(i, factor).
    """
    xi = np.empty((sum(factor.width for factor in factors), uniforms.shape[1]))
    # Univariate factors are put off, with their row of ξ and their axis, to be drawn a family at a time.
    families: dict[Hashable, list[tuple[UnivariateFactor, int, int]]] = {}
    row = axis = 0
    for number, factor in enumerate(factors):
        if isinstance(factor, UnivariateFactor):
            families.setdefault(factor.family, []).append((factor, row, axis))
        elif isinstance(factor, SamplerFactor):
            xi[row : row + factor.width] = sampler_draws(number, factor)
        else:
            xi[row : row + factor.width] = factor.from_uniforms(uniforms[axis : axis + factor.dimension])
        row += factor.width
        axis += factor.dimension
    for members in families.values():
        family, rows, axes = map(list, zip(*members, strict=True))
        xi[rows] = UnivariateFactor.family_quantiles(family, uniforms[axes])
    return xi


def is_enumerated(scenarios: Scenarios) -> bool:
    """Return whether a solve uses all of these scenarios, unless the user asks for a sample."""
    return (
        isinstance(scenarios, ListedScenarios) or (scenarios.count or math.inf) <= MAX_ENUMERATED_BY_DEFAULT
    )


def scenarios_from_factors(factors: list[Factor], names: tuple[str, ...] = ()) -> Scenarios:
    """Return the simplest source with these factors. A lone finite one becomes a list, with these `names`."""
    if len(factors) == 1 and isinstance(factors[0], FiniteFactor):
        return ListedScenarios(factors[0].outcomes, factors[0].probabilities, names)
    return IndependentProduct(tuple(factors))
