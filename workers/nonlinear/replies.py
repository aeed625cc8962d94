"""What the master sends to blocks, and the sums that come back.

Sums are weighted by probability.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np

from scenarist.problems.core.arrays import Floats

Reply = TypeVar("Reply")
TYPICAL_MULTIPLIER = 100.0  # errors are relative to multipliers whose mean is above this

# The fields of replies are added up over the batches, except for those of these two types.
Maximum = Annotated[float, lambda values: float(np.max(values))]
Minimum = Annotated[float, lambda values: float(np.min(values))]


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
    max_primal: Maximum
    max_dual: Maximum
    min_product: Minimum
    max_product: Maximum
    max_overlap: Maximum  # min(d_a, d_b) over the pairs
    max_size: Maximum
    max_bound: Maximum = 0.0  # the largest finite bound of a variable or a row

    @property
    def unit(self) -> float:
        return max(self.multipliers / max(self.multiplier_count, 1) / TYPICAL_MULTIPLIER, 1.0)

    def of_barrier_problem(self, mu: float) -> float:
        centring = max(self.max_product - mu, mu - self.min_product) if self.sides else 0.0
        return max(self.max_primal, self.max_dual / self.unit, centring / self.unit)


class PresolvedModel(NamedTuple):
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
    min_limit: Minimum  # the longest step within the bounds
    mean_limit: float  # of the leaves, each on its own
    max_change: Maximum  # relative
    max_shift: Maximum  # added to a Hessian for the sake of its inertia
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
    columns = zip(*replies, strict=True)
    reductions = _reductions(first.__class__)
    return type(first)(*(reduce(column) for reduce, column in zip(reductions, columns, strict=True)))


@cache
def _reductions(reply_type: type) -> list[Callable[[Sequence[Any]], Any]]:
    """Return the function that merges each field of a reply: that of its annotation, or else the sum."""
    hints = get_type_hints(reply_type, include_extras=True).values()
    return [get_args(hint)[1] if get_origin(hint) is Annotated else _merged for hint in hints]
