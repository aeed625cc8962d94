"""A branch-and-bound tree over complementarity pairs (Bard and Moore, 1990).

A node's relaxation ignores the pairs that are undecided. Each of its two children fixes one member of such a
pair at its bound, so no big-M constant is needed.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarist.master.bilevel.complementarity_qp import UNDECIDED, ComplementarityQP, Sides
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.solvers.solution import Solution

# A relaxation's solution is rounded to the nearest piece at one node in so many, and whenever its
# complementarity residual is below the tolerance.
ROUNDING_INTERVAL, COMPLEMENTARITY_TOLERANCE = 16, 1e-6
ONE_SIDED_SCORE = 1e-6  # the weight, in the choice of a pair, of a ray that moves only one of its members
MAX_FLIPS_AT_ONCE = 3  # pairs that the local search may flip together
CONFLICTS_TRIED = 2  # pairs that it tries to flip as well, when a flip is infeasible


class UnboundedPiece(Exception):
    """Raised when the objective has no lower bound on a piece, where every pair is complementary."""


class _Node(NamedTuple):
    """An open node. The order of its fields puts the least bound first, and among equals the deepest."""

    bound: float
    negative_depth: int
    number: int
    sides: Sides


class Tree:
    """The open nodes, the lower bound and the incumbent of one problem."""

    def __init__(self, problem: ComplementarityQP, progress: Progress) -> None:
        self.problem = problem
        self.nodes = 0  # that have been solved
        self.value = math.inf  # of the incumbent
        self.point: Floats | None = None  # the incumbent
        self._sides: Sides | None = None  # of the incumbent's piece
        self._progress = progress
        self._numbers = itertools.count()
        root_sides = np.full(len(problem.members), UNDECIDED, np.int8)
        self._open = [_Node(-math.inf, 0, next(self._numbers), root_sides)]  # a heap
        self._pruned_bound = math.inf  # the least bound of a node that was not branched on

    @property
    def bound(self) -> float:
        """A lower bound on the optimum, which is ∞ once the problem is shown to be infeasible."""
        open_bound = self._open[0].bound if self._open else math.inf
        return min(self._pruned_bound, open_bound, self.value)

    def solve_piece(self, sides: Sides) -> Solution:
        """Solve the problem with every pair decided, and keep the solution if it is the best so far."""
        solution = self._solve(sides)
        if solution.outcome == "unbounded":
            raise UnboundedPiece
        if solution.outcome == "optimal" and solution.value < self.value:
            self.value, self.point, self._sides = solution.value, solution.x, sides
        return solution

    def explore(self, tolerance: Callable[[], float], max_nodes: float) -> bool:
        """Branch until the gap closes or `max_nodes` are solved, and return whether it closed."""
        while self._open and self._open[0].bound < self.value - tolerance():
            if self.nodes >= max_nodes:
                return False
            children = self._branch(self._open[0], tolerance())
            heapq.heappop(self._open)  # only now, so that the bound holds if the run is stopped
            for child in children:
                heapq.heappush(self._open, child)
        return True

    def _branch(self, node: _Node, tolerance: float) -> list[_Node]:
        """Solve a node's relaxation, and return its two children, or none if it is pruned."""
        self.nodes += 1
        undecided = np.flatnonzero(node.sides == UNDECIDED)
        is_leaf = not len(undecided)
        solution = self.solve_piece(node.sides) if is_leaf else self._solve(node.sides)
        if solution.outcome == "infeasible":
            return []
        bound = max(node.bound, solution.bound)
        if solution.outcome == "optimal" and not is_leaf and bound < self.value - tolerance:
            self._round_if_due(solution.x, node.sides, undecided)
        if is_leaf or bound >= self.value - tolerance:
            self._pruned_bound = min(self._pruned_bound, bound)
            return []

        pair = undecided[self._branching_scores(solution, undecided).argmax()]
        children = []
        for side in (0, 1):
            sides = node.sides.copy()
            sides[pair] = side
            children.append(_Node(bound, node.negative_depth - 1, next(self._numbers), sides))
        return children

    def _round_if_due(self, w: Floats, sides: Sides, undecided: Ints) -> None:
        """Look for an incumbent on the piece that is nearest to a relaxation's solution."""
        residual = self.problem.slacks(w)[undecided].clip(0).min(axis=1).max()
        if residual < COMPLEMENTARITY_TOLERANCE or self.nodes % ROUNDING_INTERVAL == 1:
            self.solve_piece(self.problem.nearest_piece(w, sides))

    def _branching_scores(self, solution: Solution, undecided: Ints) -> Floats:
        """Return by how much a relaxation violates each undecided pair: the product of its two slacks."""
        problem = self.problem
        if solution.outcome == "optimal":
            return problem.slacks(solution.x)[undecided].clip(0).prod(axis=1)
        if solution.outcome == "unbounded":
            # Here x is a ray. Prefer a pair in which it moves both members, or else one.
            growth = (problem.slacks(solution.x) - problem.slacks(0 * solution.x))[undecided].clip(0)
            return growth.prod(axis=1) + ONE_SIDED_SCORE * growth.sum(axis=1)
        return np.ones(len(undecided))

    def improve_by_flips(self, tolerance: float) -> None:
        """Improve the incumbent by local search, which flips each pair in turn until none of them gains."""
        count = len(self.problem.members)
        pair = 0
        flips_without_gain = 0
        while self._sides is not None and flips_without_gain < count:
            value_before = self.value
            self._try_flipping(self._sides, [pair])
            flips_without_gain = 0 if self.value < value_before - tolerance else flips_without_gain + 1
            pair = (pair + 1) % count

    def _try_flipping(self, sides: Sides, pairs: list[int]) -> None:
        """Solve the piece with these pairs flipped. If it is infeasible, flip a conflicting pair too."""
        flipped = sides.copy()
        flipped[pairs] = 1 - flipped[pairs]
        value_before = self.value
        solution = self.solve_piece(flipped)
        if solution.outcome != "infeasible" or len(pairs) >= MAX_FLIPS_AT_ONCE:
            return
        conflicts = [
            pair for pair in self.problem.conflicts(flipped, solution.z).tolist() if pair not in pairs
        ]
        for pair in conflicts[:CONFLICTS_TRIED]:
            if self.value == value_before:
                self._try_flipping(sides, [*pairs, pair])

    def _solve(self, sides: Sides) -> Solution:
        """Solve a relaxation or a piece, or raise `Stop` at the time limit."""
        self._progress.stop_at_deadline()
        solution = self.problem.solve(sides, self._progress.deadline)
        if solution.outcome == "time_limit":
            raise Stop("time_limit")
        return solution
