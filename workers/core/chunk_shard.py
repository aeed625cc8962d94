"""A shard whose chunks of scenarios hold iterates, as those of the interior-point methods do."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from scenarist.problems.core.arrays import Ints, even_edges
from scenarist.problems.uncertainty.scenarios import Scenarios

MIN_WEIGHT = 1e-9  # relative to an equal share; a scenario that costs nothing must still be feasible

ChunkCall = tuple[Callable[..., Any], tuple[Any, ...]]  # an operation, and its arguments after the chunk


class StatefulChunk(Protocol):
    """Consecutive scenarios, with a state that is carried from one iteration to the next."""

    def state(self) -> Any:
        """Return the state from which the chunk could go on. Later steps must not change it."""

    def restore(self, state: Any) -> None:
        """Give a newly made chunk a saved state."""


@dataclass(kw_only=True)
class ChunkShard(ABC):
    """Consecutive chunks, which are built at the first call. The pool calls the methods by name."""

    scenarios: Scenarios
    edges: Ints  # of the chunks
    initial_states: list[Any] = field(default_factory=list)  # none for chunks that start afresh
    snapshots: dict[int, list[Any]] = field(default_factory=dict)  # for checkpoints, by number
    chunks: list[StatefulChunk] = field(default_factory=list)
    disposable: ClassVar[bool] = False  # the iterates are not a cache, so the pool must not drop them

    @abstractmethod
    def new_chunk(self, start: int, stop: int) -> StatefulChunk:
        """Return the chunk of the scenarios start … stop − 1."""

    def split(self, parts: int) -> Sequence[Self]:
        """Return smaller shards. They have no factorisations or trial points, so split between iterations."""
        states = [chunk.state() for chunk in self.chunks] if self.chunks else self.initial_states
        shards = []
        for first, last in pairwise(even_edges(len(self.edges) - 1, parts)):
            edges = self.edges[first : last + 1]
            shard = replace(
                self,
                scenarios=self.scenarios.restricted(int(edges[0]), int(edges[-1])),
                edges=edges,
                initial_states=states[first:last],
                snapshots={number: snapshot[first:last] for number, snapshot in self.snapshots.items()},
                chunks=[],
            )
            shards.append(shard)
        return shards

    def take_snapshot(self, deferred: list[ChunkCall], number: int) -> None:
        """Keep the chunks' states under a number. The last one stays too, in case this is interrupted."""
        snapshots = {number: self.run(deferred, (_state_of, ()))}
        if number - 1 in self.snapshots:
            snapshots[number - 1] = self.snapshots[number - 1]
        self.snapshots = snapshots

    def snapshot_states(self, number: int) -> list[Any]:
        """Return the states that were kept under a number."""
        return self.snapshots[number]

    def run(self, deferred: list[ChunkCall], call: ChunkCall, seconds: float = math.inf) -> list[Any]:
        """Make the deferred calls, which have no replies, and then return each chunk's reply to `call`.

        Raises TimeoutError if the seconds run out between two chunks.
        """
        deadline = time.monotonic() + seconds
        operation, arguments = call
        replies = []
        with np.errstate(all="ignore"):
            if not self.chunks:
                self._build_chunks()
            for chunk in self.chunks:
                if time.monotonic() > deadline:
                    raise TimeoutError
                for deferred_operation, deferred_arguments in deferred:
                    deferred_operation(chunk, *deferred_arguments)
                replies.append(operation(chunk, *arguments))
        return replies

    def _build_chunks(self) -> None:
        chunks = [self.new_chunk(start, stop) for start, stop in pairwise(self.edges.tolist())]
        for chunk, state in zip(chunks, self.initial_states, strict=False):
            chunk.restore(state)
        self.chunks = chunks
        self.initial_states = []


def _state_of(chunk: StatefulChunk) -> Any:
    return chunk.state()
