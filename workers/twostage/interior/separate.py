"""Mehrotra's predictor-corrector method for recourse problems at a fixed x, which can stop at any gap.

The scenarios share packs and kernels, but are separate problems: each has its own μ, steps and end.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.core import tolerances
from scenarist.workers.linalg.lanes import packed, unpacked
from scenarist.workers.linalg.quasidefinite import QuasidefiniteLdl
from scenarist.workers.twostage.interior.blocks import Blocks, Measures, Regularisation, StepLimits
from scenarist.workers.twostage.interior.kernels import CORRECTOR, NEWTON, Aim, PerProblem
from scenarist.workers.twostage.interior.layout import BlockLayout
from scenarist.workers.twostage.interior.steps import (
    FIRST_REGULARISATION,
    HARMLESS_DUAL_RESIDUAL,
    Steps,
    adapted,
    centring,
    first_multiplier,
    start_shifts,
)

MAX_ITERATIONS = 80
# A scenario is given up if neither its gap nor a residual falls to this share of its least in so many steps.
PROGRESS_RATIO, MAX_IDLE_ITERATIONS = 0.9, 12
TO_BOUNDARY = 0.995  # the share of the longest step that is taken
WARM_START_SHIFT = 1.0  # times the primal residual at the new x, which is added to each slack and multiplier

# These are shares of the error that is allowed in a scenario's cost.
GAP_SHARE = 0.6  # for the complementarity
VIOLATION_SHARE = 0.3  # for the primal residuals, priced at their multipliers
TARGET_SHARE = 0.03  # below which no step aims, so that it can be a full one and remove the residuals
PRIMAL_RESIDUAL = 0.3 * tolerances.PRIMAL


def iterate_length(layout: BlockLayout) -> int:
    """Return the number of entries in a scenario's iterate."""
    return layout.size + layout.border + 2 * len(layout.signs) + len(layout.equalities.quantities)


