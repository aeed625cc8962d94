"""The content of a stoch file: groups of random entries, each independent of the others."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scenarist.problems.core.limits import MAX_NUMBERS, check_size
from scenarist.problems.io.smps.core import Core, Entry
from scenarist.problems.io.smps.records import Record
from scenarist.problems.uncertainty.distributions import normalised_probabilities
from scenarist.problems.uncertainty.factors import FiniteFactor, UnivariateFactor

MODES = ("REPLACE", "ADD", "MULTIPLY")  # how a random value changes the core's value
_MAX_PROBABILITY = 1.01  # it may exceed 1 by a little, as a group's probabilities are rescaled to sum to 1


@dataclass
class RandomGroup:
    """Entries that are drawn together: one INDEP entry, one block, or all the entries under SCENARIOS.

    A group has either a continuous distribution or a list of outcomes. An outcome lists only the entries in
    which it differs from its parent, which is an earlier outcome or else the core.
    """

    description: str  # for messages, such as "block B1"
    record: Record  # the group's first line
    mode: str  # one of MODES
    entries: dict[Entry, Record] = field(default_factory=dict)  # each with the first line that names it
    outcomes: list[dict[Entry, float]] = field(default_factory=list)
    parents: list[int | None] = field(default_factory=list)  # of each outcome; None stands for the core
    probabilities: list[float] = field(default_factory=list)
    scenario_indices: dict[str, int] = field(default_factory=dict)  # by name, if the outcomes are scenarios
    distribution: Any = None  # a frozen scipy.stats distribution

    def add_outcome(
        self, record: Record, probability: str, changes: dict[Entry, float], parent: int | None = None
    ) -> None:
        """Add an outcome. Its probability is given as the word that stands in `record`."""
        value = record.parse_number(probability)
        if not 0 <= value <= _MAX_PROBABILITY:
            raise record.error(f"the probability {probability} is not between 0 and 1")
        self.probabilities.append(value)
        self.outcomes.append(changes)
        self.parents.append(parent)

    def to_factor(self, core: Core) -> FiniteFactor | UnivariateFactor:
        """Return the group as a random vector, with one coordinate for each of its entries."""
        if self.distribution is not None:
            return UnivariateFactor(self.distribution, self.distribution.dist.name)

        place = self.record.place
        size = len(self.entries) * len(self.outcomes)
        check_size(f"{place}: the table of {self.description}", size, "numbers", MAX_NUMBERS)
        coordinates = {entry: i for i, entry in enumerate(self.entries)}
        neutral_values = np.array([self._neutral_value(entry, core) for entry in self.entries])
        values = np.empty((len(self.entries), len(self.outcomes)))
        for k, (changes, parent) in enumerate(zip(self.outcomes, self.parents, strict=True)):
            values[:, k] = neutral_values if parent is None else values[:, parent]
            values[[coordinates[entry] for entry in changes], k] = list(changes.values())

        probabilities = normalised_probabilities(
            f"{place}: the probabilities of {self.description}", self.probabilities, len(self.outcomes)
        )
        return FiniteFactor(values, probabilities)

    def _neutral_value(self, entry: Entry, core: Core) -> float:
        """Return the value that, in this group's mode, leaves an entry as it is in the core."""
        if self.mode == "ADD":
            return 0.0
        if self.mode == "MULTIPLY":
            return 1.0
        return core.value(entry)
