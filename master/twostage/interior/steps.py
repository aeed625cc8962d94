"""How far the interior-point method steps, and how it sets the regularisation from what a step achieves."""

from typing import NamedTuple

from scenarist.workers.twostage.interior.blocks import Measures, StepLimits
from scenarist.workers.twostage.interior.shard import Regularisation

# Too little regularisation lets rounding errors grow in the factors, and too much shortens long steps.
FIRST_REGULARISATION = Regularisation(rho=1e-9, delta=1e-9)
MIN_REGULARISATION, MAX_REGULARISATION = 1e-13, 1e-6
REGULARISATION_FACTOR = 10.0
EXPLAINED_SHARE = 0.3  # of a residual, from which on it is put down to the regularisation
# Smaller residuals than these do not keep the bounds apart, except for a primal one at a huge multiplier.
HARMLESS_DUAL_RESIDUAL, HARMLESS_PRIMAL_RESIDUAL = 1e-9, 1e-7
NEGLIGIBLE_RESIDUAL = 1e-13


class Steps(NamedTuple):
    """The lengths of the steps in the primal and in the dual variables."""

    primal: float
    dual: float

    @classmethod
    def longest(cls, limits: StepLimits, share: float = 1.0) -> "Steps":
        """Return the steps that go this share of the way to the boundary, but are no longer than one."""
        return cls(share / max(limits.primal_ratio, share), share / max(limits.dual_ratio, share))


def increased(regularisation: Regularisation) -> Regularisation:
    """Return a larger regularisation, or the same if it is at its limit."""
    return Regularisation(*(min(REGULARISATION_FACTOR * term, MAX_REGULARISATION) for term in regularisation))


def adapted(
    regularisation: Regularisation,
    before: Measures,
    after: Measures,
    steps: Steps,
    limits: StepLimits,
    is_complementary: bool,
) -> Regularisation:
    """Return the regularisation for the next iteration, given the measures before and after a step.

    A step of length α should leave 1 − α of a residual, plus ρ dy of the dual one or δ dz of the primal one.
    If it does less than half as well and that term explains it, the term is cut. Otherwise rounding is the
    cause. `is_complementary` says that the complementarity is within the tolerance already.
    """
    rho, delta = regularisation
    harmless = NEGLIGIBLE_RESIDUAL if is_complementary else HARMLESS_PRIMAL_RESIDUAL
    primal_lags = after.primal_residual > max((1 - steps.primal / 2) * before.primal_residual, harmless)
    if primal_lags and delta * limits.dual_size >= EXPLAINED_SHARE * after.primal_residual:
        delta = max(delta / REGULARISATION_FACTOR, MIN_REGULARISATION)
    if after.dual_residual > max((1 - steps.dual / 2) * before.dual_residual, HARMLESS_DUAL_RESIDUAL):
        if rho * limits.primal_size < EXPLAINED_SHARE * after.dual_residual:
            return increased(Regularisation(rho, delta))
        rho = max(rho / REGULARISATION_FACTOR, MIN_REGULARISATION)
    return Regularisation(rho, delta)
