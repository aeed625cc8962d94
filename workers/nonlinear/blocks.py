"""A batch of blocks of one standard form: their iterates, and their functions and derivatives there.

A block is a deterministic problem, a first stage, or one scenario. Every array has a row per block, and the
notation is that of `standard_form`. The other modules of this package are operations on a batch: functions
that take it as their first argument, and return sums that are small enough to send to the master.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.linalg.products import add_product, scatter, scatter_any
from scenarist.workers.nonlinear.direct import DirectSolver
from scenarist.workers.nonlinear.iterate import NO_DIRECTION, NO_ROWS, Direction, Iterate, Point
from scenarist.workers.nonlinear.messages import BarrierParameters
from scenarist.workers.nonlinear.standard_form import StandardForm

if TYPE_CHECKING:
    from scenarist.workers.nonlinear.conditions import KktConditions

PREVIOUS = "previous"  # the name under which the iterate before the last step is saved
CANCELLATION = 1e-7  # nearer a bound than this share of it, v − bound has lost too many digits


class KktSolver(Protocol):
    """A way to solve Newton systems, which shifts each Hessian until it is convex on the constraints.

    Both methods return the solution, and the residual in the rows of the linked variables.
    """

    shifts: Floats  # added to each block's Hessian in the present system
    last_shifts: Floats  # the last positive shift of each block
    diagonal: Floats  # of the present matrices, without the shifts
    cg_iterations: int  # spent on the present system

    def solve_new(self, matrix: Floats, rhs: Floats, mu: float) -> tuple[Floats, Floats]:
        """Solve with a new matrix, and no step in the linked variables."""

    def solve(self, rhs: Floats, linked_step: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Solve with the present matrix, and this step in the linked variables."""


class NewtonSystem(NamedTuple):
    """The blocks' KKT systems, as they were last solved."""

    matrix: Floats  # the values, in the order of `StandardForm.kkt`
    rhs: Floats
    solution: Floats  # (Δv, Δy), with no step in the linked variables
    solver: KktSolver  # the one that found it


class Linearisation(NamedTuple):
    """The constraints and the first derivatives of a barrier problem at an iterate, without the barrier."""

    c: Floats
    gradient: Floats  # of the cost f + ρ Σ d_a d_b
    jacobian: Floats  # the values of J, in the order of `StandardForm.jacobian`
    lagrangian_gradient: Floats  # gradient + J'y
    y: Floats  # the iterate's, or in restoration c / δ