class SeparateSolves:
    """The recourse problems of some scenarios, from their starts to their solutions."""

    def __init__(self, blocks: Blocks, ldl: QuasidefiniteLdl, count: int, is_quadratic: bool) -> None:
        """`count` is the number of scenarios, which may leave lanes spare."""
        self._blocks = blocks
        self._ldl = ldl
        self._count = count
        self._is_quadratic = is_quadratic
        self.regularisation = Regularisation(*(term * blocks.weights for term in FIRST_REGULARISATION))
        self.iterations = 0  # summed over the scenarios

    def start_cold(self, x: Floats) -> None:
        """Start from a least-squares solution, shifted inside the bounds. x holds the border's variables."""
        blocks = self._blocks
        blocks.start_at_origin()
        blocks.fix_border(x)
        blocks.scale_multipliers(first_multiplier(blocks.measure()))
        blocks.measure()
        self._predictor()
        blocks.move(1.0, 1.0)
        blocks.shift_inside(*start_shifts(blocks.summarise_start()))
        self.iterations += self._count

    def start_warm(self, x: Floats, iterates: Floats) -> None:
        """Start from the `iterates` of another x, moved inside by as much as they are now infeasible."""
        blocks = self._blocks
        edges = np.cumsum([part.shape[1] for part in blocks.point])[:-1]
        for part, saved in zip(blocks.point, np.split(packed(iterates.T), edges, axis=1), strict=True):
            part[:] = saved
        blocks.fix_border(x)
        shifts = WARM_START_SHIFT * blocks.measure().primal_residual * (blocks.point.multipliers > 0)
        blocks.point.slacks[:] += shifts
        blocks.point.multipliers[:] += shifts

    def iterates(self) -> Floats:
        """Return a row for each scenario, from which it can start warm."""
        return unpacked(np.concatenate(self._blocks.point, axis=1), self._count).T

    def run(self, epsilon: float, constants: PerProblem) -> Flags:
        """Iterate until each scenario's duality gap is within `epsilon`, and return which of them got there.

        `constants` are the constant terms of the costs. The others are probably infeasible or unbounded.
        """
        blocks = self._blocks
        inequalities = np.maximum((blocks.point.multipliers > 0).sum(axis=1, keepdims=True), 1)
        measures = blocks.measure()
        least_errors = np.full((3, *blocks.weights.shape), np.inf)
        idle_iterations = np.zeros(blocks.weights.shape, int)
        for iteration in range(MAX_ITERATIONS + 1):
            allowed = epsilon + tolerances.GAP * (1 + np.abs(measures.objective + constants))
            is_solved = _is_within(measures, allowed)
            errors = _errors_that_matter(measures, allowed)
            has_fallen = errors < PROGRESS_RATIO * least_errors
            least_errors = np.where(has_fallen, errors, least_errors)
            idle_iterations = np.where(has_fallen.any(axis=0), 0, idle_iterations + 1)
            is_active = ~is_solved & (idle_iterations < MAX_IDLE_ITERATIONS)
            if iteration == MAX_ITERATIONS or not is_active.any():
                break
            self.iterations += int(is_active.ravel()[: self._count].sum())
            measures = self._step(measures, allowed, inequalities, is_active)
        return np.asarray(is_solved.ravel()[: self._count])

    def _step(
        self, before: Measures, allowed: PerProblem, inequalities: PerProblem, is_active: PerProblem
    ) -> Measures:
        """Take a predictor-corrector step in the active scenarios, and return the measures after it."""
        gap = before.complementarity
        target = np.maximum(centring(gap, self._predictor()) * gap, np.minimum(TARGET_SHARE * allowed, gap))
        limits = self._direction(Aim(CORRECTOR, mu=target / inequalities))
        steps = Steps.longest(limits, TO_BOUNDARY)
        if self._is_quadratic:
            steps = steps.equalised()
        steps = Steps(*np.where(is_active, steps, 0.0))
        self._blocks.move(*steps)
        after = self._blocks.measure()
        needs_feasibility = after.violation_cost > VIOLATION_SHARE * allowed
        needs_feasibility |= after.primal_residual > PRIMAL_RESIDUAL
        self.regularisation = adapted(self.regularisation, before, after, steps, limits, needs_feasibility)
        return after

    def _predictor(self) -> StepLimits:
        """Factorise the Newton matrices, and accept the affine-scaling directions."""
        blocks = self._blocks
        blocks.form_diagonal(*self.regularisation)
        self._ldl.factorise(blocks.diagonal, np.min(self.regularisation), scratch=blocks.right_hand_side)
        return self._direction(Aim(NEWTON))

    def _direction(self, aim: Aim) -> StepLimits:
        """Solve for a direction, and accept it."""
        blocks, delta = self._blocks, self.regularisation.delta
        blocks.form_system(aim, delta)
        self._ldl.forward(blocks.right_hand_side)
        self._ldl.backward(blocks.right_hand_side, border_solution=np.empty(0))
        limits = blocks.recover_direction(delta)
        blocks.accept_direction()
        return limits


def _errors_that_matter(measures: Measures, allowed: PerProblem) -> Floats:
    """Return the gap and the two residuals, each raised to the size below which it is of no interest."""
    return np.array(
        [
            np.maximum(measures.complementarity + measures.violation_cost, TARGET_SHARE * allowed),
            np.maximum(measures.primal_residual, PRIMAL_RESIDUAL),
            np.maximum(measures.dual_residual, HARMLESS_DUAL_RESIDUAL),
        ]
    )


def _is_within(measures: Measures, allowed: PerProblem) -> PerProblem:
    """Return whether an iterate should pass the duality check, with this error in its cost."""
    is_feasible = (measures.primal_residual <= PRIMAL_RESIDUAL) & (
        measures.dual_residual <= HARMLESS_DUAL_RESIDUAL
    )
    is_optimal = measures.complementarity <= GAP_SHARE * allowed
    return is_feasible & is_optimal & (measures.violation_cost <= VIOLATION_SHARE * allowed)
