"""Scenario sources. A scenario is a vector ξ with a probability, and any run of them is made on demand."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from scenarist.problems.arrays import Floats
from scenarist.problems.laws import Factor, FiniteFactor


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

    def drawn(self, size: int, seed: int) -> "Sample":
        return Sample(self.factors, size, seed)

    def label(self, index: int) -> str:
        return f"scenario {index}"

    def mean(self) -> Floats:
        return np.concatenate([np.empty(0), *(factor.mean() for factor in self.factors)])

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
        return super().label(index) + (f" ({self.names[index - self.first]})" if self.names else "")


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


@dataclass(frozen=True)
class Sample(Scenarios):
    """`size` equally likely draws from independent factors. Draw i depends on (seed, i) alone."""

    parts: tuple[Factor, ...]
    size: int
    seed: int

    @property
    def count(self) -> int:
        return self.size

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (FiniteFactor(*self.block(0, self.size)),)

    def drawn(self, size: int, seed: int) -> "Sample":
        """Another sample of the underlying law."""
        return Sample(self.parts, size, seed)

    def mean(self) -> Floats:
        """The mean of the underlying law."""
        return Product(self.parts).mean()

    def block(self, start: int, stop: int) -> tuple[Floats, Floats]:
        # Philox gives four words per counter value, so each scenario owns a fixed run of counters.
        counters = (len(self.parts) + 3) // 4
        words = np.random.Philox(self.seed).advance(start * counters).random_raw((stop - start, 4 * counters))
        levels = ((words.T >> np.uint64(12)) + 0.5) * 2.0**-52  # strictly inside (0, 1)
        rows = [part.quantile(levels[i]) for i, part in enumerate(self.parts)]
        return np.concatenate([np.empty((0, stop - start)), *rows]), np.full(stop - start, 1 / self.size)


def from_factors(factors: list[Factor], names: tuple[str, ...] = ()) -> Scenarios:
    """The simplest source with these factors; `names` label the outcomes of a lone finite one."""
    if len(factors) == 1 and isinstance(factors[0], FiniteFactor):
        return Table(factors[0].outcomes, factors[0].probabilities, names)
    return Product(tuple(factors))
