"""The iterates of some scenarios in the interior-point method, and the steps that need no factorisation."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.replies import Maximum, Minimum
from scenarist.workers.linalg.lanes import LANES, Packed, packed, packed_weights, unpacked
from scenarist.workers.solvers.solution import HUGE_VALUE
from scenarist.workers.twostage.interior import kernels
from scenarist.workers.twostage.interior.kernels import Aim, Direction, PerProblem, PrimalDual
from scenarist.workers.twostage.interior.layout import BlockLayout

DISTANT_SLACK = 1e6  # a bound that is this far from the origin takes no part in choosing the start


class Regularisation(NamedTuple):
    """The proximal terms that make the Newton matrix quasi-definite."""

    rho: PerProblem  # primal
    delta: PerProblem  # dual


class Measures(NamedTuple):
    """How far an iterate is from optimal. Sums are weighted by probability."""

    objective: float  # without its constant
    complementarity: float  # Σ sz
    primal_residual: Maximum  # relative to 1 + the quantity
    dual_residual: Maximum
    term_sizes: float  # the sum of the absolute values of the objective's terms
    huge_residual: float  # Σ |dual residual × variable|, over the variables that are huge
    violation_cost: float  # Σ |primal residual × multiplier|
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

    def __init__(self, layout: BlockLayout, values: Floats, weights: Floats | None) -> None:
        """`values` has the random entries of the data, with a column for each scenario.

        With `weights`, the scenarios are parts of one problem, and sums and maxima run over them all.
        Without, each is a problem of its own, and every number that goes in or out is `PerProblem`.
        """
        self._layout = layout
        self._is_separate = weights is None
        self.values = packed(values)
        self.weights = np.ones((len(self.values), 1, LANES)) if weights is None else packed_weights(weights)
        self.point = self._new_point()
        self.gradient = self._zeros(layout.size + layout.border)
        self.diagonal = self._zeros(layout.size)
        self.right_hand_side = self._zeros(layout.size + layout.border)
        self._direction = Direction(self._new_point(), self._zeros(len(layout.signs)))
        self._trial = Direction(self._new_point(), self._zeros(len(layout.signs)))

    def start_at_origin(self) -> PerProblem:
        """Put every variable at zero with s = z = 1, and return the weighted number of inequalities."""
        slacks = self._slacks_at_origin()
        is_present = slacks < np.inf
        self.point.slacks[:] = np.where(is_present & (slacks > DISTANT_SLACK), slacks, 1.0)
        self.point.multipliers[:] = np.where(is_present, 1 / self.point.slacks, 0.0)
        return self._sum(self.weights * is_present)

    def scale_multipliers(self, factor: PerProblem) -> None:
        """Multiply the inequalities' multipliers by a factor."""
        self.point.multipliers[:] *= factor

    def summarise_start(self) -> StartSummary:
        """Sum up a point whose slacks and multipliers may be negative."""
        is_near = self._slacks_at_origin() <= DISTANT_SLACK
        slacks = np.where(is_near, self.point.slacks, 0.0)
        multipliers = np.where(is_near, self.point.multipliers, 0.0)
        return StartSummary(
            least_slack=-self._maximum(-slacks),
            least_multiplier=-self._maximum(-multipliers),
            inequalities=self._sum(self.weights * is_near),
            slacks=self._sum(self.weights * slacks),
            multipliers=self._sum(self.weights * multipliers),
            products=self._sum(self.weights * slacks * multipliers),
        )

    def shift_inside(self, slack_shift: PerProblem, multiplier_shift: PerProblem, mu: PerProblem) -> None:
        """Add to the slacks and the multipliers. Those of a distant bound are given the product `mu`."""
        slacks, multipliers = self.point.slacks, self.point.multipliers
        slacks_at_origin = self._slacks_at_origin()
        is_near = slacks_at_origin <= DISTANT_SLACK
        is_distant = ~is_near & (slacks_at_origin < np.inf)
        np.add(slacks, slack_shift, out=slacks, where=is_near)
        np.add(multipliers, multiplier_shift, out=multipliers, where=is_near)
        np.maximum(slacks, slack_shift, out=slacks, where=is_distant)
        np.divide(mu, slacks, out=multipliers, where=is_distant)

    def measure(self) -> Measures:
        """Bring the rows' values and the gradient up to date with the iterate, and sum up its residuals."""
        border_gradient = np.zeros(self._layout.border)
        results = self._new_results()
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
        sums, maxima = self._sums_and_maxima(results)
        return Measures(
            objective=sums[kernels.OBJECTIVE],
            complementarity=sums[kernels.COMPLEMENTARITY],
            primal_residual=maxima[kernels.PRIMAL_RESIDUAL],
            dual_residual=maxima[kernels.DUAL_RESIDUAL],
            term_sizes=sums[kernels.TERM_SIZES],
            huge_residual=sums[kernels.HUGE_RESIDUAL],
            violation_cost=sums[kernels.VIOLATION_COST],
            border_gradient=border_gradient,
        )

    def fix_border(self, x: Floats) -> None:
        """Set the first-stage variables that form the border."""
        self.point.quantities[:, self._layout.size :] = x[:, None]

    def solutions(self, position: Ints, n: int, count: int) -> tuple[Floats, Floats]:
        """Return the n variables y and the row multipliers z of `count` scenarios, as last measured."""
        y = unpacked(self.point.quantities.take(position[:n], axis=1), count)
        z = -unpacked(self.gradient.take(position[n : self._layout.size], axis=1), count)
        return y, z

    def form_diagonal(self, rho: PerProblem, delta: PerProblem) -> None:
        """Compute the diagonal of the Newton matrix, with these primal and dual regularisations."""
        kernels.form_diagonal(
            self._layout, self.values, self.point, _for_each_lane(rho), _for_each_lane(delta), self.diagonal
        )

    def form_system(self, aim: Aim, delta: PerProblem) -> None:
        """Compute the right-hand side of the Newton system for a trial direction."""
        kernels.form_right_hand_side(
            self._layout,
            self.values,
            self.point,
            self.gradient,
            self.diagonal,
            _for_each_lane(delta),
            aim._replace(
                mu=_for_each_lane(aim.mu),
                primal_step=_for_each_lane(aim.primal_step),
                dual_step=_for_each_lane(aim.dual_step),
            ),
            self._direction,
            self._trial,
            self.right_hand_side,
        )

    def recover_direction(self, delta: PerProblem) -> StepLimits:
        """Complete the trial direction from the solution of the Newton system."""
        results = self._new_results()
        kernels.recover_direction(
            self._layout,
            self.values,
            self.weights,
            self.point,
            self.diagonal,
            _for_each_lane(delta),
            self.right_hand_side,
            self._trial,
            results,
        )
        sums, maxima = self._sums_and_maxima(results)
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

    def move(self, primal_step: PerProblem, dual_step: PerProblem) -> None:
        """Follow the accepted direction, with these step lengths."""
        kernels.move(self.point, self._direction.step, _for_each_lane(primal_step), _for_each_lane(dual_step))

    def _new_results(self) -> Packed:
        return np.zeros((len(self.weights) if self._is_separate else 1, kernels.RESULT_ROWS, LANES))

    def _sums_and_maxima(self, results: Packed) -> tuple[list[PerProblem], list[PerProblem]]:
        """Return each row of a kernel's results, as a sum and as a maximum over a problem's lanes."""
        if self._is_separate:
            rows = [results[:, [row]] for row in range(kernels.RESULT_ROWS)]
            return rows, rows
        return results[0].sum(axis=1).tolist(), results[0].max(axis=1).tolist()

    def _sum(self, terms: Packed) -> PerProblem:
        return terms.sum(axis=1, keepdims=True) if self._is_separate else float(terms.sum())

    def _maximum(self, terms: Packed) -> PerProblem:
        """Return the largest of each problem's terms, or zero if that is larger."""
        if self._is_separate:
            return terms.max(axis=1, keepdims=True, initial=0.0)
        return float(terms.max(initial=0.0))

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


def _for_each_lane(value: PerProblem) -> Packed:
    """Return a value as the kernels take it. A plain number becomes one pack, which serves all."""
    return np.full((1, 1, LANES), value, float) if np.ndim(value) == 0 else np.ascontiguousarray(value)
