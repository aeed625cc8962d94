"""Gradient-based scaling: factors that bring the gradients of the objective and rows into a common range."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.evaluator import Evaluator

MIN_GRADIENT, MAX_GRADIENT = 1e-2, 100.0  # that range, for the largest entry of each gradient
MIN_FACTOR = 1e-10
BOUND_PUSH = 1e-2  # the margin between a start and a bound, relative to the bound if that exceeds one
MAX_WIDTH_SHARE = 0.25  # of the distance between two bounds, that such a margin may take
SECOND_POINT_DISTANCE = 0.3  # from the start, relative to 1 + |x|


class Scales(NamedTuple):
    """The factors by which the objective and each row are multiplied."""

    objective: float
    rows: Floats

    @property
    def objective_unit(self) -> float:
        """The floor, in the user's units, on the size of objective to which an error is relative."""
        return min(1.0, 1 / self.objective)


class GradientNorms(NamedTuple):
    """The largest derivative of the objective, and then of each row."""

    at_start: Floats
    near_start: Floats  # the larger of those at the start and at a second point

    def scales(self) -> Scales:
        """Return the factors.

        A gradient can vanish at one point by chance, so scaling up needs it to be small at both.
        """
        # Only one of the two applies: a small gradient is raised to the range, and a large one is lowered.
        up = MIN_GRADIENT / np.where(self.near_start > 0, self.near_start, MIN_GRADIENT)
        down = np.clip(MAX_GRADIENT / np.maximum(self.at_start, 1), MIN_FACTOR, 1)
        factors = np.where(up > 1, up, down)
        return Scales(objective=float(factors[0]), rows=factors[1:])


def gradient_norms(evaluator: Evaluator, start: Floats, xi: Floats) -> GradientNorms:
    """Return the sizes of the gradients at and near the start, as the largest over the scenarios `xi`."""
    model = evaluator.model
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    x = pushed_inside(start, lower, upper)
    second_point = pushed_inside(perturbed(x, SECOND_POINT_DISTANCE), lower, upper)
    at_start = _gradient_norms_at(evaluator, x, xi)
    return GradientNorms(at_start, np.maximum(at_start, _gradient_norms_at(evaluator, second_point, xi)))


def _gradient_norms_at(evaluator: Evaluator, x: Floats, xi: Floats) -> Floats:
    """Return the largest finite derivative of the objective and of each row, in the variables not fixed."""
    model = evaluator.model
    pattern = model.derivatives.jacobian
    movable = model.lower[: model.n] < model.upper[: model.n]
    gradient, jacobian = (
        np.abs(values, where=np.isfinite(values), out=np.zeros(values.shape)).max(axis=0)
        for values in evaluator.first_derivatives(np.broadcast_to(x, (len(xi), model.n)), xi)
    )
    norms = np.zeros(1 + model.m)
    norms[0] = (gradient * movable).max(initial=0)
    np.maximum.at(norms, 1 + pattern.rows, jacobian * movable[pattern.columns])
    return norms


def pushed_inside(x: Floats, lower: Floats, upper: Floats, bound_push: float = BOUND_PUSH) -> Floats:
    """Return the nearest point with a margin from its bounds (Wächter and Biegler, 2006, section 3.6)."""
    max_margin = min(bound_push, MAX_WIDTH_SHARE) * (upper - lower)

    def margin(bound: Floats) -> Floats:
        size = np.maximum(np.abs(np.where(np.isinf(bound), 0, bound)), 1)
        return np.minimum(bound_push * size, max_margin)

    return np.minimum(np.maximum(x, lower + margin(lower)), upper - margin(upper))


def perturbed(x: Floats, size: float) -> Floats:
    """Return x moved by up to this share of 1 + |x|, in a fixed direction with no symmetry."""
    direction = np.sin(1.0 + np.arange(x.shape[-1]))
    return x + size * (1 + np.abs(x)) * direction
