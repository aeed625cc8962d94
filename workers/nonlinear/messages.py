"""The parameters that the interior-point method sends to blocks, and the summaries that come back.

The notation is that of `standard_form`: v are the variables, c = 0 the constraints with multipliers y, and
d ≥ 0 the distances from the bounds with multipliers z. Sums over blocks are weighted by probability.
"""

import math
from enum import Enum
from typing import NamedTuple

from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.replies import Maximum, Minimum

TYPICAL_MULTIPLIER = 100.0  # s_max: residuals are relative to multipliers whose mean is above this


class BarrierParameters(NamedTuple):
    """The parameters of one barrier problem."""

    mu: float
    penalty: float = 0.0  # ρ, on the products d_a d_b of the complementarity pairs
    relaxation: float = 0.0  # γ, the upper bound on each such product
    restoration_penalty: float = 0.0  # δ; if positive, the objective is ‖c‖² / 2δ, with no constraints
    damping: float = 0.0  # added to the Hessian in restoration, relative to the size of each variable


NO_BARRIER = BarrierParameters(mu=0.0)


class Residuals(NamedTuple):
    """The KKT residuals of a barrier problem at an iterate, and the sums that the rules for μ and ρ need."""

    objective: float
    pair_products: float  # Σ d_a d_b over the complementarity pairs
    squared_violation: float  # ‖c‖²
    product_sum: float  # Σ d z
    reciprocal_sum: float  # Σ 1 / (d z)
    bound_count: float  # the number of bounds that have a barrier term
    multiplier_norm: float  # ‖y‖₁ + ‖z‖₁
    multiplier_count: float
    linked_gradient: Floats  # the gradient of the Lagrangian in the first-stage variables
    max_primal: Maximum  # ‖c‖∞
    max_dual: Maximum  # the largest entry of the Lagrangian's gradient
    min_product: Minimum  # of the d z
    max_product: Maximum
    max_pair_residual: Maximum  # the complementarity residual, which is the largest min(d_a, d_b)
    max_variable: Maximum  # ‖v‖∞
    max_bound: Maximum = 0.0  # the largest finite bound of a variable or a row

    @property
    def dual_scale(self) -> float:
        """The divisor s_d ≥ 1 of the dual residuals, which exceeds one where the multipliers are large."""
        return max(self.multiplier_norm / max(self.multiplier_count, 1) / TYPICAL_MULTIPLIER, 1.0)

    def optimality_error(self, mu: float) -> float:
        """Return E_μ, the largest scaled residual of the barrier problem (Wächter and Biegler, 2006)."""
        centring = max(self.max_product - mu, mu - self.min_product) if self.bound_count else 0.0
        return max(self.max_primal, self.max_dual / self.dual_scale, centring / self.dual_scale)


class SchurComplement(NamedTuple):
    """The blocks' Newton systems, with all but the first-stage variables eliminated."""

    matrix: Floats
    rhs: Floats


class MeritTerms(NamedTuple):
    """The terms of every merit function at a point, or their derivatives along a step."""

    cost: float  # f + ρ Σ d_a d_b
    barrier: float  # −Σ ln d, with its linear damping term
    violation: float  # ‖c‖₁
    squared_violation: float  # ‖c‖²
    y_dot_c: float  # y'c
    dy_dot_c: float  # Δy'c
    product_sum: float = 0.0  # d'z, on the primal-dual path only
    log_product_sum: float = 0.0  # Σ ln(d z), likewise


class SearchPath(Enum):
    """The path along which a line search takes its trial points."""

    LINE = "v + αΔv, while z takes its own longest step"
    PRIMAL_DUAL = "v + αΔv and z + αΔz"
    CURVE = "v + α²Δv + αu, for a direction u of negative curvature"


class StepSummary(NamedTuple):
    """What a line search needs to know of a Newton step. The step itself stays with the blocks."""

    current: MeritTerms  # at the iterate
    slope: MeritTerms  # their directional derivatives
    longest: Minimum  # the longest step length that keeps all blocks within their bounds
    mean_longest: float  # the mean of that length over the scenarios, each taken alone
    max_relative_change: Maximum  # of a variable, in a full step
    max_shift: Maximum  # added to a Hessian to correct its inertia
    cg_iterations: int

    @property
    def is_finite(self) -> bool:
        """Whether the Newton system had a usable solution."""
        return math.isfinite(sum(self.slope) + self.longest)
