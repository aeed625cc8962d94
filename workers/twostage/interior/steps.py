"""The rules of the interior-point methods: where they start, how far they step, and how they regularise.

They serve one problem that spans all the scenarios, and also each scenario's recourse problem by itself.
"""

from typing import NamedTuple

import numpy as np

from scenarist.workers.twostage.interior.blocks import Measures, Regularisation, StartSummary, StepLimits
from scenarist.workers.twostage.interior.kernels import PerProblem

# The start.
MAX_COST_OVER_MULTIPLIER = 100.0  # so that a huge penalty does not throw the variables as far
START_SHIFT = 1.5  # times the most negative slack or multiplier, which is added to them all
MIN_START_SHIFT = 1e-2

CENTRING_POWER = 3  # σ = (μ after the predictor / μ) to this power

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

    primal: PerProblem
    dual: PerProblem

    @classmethod
    def longest(cls, limits: StepLimits, share: float = 1.0) -> "Steps":
        """Return the steps that go this share of the way to the boundary, but are no longer than one."""
        return cls(
            share / np.maximum(limits.primal_ratio, share), share / np.maximum(limits.dual_ratio, share)
        )

    def equalised(self) -> "Steps":
        """Return the shorter step for both. In a QP, unequal steps would add to the dual residual."""
        shorter = np.minimum(self.primal, self.dual)
        return Steps(shorter, shorter)


def first_multiplier(at_origin: Measures) -> PerProblem:
    """Return the size of the multipliers from which the least-squares start is computed."""
    return np.maximum(at_origin.dual_residual / MAX_COST_OVER_MULTIPLIER, 1.0)


def start_shifts(start: StartSummary) -> tuple[PerProblem, PerProblem, PerProblem]:
    """Return the shifts of the least-squares slacks and multipliers (Mehrotra, 1992), and their rough μ."""
    count = np.maximum(start.inequalities, 1.0)
    slack_shift = np.maximum(-START_SHIFT * start.least_slack, MIN_START_SHIFT)
    multiplier_shift = np.maximum(-START_SHIFT * start.least_multiplier, MIN_START_SHIFT)
    # The sums of s, z and sz after those shifts. A second shift then evens out the products.
    slacks = start.slacks + count * slack_shift
    multipliers = start.multipliers + count * multiplier_shift
    products = start.products + slack_shift * multipliers + multiplier_shift * start.slacks
    return (
        slack_shift + 0.5 * products / multipliers,
        multiplier_shift + 0.5 * products / slacks,
        products / count,
    )


def centring(complementarity: PerProblem, affine: StepLimits) -> PerProblem:
    """Return σ, which is small if the affine-scaling direction reduces the complementarity well."""
    steps = Steps.longest(affine)
    change = steps.primal * affine.primal_change + steps.dual * affine.dual_change
    after = np.maximum(complementarity + change + steps.primal * steps.dual * affine.joint_change, 0.0)
    return np.where(after < complementarity, (after / complementarity) ** CENTRING_POWER, 1.0)


def increased(regularisation: Regularisation) -> Regularisation:
    """Return a larger regularisation, or the same if it is at its limit."""
    return Regularisation(
        *(np.minimum(REGULARISATION_FACTOR * term, MAX_REGULARISATION) for term in regularisation)
    )


def adapted(
    regularisation: Regularisation,
    before: Measures,
    after: Measures,
    steps: Steps,
    limits: StepLimits,
    needs_feasibility: PerProblem,
) -> Regularisation:
    """Return the regularisation for the next iteration, given the measures before and after a step.

    A step of length α should leave 1 − α of a residual, plus ρ dy of the dual one or δ dz of the primal one.
    If it does less than half as well and that term explains it, the term is cut. Otherwise rounding is the
    cause. `needs_feasibility` says that even a tiny primal residual may be what keeps the bounds apart.
    """
    rho, delta = regularisation
    harmless = np.where(needs_feasibility, NEGLIGIBLE_RESIDUAL, HARMLESS_PRIMAL_RESIDUAL)
    primal_lags = after.primal_residual > np.maximum(
        (1 - steps.primal / 2) * before.primal_residual, harmless
    )
    dual_lags = after.dual_residual > np.maximum(
        (1 - steps.dual / 2) * before.dual_residual, HARMLESS_DUAL_RESIDUAL
    )
    is_due_to_delta = primal_lags & (delta * limits.dual_size >= EXPLAINED_SHARE * after.primal_residual)
    # At a huge multiplier, a residual can be costly although rounding elsewhere hides it.
    is_due_to_delta |= needs_feasibility & (
        after.violation_cost > (1 - steps.primal / 2) * before.violation_cost
    )
    is_due_to_rho = dual_lags & (rho * limits.primal_size >= EXPLAINED_SHARE * after.dual_residual)
    is_due_to_rounding = dual_lags & ~is_due_to_rho
    cut = Regularisation(_cut_if(is_due_to_rho, rho), _cut_if(is_due_to_delta, delta))
    return Regularisation(*np.where(is_due_to_rounding, increased(cut), cut))


def _cut_if(condition: PerProblem, term: PerProblem) -> PerProblem:
    return np.where(condition, np.maximum(term / REGULARISATION_FACTOR, MIN_REGULARISATION), term)
