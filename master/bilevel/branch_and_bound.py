"""The global optimum of a bilevel program whose leader is convex and whose KKT conditions are linear.

Complementary slackness is then all that is not convex in the single-level problem. That problem is split into
independent components, and each has a tree of its own.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from scenarist.master.bilevel.complementarity_conic import as_complementarity_conic
from scenarist.master.bilevel.complementarity_qp import ComplementarityQP, as_complementarity_qp
from scenarist.master.bilevel.tree import Tree, UnboundedPiece
from scenarist.master.bilevel.verification import Verifier
from scenarist.master.run.driver import Algorithm, StepReport, iterate
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import Reformulation, deterministic_form
from scenarist.problems.core.arrays import Floats

# Unless the user names this method, a tree gets so many nodes, or so many nonzeros summed over its nodes.
MAX_NODES, MAX_NONZEROS = 10_000, 4e6
NODES_PER_STEP = 250  # and so for each row of the history
TOLERANCE_SHARE = 0.25  # of the run's tolerance, which is divided equally among the trees

OPTIMAL = "Branch and bound shows that the point is a global optimum."
INFEASIBLE = "Branch and bound shows that for no x has the follower a best response that the leader allows."
UNBOUNDED = "The leader's objective improves without limit."


class KktProblem(NamedTuple):
    """A bilevel program in the form that branch and bound takes."""

    model: BilevelModel  # the extensive form, whose v is x followed by each scenario's y
    single_level: ComplementarityQP  # its variables are v and then the multipliers


def kkt_problem_if_convex(model: BilevelModel, verifier: Verifier) -> KktProblem | None:
    """Return a model's KKT reformulation, or None unless all but its pairs is shown to be convex."""
    if model.complementarity:
        return None
    if not verifier.followers_are_convex(model.as_points(np.clip(model.start, model.lower, model.upper))):
        return None
    extensive = model.extensive_form()
    nonlinear = deterministic_form(extensive, Reformulation("kkt"))
    single_level = as_complementarity_qp(nonlinear) or as_complementarity_conic(nonlinear)
    return None if single_level is None else KktProblem(extensive, single_level)


class BranchingResult(NamedTuple):
    """What branch and bound has shown."""

    stop: Stop | None  # None if a tree was too large to close
    lower_bound: float
    solution: Floats | None  # x followed by each scenario's y


class BranchAndBound(Algorithm):
    """Explores each component's tree in turn, a batch of nodes at a time.

    `known` is a feasible solution, if there is one. Open trees are not saved, so a resumed run starts afresh.
    """

    def __init__(
        self, problem: KktProblem, known: Floats | None, limit_nodes: bool, progress: Progress
    ) -> None:
        self._model, self._single_level = problem
        self._known = known
        self._limit_nodes = limit_nodes
        self._progress = progress
        components = self._single_level.components()
        self._columns = [columns for columns, _ in components]
        self._trees = [Tree(component, progress) for _, component in components]
        self._current = 0  # the number of the tree that is being explored
        self._unbounded: list[Tree] = []
        self._nodes_reported = 0

    def run(self) -> BranchingResult:
        """Explore the trees until they are closed, or a limit is reached."""
        try:
            self.initialise()
            iterate(self, self._progress)
        except STOPPING_EXCEPTIONS as ending:
            return self._result(Stop.from_exception(ending))
        if any(tree.bound == math.inf for tree in self._trees):
            return BranchingResult(Stop("infeasible", INFEASIBLE), math.inf, None)
        if self._unbounded and all(tree.point is not None or tree in self._unbounded for tree in self._trees):
            return BranchingResult(Stop("unbounded", UNBOUNDED), -math.inf, None)
        return self._result(None)

    def initialise(self) -> None:
        """Give each tree its first incumbent, from the piece on which the known solution lies."""
        if self._known is None:
            return
        verifier = Verifier(self._model, follower_units=np.ones(len(self._model.followers)))
        w = verifier.with_multipliers(self._known[None])[0]
        for columns, tree in zip(self._columns, self._trees, strict=True):
            with suppress(UnboundedPiece):  # which the search finds again
                tree.solve_piece(tree.problem.nearest_piece(w[columns]))

    def step(self, report: StepReport) -> None:
        """Explore a batch of nodes, or improve the incumbent of a tree that has used up its nodes."""
        tree = self._trees[self._current]
        max_nodes = self._max_nodes(tree)
        is_last = tree is self._trees[-1]
        try:
            if tree.nodes >= max_nodes:
                tree.improve_by_flips(self._tree_tolerance())
            elif not tree.explore(self._tree_tolerance, min(max_nodes, tree.nodes + NODES_PER_STEP)):
                self._describe(report)
                return  # the next step goes on with this tree
            if is_last:
                self._describe(report)
        except UnboundedPiece:
            self._unbounded.append(tree)
        self._current += 1
        self.finished = is_last or tree.bound == math.inf

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Do nothing, since `max_iterations` limits only the local solves."""

    def _max_nodes(self, tree: Tree) -> float:
        """Return the number of nodes that a tree may have, which is smaller if its programs are large."""
        if not self._limit_nodes:
            return math.inf
        return min(MAX_NODES, MAX_NONZEROS / (1 + tree.problem.program.matrix.nnz))

    @property
    def _value(self) -> float:
        """The objective of the trees' incumbents together, which is ∞ until each has one."""
        return self._total([tree.value for tree in self._trees])

    @property
    def _bound(self) -> float:
        """The lower bound of the trees together."""
        return self._total([tree.bound for tree in self._trees])

    def _total(self, values: Sequence[float]) -> float:
        """Return the model's objective, given each component's."""
        if -math.inf in values:
            return -math.inf
        return self._single_level.objective_unit * (sum(values) + self._single_level.program.constant)

    def _tolerance(self, value: float) -> float:
        """Return the absolute gap that is allowed at a value of the model's objective."""
        return self._progress.tol * max(abs(value), min(1.0, self._single_level.objective_unit))

    def _tree_tolerance(self) -> float:
        """Return the absolute gap that is allowed in one tree, in its units."""
        value = self._value
        allowed = self._tolerance(value if math.isfinite(value) else 0.0)
        return TOLERANCE_SHARE * allowed / self._single_level.objective_unit / len(self._trees)

    def _describe(self, report: StepReport) -> None:
        """Report the incumbent, the relative gap, and the nodes since the last row of the history."""
        value = self._value
        gap = max(value - self._bound, 0.0) / max(abs(value), 1.0) if value < math.inf else math.inf
        nodes = sum(tree.nodes for tree in self._trees)
        report.resumable = False
        report.add(
            phase="branching",
            objective=self._progress.objective_scale * value,
            residual=gap,
            solves=nodes - self._nodes_reported,
        )
        self._nodes_reported = nodes

    def _result(self, stop: Stop | None) -> BranchingResult:
        """Return the bound and the incumbent. If they meet, it does not matter why the search stopped."""
        value, bound = self._value, self._bound
        if value - bound <= self._tolerance(value) < math.inf:
            stop = Stop("solved", OPTIMAL)
        solution = None
        if value < math.inf:
            w = np.zeros(self._single_level.program.n)
            for columns, tree in zip(self._columns, self._trees, strict=True):
                w[columns] = np.nan if tree.point is None else tree.point
            solution = w[: self._model.n]
        return BranchingResult(stop, -math.inf if self._unbounded else bound, solution)
