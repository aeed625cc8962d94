"""Scenario sources. A scenario is a vector ξ with a probability, and any run of them is made on demand."""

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
from scenarist.problems.uncertainty.designs import levels
from scenarist.problems.uncertainty.factors import (
    Factor,
    FiniteFactor,
    SamplerFactor,
    UnivariateFactor,
    branch,
)
from scenarist.problems.uncertainty.importance import Tilt

MAX_ENUMERATED_BY_DEFAULT = 10**6


class Scenarios(ABC):
    @property
    @abstractmethod
    def count(self) -> int | None:
        """How many scenarios there are; None if they cannot be enumerated."""

    @property
    @abstractmethod
    def factors(self) -> tuple[Factor, ...]:
        """Independent factors whose product is this source's law."""

    @abstractmethod
    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """ξ (coordinates × scenarios) and the probabilities of scenarios start … stop − 1."""

    def restricted(self, start: int, stop: int) -> "Scenarios":
        """What a worker needs in order to make scenarios start … stop − 1."""
        return self

    def drawn(self, size: int, seed: int, scheme: str | None = None) -> "Sample":
        return Sample(self.factors, size, seed, scheme or Sample.scheme)

    @property
    def width(self) -> int:
        return sum(factor.width for factor in self.factors)

    def listed(self) -> "Table":
        """The same scenarios, made once."""
        return self if isinstance(self, Table) else Table(*self.block(0, len(self)))

    def label(self, index: int) -> str:
        return f"scenario {index}"

    def name(self, index: int) -> str | int:
        """What stands for a scenario in an exported table."""
        return index

    def rows(self, figures: Callable[[int, int], Floats], at_once: int) -> Iterator[list[str | float]]:
        """Each scenario's name and probability, and its row of figures(start, stop)."""
        for start in range(0, len(self), at_once):
            stop = min(start + at_once, len(self))
            both = zip(self.block(start, stop)[1].tolist(), figures(start, stop).tolist(), strict=True)
            for k, (probability, own) in enumerate(both, start):
                yield [self.name(k), probability, *own]

    def check_index(self, k: int) -> None:
        if not isinstance(k, Integral) or not 0 <= k < len(self):
            raise InputError(f"k: expected a scenario from 0 to {len(self) - 1}, got {k!r}")

    def mean(self) -> Floats:
        return np.concatenate([np.empty(0), *(factor.mean for factor in self.factors)])

    def __len__(self) -> int:
        if self.count is None:
            raise TypeError("a continuous law has no length")
        return self.count


@dataclass(frozen=True)
class Table(Scenarios):
    """Listed scenarios. A worker's slice keeps the numbering of the whole through `first`."""

    values: Floats
    probabilities: Floats
    names: tuple[str, ...] = ()
    first: int = 0

    @property
    def count(self) -> int:
        return len(self.probabilities)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (FiniteFactor(self.values, self.probabilities),)

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        run = slice(start - self.first, stop - self.first)
        return self.values[:, run], self.probabilities[run]

    def restricted(self, start: int, stop: int) -> "Table":
        names = self.names[start - self.first : stop - self.first]
        return Table(*self.block(start, stop), names, start)

    def label(self, index: int) -> str:
        return super().label(index) + (f" ({self.name(index)})" if self.names else "")

    def name(self, index: int) -> str | int:
        return self.names[index - self.first] if self.names else index

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.values, self.probabilities, self.names, self.first)


@dataclass(frozen=True)
class Product(Scenarios):
    """Every combination of independent factors, numbered with the last factor changing fastest."""

    parts: tuple[Factor, ...]

    @property
    def count(self) -> int | None:
        sizes = [len(part.probabilities) for part in self.parts if isinstance(part, FiniteFactor)]
        return math.prod(sizes) if len(sizes) == len(self.parts) else None

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.parts

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        rest = np.arange(start, stop)
        rows, probabilities = [np.empty((0, len(rest)))], np.ones(len(rest))
        for part in reversed(self.parts):
            assert isinstance(part, FiniteFactor)
            rest, outcome = np.divmod(rest, len(part.probabilities))
            rows.append(part.outcomes.take(outcome, axis=1))
            probabilities *= part.probabilities[outcome]
        return np.concatenate(rows[::-1]), probabilities

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.parts,)


