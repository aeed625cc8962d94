"""The blocks of a problem as one KKT system: a root in this process, and any number of leaves below it.

A deterministic problem is a root alone. An operation is a function of a batch of blocks.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from scenarist.problems.arrays import Floats
from scenarist.workers.nonlinear import curvature, newton
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.curvature import Bend
from scenarist.workers.nonlinear.replies import Path, Step, Terms, merged

Reply = TypeVar("Reply")


class Leaves(Protocol):
    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """The merged replies of all batches."""


class System:
    def __init__(self, root: Blocks, leaves: Leaves | None = None) -> None:
        self.root, self.leaves = root, leaves

    @property
    def x(self) -> Floats:
        return self.root.iterate.point.v[0, : self.root.form.model.n]

    def each(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        own = operation(self.root, *arguments)
        return merged([own, self.leaves.apply(operation, *arguments)]) if self.leaves else own

    def upward(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """The root is also given the leaves' reply."""
        if not self.leaves:
            return operation(self.root, *arguments, None)
        below = self.leaves.apply(operation, *arguments)
        return merged([operation(self.root, *arguments, below), below])

    def condense(self, operation: Callable[..., Any], *arguments: Any) -> None:
        """Solves the root's system, with the leaves' Schur terms in it."""
        operation(self.root, *arguments, self.leaves and self.leaves.apply(operation, *arguments))

    def expand(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """After `condense`. The leaves are also given the root's step in the variables that they share."""
        link, own = self.root.solution[0, : self.root.form.layout.coupled], operation(self.root, *arguments)
        return merged([own, self.leaves.apply(operation, *arguments, link)]) if self.leaves else own

    def newton_step(self, terms: Terms, path: Path) -> Step:
        self.condense(newton.condense, terms)
        return self.expand(newton.expand, terms, path)

    def corrected_step(self, terms: Terms, alpha: float) -> Step:
        self.condense(newton.condense_correction, terms, alpha)
        return self.expand(newton.expand, terms, Path.LINE)

    def estimate_multipliers(self, terms: Terms) -> None:
        if self.root.form.m or self.leaves:
            self.condense(newton.condense_estimate, terms)
            self.expand(newton.adopt_estimate)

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
