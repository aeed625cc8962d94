"""How small the gradient of the Lagrangian, ∇f + J'y, must be to count as zero, in any units.

An entry passes if it is small beside the terms that cancel in it, or if it could lower the objective only by
a small share of the objective's size, or if rounding explains it. Arrays have a row per block.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.products import add_product
from scenarist.workers.nonlinear.blocks import Blocks

ROUNDING = 1e-14  # the error of a sum, relative to its terms
MULTIPLIER_ROUNDING = 1e-12  # relative to the largest derivative, as multipliers come from a linear system
PROBE_MOVE = 1e-3  # the relative change in x by whose effect an objective of zero is judged
MIN_PROBE_SIZE = 1e-8  # the share of its typical size that a variable at zero is taken to have in that probe
NEWTON_DECREASE_SHARE = 1e-2  # of the tolerance: what Newton's step in one variable alone may promise
MAX_LINEAR_MOVE = 1e3  # times its size: how far a variable with no curvature is supposed able to move
MAX_JOINT_MOVE = 10.0  # the same for all the variables together


class ObjectiveSize(NamedTuple):
    """The objective, and how much it changes under a relative change of PROBE_MOVE in x."""

    value: float
    variation: float

    def reference(self, tol: float, unit: float) -> float:
        """Return the size to which errors are relative. It is the value, unless that is as good as zero."""
        size_near_zero = min(self.variation, unit)
        if size_near_zero == 0:
            size_near_zero = unit
        return abs(self.value) if abs(self.value) > tol * size_near_zero else size_near_zero


def objective_size(blocks: Blocks) -> ObjectiveSize:
    """Return the blocks' share of the objective and of its variation, in the user's units."""
    model = blocks.form.model
    evaluator = blocks.form.evaluator
    x = blocks.iterate.point.v[:, : model.n]
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    f = blocks.iterate.point.f / blocks.form.scales.objective

    moves = PROBE_MOVE * np.maximum(np.abs(x), MIN_PROBE_SIZE * evaluator.typical_sizes) * (lower < upper)
    direction = moves * np.sin(1.0 + np.arange(model.n))  # fixed, and with no symmetry
    changes = []
    for sign in (1, -1):
        probed_f, _ = evaluator.values(np.clip(x + sign * direction, lower, upper), blocks.xi)
        changes.append(np.abs(probed_f[:, 0] - f))
    # The first-order changes are added one by one, since they can cancel along one direction.
    gradient, _ = blocks.derivatives()
    variations = np.column_stack([np.abs(gradient) * moves, np.fmin(*changes)])
    return ObjectiveSize(blocks.total(f), blocks.total(_finite_or_zero(variations)))


class LagrangianGradient(NamedTuple):
    """For each variable, its entry of ∇f + J'y and the sizes of what makes it up. H is the Hessian."""

    value: Floats
    objective_term: Floats  # |∇f|
    all_terms: Floats  # |∇f| + |J|'|y|
    curvature: Floats  # the size of H's diagonal
    sensitivity: Floats  # |H| |x|, by which rounding in x moves the gradient

    @classmethod
    def of(cls, blocks: Blocks, gradient: Floats, jacobian: Floats, y: Floats) -> "LagrangianGradient":
        """Return that of the blocks at their iterate, given ∇f, the nonzeros of J, and y, all unscaled."""
        model = blocks.form.model
        x = blocks.iterate.point.v[:, : model.n]
        pattern = model.derivatives.jacobian
        value = gradient.copy()
        add_product(value, pattern.columns, jacobian, y, pattern.rows)
        all_terms = np.abs(gradient)
        add_product(all_terms, pattern.columns, np.abs(jacobian), np.abs(y), pattern.rows)

        (hessian,) = blocks.form.evaluator.second_derivatives(x, blocks.xi, 1.0, y)
        hessian = _finite_or_zero(np.abs(hessian))
        rows, columns = model.derivatives.hessian
        curvature = np.zeros(x.shape)
        curvature[:, rows[rows == columns]] = hessian[:, rows == columns]
        sensitivity = np.zeros(x.shape)
        add_product(sensitivity, rows, hessian, np.abs(x), columns)
        add_product(sensitivity, columns, hessian, np.abs(x), rows)
        return cls(value, _finite_or_zero(np.abs(gradient)), all_terms, curvature, sensitivity)

    def linked_part(self, blocks: Blocks) -> "LagrangianGradient":
        """Return the expectations of the scenarios' entries in the first-stage variables."""
        return LagrangianGradient(*(blocks.weights @ field[:, : blocks.form.linked] for field in self))

    def plus(self, linked: "LagrangianGradient") -> "LagrangianGradient":
        """Return this gradient, of a first stage, with the scenarios' linked part added."""
        padding = (0, self.value.shape[1] - len(linked.value))
        return LagrangianGradient(
            *(field + np.pad(added, padding) for field, added in zip(self, linked, strict=True))
        )


class StationarityScales(NamedTuple):
    """For each variable, what its entry of ∇f + J'y is compared with."""

    scale: Floats  # the entry passes if it is within the tolerance times this
    objective_scale: Floats  # the same without the multipliers' terms
    cancelling_terms: Floats  # |∇f| + |J|'|y|, capped
    rounding: Floats  # what rounding error can leave of the entry
    rate_of_change: Floats  # about how fast the objective's terms change with the variable

    @classmethod
    def of(
        cls, gradient: LagrangianGradient, sizes: Floats, objective_size: Floats, unit: float, tol: float
    ) -> "StationarityScales":
        """Return the scales, given the variables' `sizes`. No floor is above the objective's `unit`."""
        # A slope s in a variable with curvature h promises a decrease of s²/2h. With none, it promises s
        # times the distance that the variable could go.
        floor_if_curved = np.sqrt(NEWTON_DECREASE_SHARE * objective_size * gradient.curvature / tol)
        floor_if_linear = objective_size / (MAX_LINEAR_MOVE * sizes)
        floor = np.minimum(np.maximum(floor_if_curved, floor_if_linear), unit)

        # Huge multipliers that cancel must not excuse an error of the size of ∇f.
        steepest = (gradient.objective_term * sizes).max(axis=1, keepdims=True) / sizes
        cap = np.maximum(steepest, unit) + ROUNDING / tol * gradient.all_terms
        terms = np.minimum(gradient.all_terms, cap)

        largest = ((gradient.objective_term + gradient.sensitivity) * sizes).max(axis=1, keepdims=True)
        multiplier_terms = np.maximum(terms - gradient.objective_term, 0.0)
        rounding_in_x = ROUNDING * gradient.sensitivity
        rounding = rounding_in_x + np.minimum(MULTIPLIER_ROUNDING * largest / sizes, multiplier_terms)
        return cls(
            scale=np.maximum(terms, floor) + rounding / tol,
            objective_scale=np.maximum(gradient.objective_term, floor) + rounding_in_x / tol,
            cancelling_terms=terms,
            rounding=rounding,
            rate_of_change=terms + np.sqrt(objective_size * gradient.curvature),
        )


def _finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
