"""How small the gradient of the Lagrangian must be to count as zero, whatever the problem's units.

An entry passes if it is small beside the terms that cancel in it, or if it could lower the objective only by
a small share of the objective's size, or if rounding explains it.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.products import add_product
from scenarist.workers.nonlinear.blocks import Blocks

ROUNDING = 1e-14  # relative to the terms of a sum
MULTIPLIER_ROUNDING = 1e-12  # relative to the largest slope, as multipliers come from a linear system
PROBE = 1e-3  # the relative change in x by whose effect an objective of zero is judged
MIN_SHARE = 1e-8  # of its typical size, which a variable at zero is taken to have in that probe
CURVED_SHARE = 1e-2  # of the tolerance: what Newton's step in one variable alone may promise
STRAIGHT_REACH = 1e3  # times its size: how far a variable with no curvature is supposed able to move
REACH = 10.0  # the same for all the variables together


class ObjectiveSize(NamedTuple):
    value: float
    variation: float  # under a relative change of PROBE in x

    def against(self, tol: float, unit: float) -> float:
        """Return the size to which errors are relative. It is the value, unless that is as good as zero."""
        near_zero = min(self.variation, unit) or unit
        return abs(self.value) if abs(self.value) > tol * near_zero else near_zero


def objective_size(blocks: Blocks) -> ObjectiveSize:
    model, evaluator = blocks.form.model, blocks.form.evaluator
    x, lower, upper = blocks.iterate.point.v[:, : model.n], model.lower[: model.n], model.upper[: model.n]
    moves = PROBE * np.maximum(np.abs(x), MIN_SHARE * evaluator.typical) * (lower < upper)
    here = blocks.iterate.point.f / blocks.form.scales.objective
    direction = moves * np.sin(1.0 + np.arange(model.n))
    probes = (np.clip(x + sign * direction, lower, upper) for sign in (1, -1))
    changes = [np.abs(evaluator.values(probe, blocks.xi)[0][:, 0] - here) for probe in probes]
    # The slope's share is added apart, since its terms can cancel along one direction.
    shares = np.column_stack([np.abs(blocks.derivatives()[0]) * moves, np.fmin(*changes)])
    return ObjectiveSize(blocks.total(here), blocks.total(_finite(shares)))


class GradientSizes(NamedTuple):
    """For each variable, its entry of ∇f + J'y and the sizes of what makes it up."""

    force: Floats
    slope: Floats  # |∇f|
    terms: Floats  # |∇f| + |J|'|y|
    curvature: Floats  # the size of the Hessian's diagonal
    sensitivity: Floats  # |H| |x|, by which rounding in x moves the gradient

    @classmethod
    def of(cls, blocks: Blocks, gradient: Floats, jacobian: Floats, y: Floats) -> "GradientSizes":
        model = blocks.form.model
        x, pattern = blocks.iterate.point.v[:, : model.n], model.derivatives.jacobian
        force, terms = gradient.copy(), np.abs(gradient)
        add_product(force, pattern.columns, jacobian, y, pattern.rows)
        add_product(terms, pattern.columns, np.abs(jacobian), np.abs(y), pattern.rows)
        hessian = _finite(np.abs(blocks.form.evaluator.second(x, blocks.xi, 1.0, y)[0]))
        (rows, columns), curvature, sensitivity = (
            model.derivatives.hessian,
            np.zeros(x.shape),
            np.zeros(x.shape),
        )
        curvature[:, rows[rows == columns]] = hessian[:, rows == columns]
        add_product(sensitivity, rows, hessian, np.abs(x), columns)
        add_product(sensitivity, columns, hessian, np.abs(x), rows)
        return cls(force, _finite(np.abs(gradient)), terms, curvature, sensitivity)

    def of_link(self, blocks: Blocks) -> "GradientSizes":
        """Return the expectations of the first-stage variables' entries."""
        return GradientSizes(*(blocks.weights @ part[:, : blocks.form.linked] for part in self))

    def plus(self, link: "GradientSizes") -> "GradientSizes":
        """Return these, the root's, with what the scenarios add to the first-stage variables."""
        missing = self.force.shape[1] - len(link.force)
        return GradientSizes(
            *(part + np.pad(added, (0, missing)) for part, added in zip(self, link, strict=True))
        )


class Stationarity(NamedTuple):
    """For each variable, what its entry of ∇f + J'y is compared with."""

    scale: Floats  # the entry passes if it is within the tolerance times this
    objective_scale: Floats  # the same without the multipliers' terms
    terms: Floats
    noise: Floats  # what rounding can leave of it
    slopes: Floats  # about how fast the objective's terms change with the variable

    @classmethod
    def of(
        cls, sizes: GradientSizes, lengths: Floats, size: Floats, unit: float, tol: float
    ) -> "Stationarity":
        """`lengths` are the variables' sizes, and `size` the objective's. No floor is above `unit`."""
        # A slope s in a variable with curvature h promises a fall of s²/2h. With none, it promises s times
        # the distance that the variable could go.
        curved = np.sqrt(CURVED_SHARE * size * sizes.curvature / tol)
        floor = np.minimum(np.maximum(curved, size / (STRAIGHT_REACH * lengths)), unit)

        # Huge multipliers that cancel must not excuse an error of the size of ∇f.
        steepest = (sizes.slope * lengths).max(axis=1, keepdims=True) / lengths
        terms = np.minimum(sizes.terms, np.maximum(steepest, unit) + ROUNDING / tol * sizes.terms)

        largest = ((sizes.slope + sizes.sensitivity) * lengths).max(axis=1, keepdims=True)
        from_rows = np.maximum(terms - sizes.slope, 0.0)
        own_noise = ROUNDING * sizes.sensitivity
        noise = own_noise + np.minimum(MULTIPLIER_ROUNDING * largest / lengths, from_rows)
        return cls(
            scale=np.maximum(terms, floor) + noise / tol,
            objective_scale=np.maximum(sizes.slope, floor) + own_noise / tol,
            terms=terms,
            noise=noise,
            slopes=terms + np.sqrt(size * sizes.curvature),
        )


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