class Blocks:
    """The state of a batch of blocks, on which the operations work.

    Each block has its scenario's data as a row of `xi`, and its probability as its weight.
    """

    def __init__(
        self, form: StandardForm, xi: Floats, weights: Floats, iterate: Iterate | None = None
    ) -> None:
        self.form = form
        self.xi = xi
        self.weights = weights
        self.iterate = iterate or Iterate.zeros(form, len(weights))
        self.saved: dict[str, Iterate] = {}  # earlier iterates, by name

        self.direct_solver = DirectSolver(form, len(weights))
        self.iterative_solver: KktSolver | None = None  # for inexact Newton steps
        self.newton = NewtonSystem(NO_ROWS, NO_ROWS, NO_ROWS, self.direct_solver)
        self.direction = NO_DIRECTION
        self.uncorrected_direction: Direction | None = None  # while second-order corrections are tried
        self.curvature_direction = NO_DIRECTION
        self.trials: dict[float, Iterate] = {}  # the last trial points, by step length
        # Takes further Newton steps on blocks whose bounds cut their step short.
        self.catch_up: Callable[[Blocks, BarrierParameters], Iterate] | None = None

        self.affine_step: Floats | None = None  # Δd of a step with μ = 0, which predicts the active set
        self.release_counts: NDArray[np.int8] | None = None  # how often each bound has left the active set
        self.conditions: KktConditions | None = None  # at the last check of optimality

        # Each cache holds what it was computed from, and then the result.
        self._derivatives: tuple[Point, list[Floats]] | None = None
        self._linearisation: tuple[Iterate, tuple[float, ...], Linearisation] | None = None
        self._fixed: tuple[Flags, Flags | None] | None = None

    def part(self, which: Ints, iterate: Iterate | None = None) -> "Blocks":
        """Return some of the blocks as a batch, at the present iterate or at another."""
        part = Blocks(self.form, self.xi[which], self.weights[which], (iterate or self.iterate).part(which))
        part.direct_solver.last_shifts = self.direct_solver.last_shifts[which]
        if iterate is None:
            part.adopt_derivatives([values[which] for values in self.derivatives()])
        return part

    def total(self, values: Floats) -> float:
        """Return the sum of all entries, with each block's weighted by its probability."""
        return float(self.weights.dot(values).sum())

    def point_at(self, v: Floats, has_barrier: Floats, predicted_d: Floats | None = None) -> Point:
        """Evaluate the model at v. Near a bound, `predicted_d` = d + αΔd is more accurate than v − bound."""
        form = self.form
        d = form.distances(v)
        if predicted_d is not None:
            d = np.where(predicted_d < CANCELLATION * np.abs(form.bound_values), predicted_d, d)
        f, g = form.evaluator.values(v[:, : form.model.n], self.xi)
        return Point(v, np.where(has_barrier, d, 1.0), f[:, 0] * form.scales.objective, g * form.scales.rows)

    def pair_products(self, d: Floats) -> Floats:
        """Return d_a d_b for each complementarity pair."""
        d_a, d_b = self.form.by_member(d)
        return d_a * d_b

    def constraints(self, point: Point, parameters: BarrierParameters) -> Floats:
        """Return c at a point."""
        form = self.form
        rows = point.g
        if form.relaxation_slacks:
            excess = self.pair_products(point.d) - parameters.relaxation
            rows = np.hstack([rows, excess * _relaxation_weight(parameters)])
        c = rows - form.row_targets
        scatter(c, form.slack_rows, -point.v[:, form.model.n :])
        return c

    def derivatives(self) -> list[Floats]:
        """Return the model's gradient and Jacobian at the iterate, unscaled."""
        point = self.iterate.point
        if self._derivatives is None or self._derivatives[0] is not point:
            self._derivatives = (
                point,
                self.form.evaluator.first_derivatives(point.v[:, : self.form.model.n], self.xi),
            )
        return self._derivatives[1]

    def adopt_derivatives(self, derivatives: list[Floats]) -> None:
        """Take the model's gradient and Jacobian at the iterate from elsewhere, to save their evaluation."""
        self._derivatives = self.iterate.point, derivatives

    def fixed_variables(self) -> Flags | None:
        """Return which variables are constant or on an active bound, or None if none is."""
        form = self.form
        active = self.iterate.active
        if self._fixed is None or self._fixed[0] is not active:
            fixed = scatter_any(form.n, form.bound_variables, active) | form.is_constant
            self._fixed = active, (fixed if fixed.any() else None)
        return self._fixed[1]

    def free_part(self, values: Floats) -> Floats:
        """Return the values with zero at the fixed variables, where derivatives need not even be finite."""
        fixed = self.fixed_variables()
        return values if fixed is None else np.where(fixed, 0.0, values)

    def linearisation(self, parameters: BarrierParameters) -> Linearisation:
        """Return the constraints and the first derivatives at the iterate."""
        relevant = (parameters.penalty, parameters.relaxation, parameters.restoration_penalty)
        if self._linearisation is not None:
            iterate, cached_for, linearisation = self._linearisation
            if iterate is self.iterate and cached_for == relevant:
                return linearisation
        linearisation = self._linearise(parameters)
        self._linearisation = self.iterate, relevant, linearisation
        return linearisation

    def _linearise(self, parameters: BarrierParameters) -> Linearisation:
        form = self.form
        point = self.iterate.point
        model_gradient, model_jacobian = self.derivatives()
        c = self.constraints(point, parameters)
        pair_gradients = point.d.take(form.partners, 1) * form.member_signs  # of d_a d_b

        gradient = np.zeros(point.v.shape)
        if parameters.restoration_penalty:
            y = c / parameters.restoration_penalty
        else:
            y = self.iterate.y
            gradient[:, : form.model.n] = model_gradient * form.scales.objective
            if parameters.penalty:
                scatter(gradient, form.member_variables, parameters.penalty * pair_gradients)

        jacobian = np.full((len(c), len(form.jacobian.rows)), -1.0)  # the slacks' entries stay so
        model_entries = len(form.jacobian_scales)
        jacobian[:, :model_entries] = model_jacobian * form.jacobian_scales
        if form.relaxation_slacks:
            first_entry = model_entries + len(form.slack_rows)
            jacobian[:, first_entry:] = pair_gradients * _relaxation_weight(parameters)

        lagrangian_gradient = gradient.copy()
        add_product(lagrangian_gradient, form.jacobian.columns, jacobian, y, form.jacobian.rows)
        return Linearisation(c, gradient, jacobian, lagrangian_gradient, y)

    def dual_residual(self, parameters: BarrierParameters, linked_gradient: Floats | None = None) -> Floats:
        """Return ∇cost + J'y − ∇d z. A first stage adds the scenarios' gradient in its variables."""
        residual = self.linearisation(parameters).lagrangian_gradient.copy()
        scatter(residual, self.form.bound_variables, self.iterate.z * -self.form.bound_signs)
        if linked_gradient is not None:
            residual[:, : len(linked_gradient)] += linked_gradient
        return self.free_part(residual)


def _relaxation_weight(parameters: BarrierParameters) -> float:
    """Return the factor of the relaxation's rows. With no γ they stay in the matrix, but are switched off."""
    return 1.0 if parameters.relaxation > 0 else 0.0


def max_norm(values: Floats) -> float:
    """Return the largest absolute value, which is NaN if any value is, and zero if there are none."""
    return float(np.abs(values).max()) if values.size else 0.0


def save_iterate(blocks: Blocks, name: str) -> None:
    """Keep the present iterate under a name. Such names are keys in checkpoints."""
    blocks.saved[name] = blocks.iterate


def return_to_iterate(blocks: Blocks, name: str) -> None:
    """Go back to the iterate that was saved under a name."""
    blocks.iterate = blocks.saved[name]