@dataclass(frozen=True)
class Sample(Scenarios):
    """`size` draws from independent factors, in independent batches of equal total weight.

    A draw depends on these fields and its index alone. Under a tilt the weights sum to one only on average.
    """

    parts: tuple[Factor, ...]
    size: int
    seed: int
    scheme: str = "monte-carlo"
    stream: tuple[int, ...] = ()  # samples of different streams are independent
    batches: int = 1
    tilt: Tilt | None = None

    @property
    def count(self) -> int:
        return self.size

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (FiniteFactor(*self.block(0, self.size)),)

    def drawn(self, size: int, seed: int, scheme: str | None = None) -> "Sample":
        """Another sample of the underlying law."""
        return replace(self, size=size, seed=seed, scheme=scheme or self.scheme, batches=1)

    def mean(self) -> Floats:
        """The mean of the underlying law."""
        return Product(self.parts).mean()

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        seed = np.random.SeedSequence(self.seed, spawn_key=self.stream)
        dimension = sum(part.dimension for part in self.parts) + (self.tilt is not None)
        edges, designs, shares = even_edges(self.size, self.batches).tolist(), [], []
        for batch, (first, last) in enumerate(pairwise(edges)):
            if first < stop and start < last:
                run = max(start, first) - first, min(stop, last) - first
                own = branch(seed, 0, batch) if self.batches > 1 else seed
                designs.append(levels(self.scheme, own, dimension, last - first, *run))
                shares.append(np.full(run[1] - run[0], 1 / ((len(edges) - 1) * (last - first))))
        points, weights = np.concatenate(designs, axis=1), np.concatenate(shares)
        if self.tilt:
            points, ratios = self.tilt.apply(points)
            weights *= ratios
        try:
            xi = outcomes(self.parts, points, lambda i, part: part.draws(branch(seed, 1, i), start, stop))
        except MemoryError:
            raise
        except Exception as error:  # in the user's law or sampler, which makes many scenarios in one call
            cause = error if isinstance(error, InputError) else f"a law raised {error!r}"
            where = f"scenario {start}" + f" or one of the next {stop - start - 1:,}" * (stop > start + 1)
            raise InputError(f"{cause}, in drawing {where}") from error
        return xi, weights

    def fingerprint_parts(self) -> object:
        """Which sample of its law this is. The first draws vouch for the way in which all are made."""
        first = self.block(0, min(self.size, 16))
        return (
            self.size,
            self.batches,
            f"{self.seed} {self.stream} {self.scheme}",
            self.tilt and rounded(self.tilt.effects),
            rounded(np.vstack(first)),
        )


def outcomes(
    parts: tuple[Factor, ...], points: Floats, draw: Callable[[int, SamplerFactor], Floats]
) -> Floats:
    """ξ at these levels. `draw` supplies the coordinates of the i-th factor if it takes none."""
    xi, row, level = np.empty((sum(part.width for part in parts), points.shape[1])), 0, 0
    families: dict[Hashable, list[tuple[UnivariateFactor, int, int]]] = {}
    for i, part in enumerate(parts):
        if isinstance(part, UnivariateFactor):
            families.setdefault(part.family, []).append((part, row, level))
        elif isinstance(part, SamplerFactor):
            xi[row : row + part.width] = draw(i, part)
        else:
            xi[row : row + part.width] = part.quantile(points[level : level + part.dimension])
        row, level = row + part.width, level + part.dimension
    for members in families.values():
        family, rows, axes = map(list, zip(*members, strict=True))
        xi[rows] = UnivariateFactor.quantiles(family, points[axes])
    return xi


def is_enumerated(scenarios: Scenarios) -> bool:
    """Whether all these scenarios are used unless a sample is asked for."""
    return isinstance(scenarios, Table) or (scenarios.count or math.inf) <= MAX_ENUMERATED_BY_DEFAULT


def from_factors(factors: list[Factor], names: tuple[str, ...] = ()) -> Scenarios:
    """The simplest source with these factors; `names` label the outcomes of a lone finite one."""
    if len(factors) == 1 and isinstance(factors[0], FiniteFactor):
        return Table(factors[0].outcomes, factors[0].probabilities, names)
    return Product(tuple(factors))
