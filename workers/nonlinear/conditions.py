"""The KKT conditions of the original problem, checked from its functions at x and the multipliers y alone.

The *quantities* are the variables and then the rows, and the *members* are those in complementarity pairs.
The multiplier of a variable is its entry of ∇f + J'y, and that of a row is −y. A positive one belongs to a
lower bound. Arrays have a row per block.

No test depends on the user's units. Each error is weighed by what it could do to the objective, relative to
the objective's size.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.core.replies import Maximum
from scenarist.workers.linalg.products import add_product
from scenarist.workers.nonlinear.blocks import Blocks, max_norm
from scenarist.workers.nonlinear.feasibility import NEGLIGIBLE_SHARE, Feasibility
from scenarist.workers.nonlinear.stationarity import MAX_JOINT_MOVE, LagrangianGradient, StationarityScales


class KktReport(NamedTuple):
    """The errors in the KKT conditions, over a batch of blocks."""

    objective: float
    duality_gap: float  # Σ |multiplier| × distance from its bound
    linked_gradient: LagrangianGradient  # what scenarios add in the first-stage variables
    # The numbers of biactive pairs, with both members on their bounds, that fail each kind of stationarity.
    not_strong: int  # a multiplier is negative
    not_m: int  # a multiplier is negative, and neither is zero
    not_c: int  # the multipliers have opposite signs
    # The first-order decrease in f, if each variable moved downhill by MAX_JOINT_MOVE times its size.
    linear_decrease: float
    tolerated_decrease: float  # the part of that which the tolerance on cancelling terms explains
    excused_decrease: float  # the part which that tolerance and rounding together could explain
    max_violation: Maximum  # in the user's units
    max_scaled_violation: Maximum  # beyond rounding, and relative for quantities whose size is small
    max_stationarity: Maximum  # the largest entry of ∇f + J'y, relative to its terms


class KktConditions:
    """The KKT conditions of a batch of blocks at its iterate.

    `objective_size` is that of the whole objective, over all blocks. A first stage is given the report of its
    scenarios. A multiplier is used only if it leaves a small duality gap, and the rest of the gradient is the
    stationarity residual.
    """

    def __init__(
        self, blocks: Blocks, tol: float, objective_size: float, from_scenarios: KktReport | None = None
    ) -> None:
        form = blocks.form
        model = form.model
        self._blocks = blocks
        self._model = model
        self._tol = tol
        self._movable = (model.lower < model.upper)[: model.n]

        # The functions and their derivatives.
        self.x = blocks.iterate.point.v[:, : model.n]
        self.variable_sizes = np.maximum(np.abs(self.x), form.evaluator.typical_sizes)
        f, rows = form.evaluator.values(self.x, blocks.xi)
        self._objective_sizes = np.maximum(np.abs(f), objective_size)
        self.allowed_error = tol * self._objective_sizes  # in each block's objective
        gradient, jacobian = blocks.derivatives()
        self.gradient = np.where(self._movable, gradient, 0.0)
        self.jacobian = np.where(self._movable[model.derivatives.jacobian.columns], jacobian, 0.0)
        self._smoothing_error = 0.0
        if len(model.smoothing):
            exact_f, rows = self._values_without_smoothing()
            self._smoothing_error = blocks.total(np.abs(exact_f[:, 0] - f[:, 0]))
            f = exact_f
        self._objective = blocks.total(f[:, 0])
        self.feasibility = Feasibility(form, self.x, rows, self.jacobian, self.variable_sizes, tol)

        # The multipliers of the rows, and the gradient of the Lagrangian with them.
        self.y, row_gap = self._row_multipliers(has_scenarios=from_scenarios is not None)
        lagrangian = LagrangianGradient.of(blocks, self.gradient, self.jacobian, self.y)
        if from_scenarios is None:
            self._linked_gradient = lagrangian.linked_part(blocks)
            # What the other blocks add to the gradient in the first-stage variables.
            self.linking_multipliers = -lagrangian.value[:, : model.linked]
        else:
            linked = from_scenarios.linked_gradient
            self._linked_gradient = LagrangianGradient(*(np.zeros_like(field) for field in linked))
            self.linking_multipliers = linked.value[None]
            lagrangian = lagrangian.plus(linked)
        self.scales = StationarityScales.of(
            lagrangian, self.variable_sizes, self._objective_sizes, form.scales.objective_unit, tol
        )

        # Each entry of that gradient is either the multiplier of a bound or a residual.
        gaps = self.feasibility.gap_terms(lagrangian.value, slice(model.n))
        significant = np.abs(lagrangian.value) / self.scales.scale > NEGLIGIBLE_SHARE * tol
        self._has_multiplier = (gaps <= self.allowed_error) & significant
        self.residual = np.where(self._has_multiplier, 0.0, lagrangian.value)
        self._duality_gap = blocks.total(np.where(self._has_multiplier, gaps, 0.0)) + row_gap
        self._relative_multipliers = self._relative_to_gradient(lagrangian.value)
        self.member_active = self._active_members()

    def _values_without_smoothing(self) -> list[Floats]:
        """Return the objective and the rows with the user's own norms, in place of the smoothed ones."""
        x = self.x.copy()
        x[:, self._model.smoothing] = 0.0
        return self._blocks.form.evaluator.values(x, self._blocks.xi)

    def _row_multipliers(self, has_scenarios: bool) -> tuple[Floats, float]:
        """Return the unscaled y, with zeros where it would leave a large gap, and the gap of the rest."""
        model = self._model
        scales = self._blocks.form.scales
        y = self._blocks.iterate.y[:, : model.m] * scales.rows / scales.objective
        gaps = self.feasibility.gap_terms(-y, slice(model.n, None))
        is_equation = (model.lower == model.upper)[model.n :]
        used = (gaps <= self.allowed_error) | is_equation
        if not has_scenarios:  # where the objective has no slope, no multiplier is needed
            used &= self.gradient.any(axis=1, keepdims=True)
        return y * used, self._blocks.total(gaps * used)

    def _relative_to_gradient(self, variable_multipliers: Floats) -> Floats:
        """Return each quantity's multiplier, as its effect on the scaled stationarity residual."""
        pattern = self._model.derivatives.jacobian
        scale = self.scales.scale
        row_weights = np.zeros(self.y.shape)
        add_product(row_weights, pattern.rows, np.abs(self.jacobian), 1 / scale, pattern.columns)
        return np.hstack([variable_multipliers / scale, -self.y * row_weights])

    def _active_members(self) -> Flags:
        """Return which members are on their bounds, or have a multiplier that is needed.

        The latter are as good as on their bounds. Otherwise a point just short of a biactive one could use
        that multiplier, and also hold the member's partner at its bound.
        """
        feasibility = self.feasibility
        multipliers = self._relative_multipliers.take(feasibility.members, 1) * feasibility.member_signs
        distances = feasibility.member_distances / feasibility.sizes.take(feasibility.members, 1)
        return feasibility.member_on_bound | (multipliers > np.maximum(self._tol, distances))

    def forced_by_pairs(self) -> Flags:
        """Return which quantities must stay on their bounds, since their partner in a pair is not on its."""
        partner_active = self.member_active.take(self.feasibility.partners, 1)
        return self.feasibility.quantities_of(self.member_active & ~partner_active)

    def report(self) -> KktReport:
        """Return the sums and maxima by which the point is judged."""
        total = self._blocks.total
        unlinked = slice(self._model.linked, None)  # the first stage judges the linked variables
        moves = MAX_JOINT_MOVE * self.variable_sizes[:, unlinked]
        residual = np.abs(self.residual[:, unlinked])
        tolerated = NEGLIGIBLE_SHARE * self._tol * self.scales.cancelling_terms[:, unlinked]
        excused = tolerated + self.scales.rounding[:, unlinked]
        sign_a, sign_b = self._biactive_multiplier_signs()
        negative = (sign_a < 0) | (sign_b < 0)
        return KktReport(
            objective=self._objective,
            duality_gap=self._duality_gap + self._smoothing_error,
            linked_gradient=self._linked_gradient,
            not_strong=int(negative.sum()),
            not_m=int((negative & (sign_a * sign_b != 0)).sum()),
            not_c=int((sign_a * sign_b < 0).sum()),
            linear_decrease=total(residual * moves),
            tolerated_decrease=total(np.minimum(residual, tolerated) * moves),
            excused_decrease=total(np.minimum(residual, excused) * moves),
            max_violation=self.feasibility.max_violation(),
            max_scaled_violation=self.feasibility.max_scaled_violation(),
            max_stationarity=max_norm(residual / self.scales.scale[:, unlinked]),
        )

    def not_strongly_stationary(self) -> Flags:
        """Return which blocks have a biactive pair with a negative multiplier."""
        sign_a, sign_b = self._biactive_multiplier_signs()
        return np.asarray(((sign_a < 0) | (sign_b < 0)).any(axis=1))

    def _biactive_multiplier_signs(self) -> tuple[Floats, Floats]:
        """Return the signs of the two multipliers of each biactive pair, and zeros for the other pairs."""
        feasibility = self.feasibility
        pairs = len(feasibility.members) // 2
        biactive = self.member_active[:, :pairs] & self.member_active[:, pairs:]
        if not biactive.any():
            zeros = np.zeros(biactive.shape)
            return zeros, zeros
        # A quantity that another pair forces onto its bound may have a multiplier of either sign.
        of_quantities = np.where(self.forced_by_pairs(), 0.0, self._relative_multipliers)
        multipliers = of_quantities.take(feasibility.members, 1) * feasibility.member_signs
        signs = np.sign(multipliers) * (np.abs(multipliers) > self._tol)
        return np.where(biactive, signs[:, :pairs], 0.0), np.where(biactive, signs[:, pairs:], 0.0)

    def binding_bounds(self, include_weak: bool) -> Flags:
        """Return the bounds of the standard form that have a multiplier, or that a pair makes active.

        With `include_weak`, those that are active with no multiplier count too.
        """
        form = self._blocks.form
        feasibility = self.feasibility
        n = self._model.n
        quantity_of_variable = np.concatenate([np.arange(n), n + form.slack_rows])
        quantities = quantity_of_variable[form.bound_variables[form.is_model_bound]]
        signs = form.bound_signs[form.is_model_bound]
        distances = np.where(
            signs > 0,
            feasibility.above_lower.take(quantities, 1),
            feasibility.below_upper.take(quantities, 1),
        )
        multipliers = self._relative_multipliers.take(quantities, 1)

        active = distances <= feasibility.active_tolerance.take(quantities, 1)
        relative_distances = distances / feasibility.sizes.take(quantities, 1)
        has_multiplier = multipliers * signs > np.maximum(self._tol, relative_distances)
        has_multiplier |= active & (np.abs(multipliers) > self._tol)
        if not include_weak:
            active &= self.forced_by_pairs().take(quantities, 1)
        binding = np.zeros(self._blocks.iterate.active.shape, bool)
        binding[:, form.is_model_bound] = has_multiplier | active
        return binding

    def bound_multipliers(self) -> Floats:
        """Return the first block's multipliers of x's lower bounds, and in a second row of its upper."""
        n = self._model.n
        pattern = self._model.derivatives.jacobian
        gradient, jacobian = self._blocks.derivatives()  # with the fixed variables' entries
        lagrangian_gradient = gradient.copy()
        add_product(lagrangian_gradient, pattern.columns, jacobian, self.y, pattern.rows)
        finite_gradient = np.nan_to_num(lagrangian_gradient[0], posinf=0.0, neginf=0.0)
        multipliers = finite_gradient / self._blocks.form.evaluator.units

        nearer_lower = self.feasibility.above_lower[0, :n] <= self.feasibility.below_upper[0, :n]
        on_lower = np.where(self._movable, nearer_lower, multipliers > 0)
        multipliers = np.where(self._has_multiplier[0] | ~self._movable, multipliers, 0.0)
        return np.array([np.where(on_lower, multipliers, 0.0), np.where(on_lower, 0.0, multipliers)])

    def local_sizes(self) -> Floats:
        """Return each variable's size, or if larger the move in it that changes the objective by its size."""
        significant_moves = self._objective_sizes / self.scales.rate_of_change
        return np.fmax(np.abs(self.x), np.fmin(significant_moves, self.variable_sizes))


def check_conditions(
    blocks: Blocks, tol: float, objective_size: float, from_scenarios: KktReport | None = None
) -> KktReport:
    """Check the KKT conditions at the iterate. The details stay with the blocks, for `last_check`."""
    blocks.conditions = KktConditions(blocks, tol, objective_size, from_scenarios)
    return blocks.conditions.report()


def last_check(blocks: Blocks) -> KktConditions:
    """Return the conditions that `check_conditions` last found."""
    assert blocks.conditions is not None, "the KKT conditions have not been checked"
    return blocks.conditions


def mean_point_and_sizes(blocks: Blocks) -> Floats:
    """Return the blocks' mean x at the last check, and in a second row its sizes, in the user's units."""
    conditions = last_check(blocks)
    means = [blocks.weights @ conditions.x, blocks.weights @ conditions.local_sizes()]
    return np.array(means) * blocks.form.evaluator.units
