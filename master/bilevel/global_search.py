"""The global optimum of a bilevel program with linear optimality conditions and a convex leader."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from scenarist.master.bilevel.branching import Tree, Unbounded
from scenarist.master.bilevel.conic import ConicPieces
from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.pieces import PairedProgram
from scenarist.master.bilevel.verification import Verifier
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop
from scenarist.problems.bilevel import single_level
from scenarist.problems.core.arrays import Floats

MAX_EXTENSIVE = 600  # followers' variables over all scenarios
# Unasked, a tree gets this many nodes, or fewer if they are large.
MAX_NODES, MAX_NODE_ENTRIES, NODES_PER_RECORD = 10_000, 4e6, 250
NO_RESPONSE = "Branch and bound shows that for no x has the follower a best response that the leader allows."


class Proof(NamedTuple):
    stop: Stop | None  # None if the tree was too large
    bound: float
    x: Floats | None  # with each scenario's y


class GlobalSearch:
    def __init__(
        self, paired: PairedProgram, unit: float, verifier: Verifier, size: int, progress: Progress
    ) -> None:
        self._whole, self._unit, self._size = paired, unit, size
        self._verifier, self._progress = verifier, progress
        self._parts = [(columns, part, Tree(part, progress)) for columns, part in paired.components()]
        self._trees = [tree for *_, tree in self._parts]
        self._recorded = 0

    @classmethod
    def of(cls, solver: BilevelSolver, progress: Progress, asked: bool) -> "GlobalSearch | None":
        """None if the problem is not of that kind, or unless it is `asked` for, not small."""
        model, count = solver.model, len(solver.model.scenarios)
        if model.responses or not (asked or count == 1 or count * (model.n - model.nx) <= MAX_EXTENSIVE):
            return None
        if not solver.verifier.is_convex(model.spread(np.clip(model.start, model.lower, model.upper))):
            return None
        model = model.extensive()
        form = single_level.deterministic(model, single_level.Form())
        if not (found := PairedProgram.of(form) or ConicPieces.of(form)):
            return None
        return cls(*found, Verifier(model, np.ones(len(model.followers))), model.n, progress)

    def run(self, known: Floats | None, unlimited: bool) -> Proof:
        """`known` is a feasible point, if there is one."""
        stop, unbounded = None, []
        try:
            if known is not None:
                w = self._verifier.with_multipliers(known[None])[0]
                for columns, part, tree in self._parts:
                    with suppress(Unbounded):  # which the search finds again
                        tree.offer(part.nearest(w[columns]))
            for _, part, tree in self._parts:
                try:
                    self._search(
                        tree,
                        math.inf
                        if unlimited
                        else min(MAX_NODES, MAX_NODE_ENTRIES / (1 + part.program.matrix.nnz)),
                    )
                except Unbounded:
                    unbounded.append(tree)
                if tree.bound == math.inf:
                    return Proof(Stop("infeasible", NO_RESPONSE), math.inf, None)
            if unbounded and all(tree.best or tree in unbounded for tree in self._trees):
                return Proof(
                    Stop("unbounded", "The leader's objective improves without limit."), -math.inf, None
                )
        except STOPPING_EXCEPTIONS as ending:
            stop = Stop.from_exception(ending)
        bound, value = self._total("bound"), self._total("value")
        if value - bound <= self._tolerance(value) < math.inf:
            stop = Stop("solved", "Branch and bound shows that the point is a global optimum.")
        w = np.zeros(self._whole.program.n)
        for columns, _, tree in self._parts:
            w[columns] = tree.best[0] if tree.best else np.nan
        return Proof(stop, -math.inf if unbounded else bound, w[: self._size] if value < math.inf else None)

    def _search(self, tree: Tree, max_nodes: float) -> None:
        def tolerance() -> float:
            value = self._total("value")
            return (
                0.25 * self._tolerance(value if math.isfinite(value) else 0.0) / self._unit / len(self._trees)
            )

        while not tree.search(tolerance, min(max_nodes, tree.nodes + NODES_PER_RECORD)):
            self._record()
            if tree.nodes >= max_nodes:
                tree.improve_by_flips(tolerance())
                break
        if tree is self._trees[-1]:
            self._record()

    def _tolerance(self, value: float) -> float:
        return self._progress.tol * max(abs(value), min(1.0, self._unit))

    def _total(self, name: str) -> float:
        parts = [getattr(tree, name) for tree in self._trees]
        return -math.inf if -math.inf in parts else self._unit * (sum(parts) + self._whole.program.constant)

    def _record(self) -> None:
        progress, value, bound = self._progress, self._total("value"), self._total("bound")
        before, self._recorded = self._recorded, sum(tree.nodes for tree in self._trees)
        gap = max(value - bound, 0.0) / max(abs(value), 1.0) if value < math.inf else math.inf
        facts: dict[str, Any] = {
            "objective": progress.objective_scale * value,
            "residual": gap,
            "solves": self._recorded - before,
        }
        progress.record_or_stop(resumable=False, phase="branching", **facts)
