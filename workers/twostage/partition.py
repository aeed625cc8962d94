"""How scenarios are cut into chunks and cut groups. Neither depends on the number of workers."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.arrays import Ints
from scenarist.problems.twostage.model import Model

FEWEST_CHUNKS, MOST_CHUNKS = 8, 2048
ENTRIES_PER_CHUNK = 2**19  # about a millisecond of compiled work


@dataclass(frozen=True)
class Partition:
    """Both arrays hold edges: chunk i is scenarios chunks[i] … chunks[i + 1] − 1."""

    chunks: Ints
    groups: Ints

    @classmethod
    def of(cls, model: Model, groups: int) -> "Partition":
        count = len(model.scenarios)
        chunks = min(max(count * len(model.second.base) // ENTRIES_PER_CHUNK, FEWEST_CHUNKS), MOST_CHUNKS)
        return cls(even_edges(count, chunks), even_edges(count, groups))


def even_edges(count: int, parts: int) -> Ints:
    """Edges of at most `parts` runs, none empty, whose lengths differ by one at most."""
    parts = min(parts, count)
    return np.array([part * count // parts for part in range(parts + 1)])
