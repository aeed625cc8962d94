"""How scenarios are cut into chunks and cut groups. Neither depends on the number of workers."""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Ints, even_edges
from scenarist.problems.twostage.model import Model, SecondStage

MAX_CHUNKS, MIN_COARSE_CHUNKS = 4096, 32
COST_PER_CHUNK = 2**19  # a few milliseconds of compiled work


@dataclass(frozen=True)
class Partition:
    """Both arrays hold edges: chunk i is scenarios chunks[i] … chunks[i + 1] − 1."""

    chunks: Ints
    groups: Ints

    @classmethod
    def of(cls, model: Model, groups: int) -> "Partition":
        count = len(model.scenarios)
        return cls(even_edges(count, chunk_count(model)), even_edges(count, groups))

    @classmethod
    def coarse(cls, model: Model, groups: int, length: int) -> "Partition":
        """For a single pass, which has no warm starts but its neighbours: chunks of about this length."""
        count = len(model.scenarios)
        chunks = min(chunk_count(model), max(1 << (count // length).bit_length() >> 1, MIN_COARSE_CHUNKS))
        return cls(even_edges(count, chunks), even_edges(count, groups))

    def groups_of(self, start: int, stop: int) -> range:
        """The groups that scenarios start … stop − 1 fall in."""
        first, last = np.searchsorted(self.groups, [start, stop - 1], "right") - 1
        return range(first, last + 1)

    def cut(self, start: int, stop: int) -> tuple[range, Ints]:
        """Those groups, and their edges within that run."""
        groups = self.groups_of(start, stop)
        return groups, np.clip(self.groups[groups.start : groups.stop + 1], start, stop) - start


def scenario_cost(stage: SecondStage) -> float:
    """A rough measure of one solve: the entries, weighted for pivots or for a dense factorisation."""
    factorisation = min(stage.n, 300) ** 3 / 100 if stage.quadratic else 0
    return len(stage.base) * (1 + stage.m / 200) + factorisation


def round_cost(model: Model) -> float:
    return len(model.scenarios) * scenario_cost(model.second)


def chunk_count(model: Model) -> int:
    """A power of two, so that chunks divide evenly among the usual numbers of workers and groups."""
    wanted = min(max(round_cost(model) / COST_PER_CHUNK, 2), MAX_CHUNKS)
    return min(1 << round(math.log2(wanted)), len(model.scenarios))
