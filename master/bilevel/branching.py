"""Branch and bound on the pairs (Bard and Moore, 1990). A branch sets a member to zero: no big M."""

import heapq
import math
from collections.abc import Callable
from itertools import count

import numpy as np

from scenarist.master.bilevel.pieces import OPEN, PairedProgram, Sides
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.workers.solvers.solution import Solution

ROUNDING_EVERY = 16  # nodes
LONGEST_CHAIN, CONFLICTS_TRIED = 3, 2  # in a search by flips


class Unbounded(Exception):
    """A whole piece is."""


class Tree:
    def __init__(self, paired: PairedProgram, progress: Progress) -> None:
        self._paired, self._progress, self._numbers = paired, progress, count()
        self.value, self.nodes = math.inf, 0
        self.best: tuple[Floats, Sides] | None = None
        self._open = [(-math.inf, 0, next(self._numbers), np.full(len(paired.members), OPEN, np.int8))]
        self._closed = math.inf  # the least bound of a node that was not branched on

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0][0] if self._open else math.inf, self.value)

    def offer(self, sides: Sides) -> Solution:
        """Solves a piece."""
        found = self._solve(sides)
        if found.outcome == "unbounded":
            raise Unbounded
        if found.outcome == "optimal" and found.value < self.value:
            self.value, self.best = found.value, (found.x, sides)
        return found

    def search(self, tolerance: Callable[[], float], max_nodes: float) -> bool:
        """Best bound first, and among equals the deepest. Returns whether no node is left."""
        while self._open and self._open[0][0] < self.value - tolerance():
            if self.nodes >= max_nodes:
                return False
            bound, depth, _, sides = self._open[0]
            children = self._children(bound, sides, tolerance())
            heapq.heappop(self._open)  # only now, so that the bound holds if the run is stopped
            for own, child in children:
                heapq.heappush(self._open, (own, depth - 1, next(self._numbers), child))
        return True

    def _children(self, bound: float, sides: Sides, tolerance: float) -> list[tuple[float, Sides]]:
        left, self.nodes = np.flatnonzero(sides == OPEN), self.nodes + 1
        found = self._solve(sides) if len(left) else self.offer(sides)
        if found.outcome == "infeasible":
            return []
        bound, overlaps = max(bound, found.bound), np.ones(len(left))
        if found.outcome == "optimal" and len(left):
            gaps = self._paired.gaps(found.x)[left].clip(0)
            overlaps = gaps.prod(axis=1)
            if bound < self.value - tolerance and (
                gaps.min(axis=1).max() < 1e-6 or self.nodes % ROUNDING_EVERY == 1
            ):
                self.offer(self._paired.nearest(found.x, sides))
        elif found.outcome == "unbounded":  # a pair that its ray opens on both sides, or else on one
            growth = (self._paired.gaps(found.x) - self._paired.gaps(0 * found.x))[left].clip(0)
            overlaps = growth.prod(axis=1) + 1e-6 * growth.sum(axis=1)
        if bound >= self.value - tolerance or not len(left):
            self._closed = min(self._closed, bound)
            return []
        chosen = np.arange(len(sides)) == left[overlaps.argmax()]
        return [(bound, np.where(chosen, side, sides).astype(np.int8)) for side in (0, 1)]

    def improve_by_flips(self, tolerance: float) -> None:
        """For a tree too large to close. Each pair in turn changes side, with any that forbid that."""
        idle, pairs = 0, len(self._paired.members)
        for step in count():
            if self.best is None or idle == pairs:
                return
            before = self.value
            self._flip(self.best[1], [step % pairs])
            idle = 0 if self.value < before - tolerance else idle + 1

    def _flip(self, sides: Sides, chain: list[int]) -> None:
        flipped = sides.copy()
        flipped[chain] = 1 - flipped[chain]
        before, found = self.value, self.offer(flipped)
        if found.outcome == "infeasible" and len(chain) < LONGEST_CHAIN:
            conflicts = [
                pair for pair in self._paired.conflicts(flipped, found.z).tolist() if pair not in chain
            ]
            for pair in conflicts[:CONFLICTS_TRIED]:
                if self.value == before:
                    self._flip(sides, [*chain, pair])

    def _solve(self, sides: Sides) -> Solution:
        self._progress.stop_at_deadline()
        found = self._paired.solve(sides, self._progress.deadline)
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        return found
