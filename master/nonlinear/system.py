"""The blocks of a problem as one KKT system: a root in this process, and any number of leaves below it.

A deterministic problem is a root alone. An operation is a function of a batch of blocks.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.nonlinear import curvature, newton, starts
from scenarist.workers.nonlinear.blocks import Blocks, Iterate, Point, measure
from scenarist.workers.nonlinear.breaches import Breach
from scenarist.workers.nonlinear.curvature import Bend
from scenarist.workers.nonlinear.memory import BlockMemory, memory_of, remember
from scenarist.workers.nonlinear.replies import Errors, Path, Step, Terms, Trial, merged

Reply = TypeVar("Reply")
NEARLY_ALL = 0.9

storable("BlockMemory", "iterate saved shifts krylov_shifts care releases approach")(BlockMemory)
storable("Iterate", "point y z live held")(Iterate)
storable("Point", "v d f g")(Point)
storable("Terms", "mu penalty relaxation softness damping")(Terms)
storable(
    "Errors",
    "objective pair_products squares products reciprocals sides multipliers multiplier_count link "
    "most_primal most_dual least_product most_product most_overlap most_size most_bound",
)(Errors)
storable("Trial", "cost barrier violation squares pull push products logarithms")(Trial)


class Leaves(Protocol):
    own_steps: bool  # whether a leaf near a bound takes a shorter step than the others
    count: int
    moving: int
    units: Floats  # of the leaves' variables

    @property
    def sampling(self) -> bool:
        """Whether some leaves stand still, and are left out of the sums."""

    def rest(self) -> None:
        """An iteration has ended, so the blocks need nothing but their memory."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """The merged replies of all batches."""

    def defer(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Sends an operation that has no reply along with the next one."""

    def recentred(self, terms: Terms) -> Errors:
        """The errors, once the leaves that are behind have taken a few steps alone."""

    def enlarge(self, terms: Terms, x: Floats) -> None:
        """Lets more leaves move, from their own equilibria at x."""

    def breaches(self) -> list[Breach]:
        """After a check. Return the constraints that the leaves miss by most."""


class System(Checkpointable):
    def __init__(self, root: Blocks, leaves: Leaves | None = None) -> None:
        self.root, self.leaves = root, leaves

    def state(self) -> State:
        return {"root": memory_of(self.root), "leaves": self.leaves and self.leaves.state()}

    def restore(self, state: State) -> None:
        remember(self.root, state["root"])
        if self.leaves:
            self.leaves.restore(state["leaves"])

    @property
    def x(self) -> Floats:
        """The root's variables, in the user's units."""
        return self.root.iterate.point.v[0, : self.root.form.model.n] * self.root.form.evaluator.units

    @property
    def link(self) -> Floats:
        return self.root.iterate.point.v[0, : self.root.form.layout.coupled]

    @property
    def sampling(self) -> bool:
        return self.leaves is not None and self.leaves.sampling

    def enlarge(self, terms: Terms) -> None:
        assert self.leaves
        self.leaves.enlarge(terms, self.link)

    def share_link(self) -> None:
        """Tell the leaves the root's x, after it has been put on a bound or pushed off one by itself."""
        if self.leaves:
            self.leaves.defer(starts.copy_link, self.link.copy())

    def each(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        return self._with_leaves(operation(self.root, *arguments), operation, *arguments)

    def _with_leaves(self, own: Reply, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        if self.leaves and own is None:
            self.leaves.defer(operation, *arguments)
        elif self.leaves:
            return merged([own, self.leaves.apply(operation, *arguments)])
        return own

    def recentred(self, terms: Terms) -> Errors:
        below = self.leaves.recentred(terms) if self.leaves else None
        own = measure(self.root, terms, below)
        return merged([own, below]) if below else own

    def upward(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """The root is also given the leaves' reply."""
        if not self.leaves:
            return operation(self.root, *arguments, None)
        below = self.leaves.apply(operation, *arguments)
        return merged([operation(self.root, *arguments, below), below])

    def condense(self, operation: Callable[..., Any], *arguments: Any) -> None:
        """Solves the root's system, with the leaves' Schur terms in it."""
        below = self.leaves and self.leaves.apply(operation, *arguments)
        with timed("Newton systems"):
            operation(self.root, *arguments, below)

    def expand(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """After `condense`. The leaves are also given the root's step in the variables that they share."""
        link, own = self.root.solution[0, : self.root.form.layout.coupled], operation(self.root, *arguments)
        return self._with_leaves(own, operation, *arguments, link)

    def newton_step(self, terms: Terms, path: Path) -> Step:
        self.condense(newton.condense, terms)
        return self._step(terms, path)

    def corrected_step(self, terms: Terms, alpha: float) -> Step:
        self.condense(newton.condense_correction, terms, alpha)
        return self._step(terms, Path.LINE)

    def _step(self, terms: Terms, path: Path) -> Step:
        step = self.expand(newton.expand, terms, path)
        if self.leaves and self.leaves.own_steps and not terms.softness:
            return step._replace(min_limit=self._common_length(step))
        return step

    def _common_length(self, step: Step) -> float:
        """Where most leaves can take a full step, the few that cannot are left to catch up."""
        return min(
            float(self.root.direction.limit[0]), step.mean_limit if step.mean_limit < NEARLY_ALL else 1.0
        )

    def first_stage_decrement(self) -> float:
        """After a step: the fall that it promised through x, once the leaves are accounted for."""
        shared = slice(self.root.form.layout.coupled)
        return abs(float(self.root.rhs[0, shared] @ self.root.solution[0, shared]))

    def estimate_multipliers(self, terms: Terms) -> None:
        if self.root.form.m and not self.leaves:
            newton.estimate_multipliers(self.root, terms)

    def bend(self, terms: Terms) -> Bend:
        """Negative curvature within the leaves if there is any, or else through the root."""
        if not self.leaves:
            return curvature.bend(self.root, terms, True)
        within = self.leaves.apply(curvature.bend, terms, True)
        if within.curvature < 0:
            return merged([curvature.bend(self.root, terms, False), within])
        own = curvature.bend(self.root, terms, True)
        link = self.root.bend.v[0, : self.root.form.layout.coupled]
        return merged([own, self.leaves.apply(curvature.bend, terms, False, link)])
