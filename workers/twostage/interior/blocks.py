"""The iterates of some scenarios in the interior-point method, and the steps that need no factorisation."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.core.replies import Maximum, Minimum
from scenarist.workers.linalg.lanes import LANES, Packed, packed
from scenarist.workers.solvers.solution import HUGE_VALUE
from scenarist.workers.twostage.interior import kernels
from scenarist.workers.twostage.interior.kernels import Aim, Direction, PrimalDual
from scenarist.workers.twostage.interior.layout import BlockLayout

DISTANT_SLACK = 1e6  # a bound that is this far from the origin takes no part in choosing the start


class Measures(NamedTuple):
    """How far an iterate is from optimal. Sums are weighted by probability."""

    objective: float  # without its constant
    complementarity: float  # Σ sz
    primal_residual: Maximum  # relative to 1 + the quantity
    dual_residual: Maximum
    term_sizes: float  # the sum of the absolute values of the objective's terms
    huge_residual: float  # Σ |dual residual × variable|, over the variables that are huge
    border_gradient: Floats  # the sum of −T'w


class StepLimits(NamedTuple):
    """How far a direction can be followed, and what it does to the complementarity."""

    primal_ratio: Maximum  # of −ds / s, which is one over the longest step
    dual_ratio: Maximum
    primal_change: float  # Σ z ds
    dual_change: float  # Σ s dz
    joint_change: float  # Σ ds dz
    primal_size: Maximum  # the largest change in a variable
    dual_size: Maximum


class StartSummary(NamedTuple):
    """Weighted sums over the inequalities that are not distant, from which the start is shifted inside."""

    least_slack: Minimum
    least_multiplier: Minimum
    inequalities: float
    slacks: float
    multipliers: float
    products: float


class Blocks:
    """One stage in several scenarios: their iterates, residuals, and Newton directions.

    A direction is first a `trial`, which becomes the `direction` if it is accepted. Between `form_system` and
    `recover_direction`, the caller replaces `right_hand_side` by the solution of the Newton system.
    """

    def __init__(self, layout: BlockLayout, values: Floats, weights: Floats) -> None:
        """`values` has the random entries of the data, with a column for each scenario."""
        self._layout = layout
        self.values = packed(values)
        self.weights = packed(np.pad(weights, (0, -len(weights) % LANES))[None])  # spare lanes weigh nothing
        self.point = self._new_point()
        self.gradient = self._zeros(layout.size + layout.border)
        self.diagonal = self._zeros(layout.size)
        self.right_hand_side = self._zeros(layout.size + layout.border)
        self._direction = Direction(self._new_point(), self._zeros(len(layout.signs)))
        self._trial = Direction(self._new_point(), self._zeros(len(layout.signs)))

    def start_at_origin(self) -> float:
        """Put every variable at zero with s = z = 1, and return the weighted number of inequalities."""
        slacks = self._slacks_at_origin()
        is_present = slacks < np.inf
        self.point.slacks[:] = np.where(is_present & (slacks > DISTANT_SLACK), slacks, 1.0)
        self.point.multipliers[:] = np.where(is_present, 1 / self.point.slacks, 0.0)
        return float((self.weights * is_present).sum())

    def scale_multipliers(self, factor: float) -> None:
        """Multiply the inequalities' multipliers by a factor."""
        self.point.multipliers[:] *= factor

    def summarise_start(self) -> StartSummary:
        """Sum up a point whose slacks and multipliers may be negative."""
        is_near = self._is_near()
        slacks = np.where(is_near, self.point.slacks, 0.0)
        multipliers = np.where(is_near, self.point.multipliers, 0.0)
        return StartSummary(
            least_slack=float(slacks.min(initial=0.0)),
            least_multiplier=float(multipliers.min(initial=0.0)),
            inequalities=float((self.weights * is_near).sum()),
            slacks=float((self.weights * slacks).sum()),
            multipliers=float((self.weights * multipliers).sum()),
            products=float((self.weights * slacks * multipliers).sum()),
        )

    def shift_inside(self, slack_shift: float, multiplier_shift: float, mu: float) -> None:
        """Add to the slacks and the multipliers. Those of a distant bound are given the product `mu`."""
        slacks, multipliers = self.point.slacks, self.point.multipliers
        is_near = self._is_near()
        is_distant = ~is_near & (self._slacks_at_origin() < np.inf)
        slacks[is_near] += slack_shift
        multipliers[is_near] += multiplier_shift
        slacks[is_distant] = np.maximum(slacks[is_distant], slack_shift)
        multipliers[is_distant] = mu / slacks[is_distant]

    def measure(self) -> Measures:
        """Bring the rows' values and the gradient up to date with the iterate, and sum up its residuals."""
        border_gradient = np.zeros(self._layout.border)
        results = np.zeros((len(Measures._fields), LANES))
        kernels.measure(
            self._layout,
            self.values,
            self.weights,
            self.point,
            HUGE_VALUE,
            self.gradient,
            border_gradient,
            results,
        )
        sums = results.sum(axis=1).tolist()
        maxima = results.max(axis=1).tolist()
        return Measures(
            objective=sums[kernels.OBJECTIVE],
            complementarity=sums[kernels.COMPLEMENTARITY],
            primal_residual=maxima[kernels.PRIMAL_RESIDUAL],
            dual_residual=maxima[kernels.DUAL_RESIDUAL],
            term_sizes=sums[kernels.TERM_SIZES],
            huge_residual=sums[kernels.HUGE_RESIDUAL],
            border_gradient=border_gradient,
        )

    def form_diagonal(self, rho: float, delta: float) -> None:
        """Compute the diagonal of the Newton matrix, with these primal and dual regularisations."""
        kernels.form_diagonal(self._layout, self.values, self.point, rho, delta, self.diagonal)

    def form_system(self, aim: Aim, delta: float) -> None:
        """Compute the right-hand side of the Newton system for a trial direction."""
        kernels.form_right_hand_side(
            self._layout,
            self.values,
            self.point,
            self.gradient,
            self.diagonal,
            delta,
            aim,
            self._direction,
            self._trial,
            self.right_hand_side,
        )

    def recover_direction(self, delta: float) -> StepLimits:
        """Complete the trial direction from the solution of the Newton system."""
        results = np.zeros((len(StepLimits._fields), LANES))
        kernels.recover_direction(
            self._layout,
            self.values,
            self.weights,
            self.point,
            self.diagonal,
            delta,
            self.right_hand_side,
            self._trial,
            results,
        )
        sums = results.sum(axis=1).tolist()
        maxima = results.max(axis=1).tolist()
        return StepLimits(
            primal_ratio=maxima[kernels.PRIMAL_RATIO],
            dual_ratio=maxima[kernels.DUAL_RATIO],
            primal_change=sums[kernels.PRIMAL_CHANGE],
            dual_change=sums[kernels.DUAL_CHANGE],
            joint_change=sums[kernels.JOINT_CHANGE],
            primal_size=maxima[kernels.PRIMAL_SIZE],
            dual_size=maxima[kernels.DUAL_SIZE],
        )

    def accept_direction(self) -> None:
        """Make the trial the direction that is corrected or followed next."""
        self._direction, self._trial = self._trial, self._direction

    def move(self, primal_step: float, dual_step: float) -> None:
        """Follow the accepted direction, with these step lengths."""
        kernels.move(self.point, self._direction.step, primal_step, dual_step)

    def _new_point(self) -> PrimalDual:
        layout = self._layout
        return PrimalDual(
            quantities=self._zeros(layout.size + layout.border),
            slacks=self._zeros(len(layout.signs)),
            multipliers=self._zeros(len(layout.signs)),
            equality_multipliers=self._zeros(len(layout.equalities.quantities)),
        )

    def _zeros(self, length: int) -> Packed:
        return np.zeros((len(self.weights), length, LANES))

    def _slacks_at_origin(self) -> Packed:
        """Return −sign × bound for each inequality, which is ∞ where it is absent."""
        inequalities = self._layout.inequalities
        bounds = np.tile(inequalities.constants[:, None], (len(self.weights), 1, LANES))
        random = np.flatnonzero(inequalities.value_rows >= 0)
        bounds[:, random] = self.values[:, inequalities.value_rows[random]]
        return -self._layout.signs[:, None] * bounds

    def _is_near(self) -> Flags:
        return self._slacks_at_origin() <= DISTANT_SLACK
