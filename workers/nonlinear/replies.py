"""What the master sends to blocks, and the sums that come back.

Sums are weighted by probability. A field named most_… or least_… is an extreme over the blocks instead.
"""

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from scenarist.problems.core.arrays import Floats

Reply = TypeVar("Reply")
TYPICAL_MULTIPLIER = 100.0  # errors are relative to multipliers whose mean is above this


class Terms(NamedTuple):
    """The parameters of one barrier problem."""

    mu: float
    penalty: float = 0.0  # ρ, on the products of the pairs
    relaxation: float = 0.0  # γ, the bound on each product
    softness: float = 0.0  # δ; if positive, the objective is ‖c‖² / 2δ, with no constraints
    damping: float = 0.0  # then added to the Hessian, relative to the size of each variable


class Errors(NamedTuple):
    objective: float
    pair_products: float
    squares: float  # ‖c‖²
    products: float  # of distances and their multipliers
    reciprocals: float  # of those products
    sides: float
    multipliers: float
    multiplier_count: float
    link: Floats  # the gradient of the Lagrangian in the first-stage variables
    most_primal: float
    most_dual: float
    least_product: float
    most_product: float
    most_overlap: float  # min(d_a, d_b) over the pairs
    most_size: float
    most_bound: float = 0.0  # the largest finite bound of a variable or a row

    @property
    def unit(self) -> float:
        return max(self.multipliers / max(self.multiplier_count, 1) / TYPICAL_MULTIPLIER, 1.0)

    def of_barrier_problem(self, mu: float) -> float:
        centring = max(self.most_product - mu, mu - self.least_product) if self.sides else 0.0
        return max(self.most_primal, self.most_dual / self.unit, centring / self.unit)


class Condensed(NamedTuple):
    """What is left of the blocks' Newton systems in the first-stage variables."""

    schur: Floats
    rhs: Floats


class Trial(NamedTuple):
    """The terms of every merit function at a point, or their derivatives along a step."""

    cost: float  # f + ρ Σ d_a d_b
    barrier: float  # −Σ ln d, damped
    violation: float  # ‖c‖₁
    squares: float  # ‖c‖²
    pull: float  # y'c
    push: float  # Δy'c
    products: float = 0.0  # d'z and Σ ln(d z), on the common path only
    logarithms: float = 0.0


class Path(Enum):
    LINE = "v + αΔv, while z takes its own longest step"
    COMMON = "v + αΔv and z + αΔz"
    CURVE = "v + α²Δv + αu, for a direction u of negative curvature"


class Step(NamedTuple):
    here: Trial
    slope: Trial
    least_limit: float  # the longest step within the bounds
    mean_limit: float  # of the leaves, each on its own
    most_change: float  # relative
    most_shift: float  # added to a Hessian for the sake of its inertia
    work: int  # iterations of conjugate gradients


def merged(replies: Sequence[Reply]) -> Reply:
    return cast(Reply, _merged(replies))


def _merged(replies: Sequence[Any]) -> Any:
    first: Any = replies[0]
    if len(replies) == 1 or first is None:
        return first
    if isinstance(first, list):
        return [_merged(own) for own in zip(*replies, strict=True)]
    if not hasattr(first, "_fields"):
        return sum(replies[1:], first)
    return type(first)(*map(_merged_field, first._fields, zip(*replies, strict=True)))


def _merged_field(name: str, values: Sequence[Any]) -> Any:
    if name.startswith(("most_", "least_")):
        return float(np.max(values) if name.startswith("most_") else np.min(values))
    return _merged(values)
