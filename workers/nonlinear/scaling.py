"""Factors that bring the gradients of the objective and the rows into a common range."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.evaluator import Evaluator

SMALLEST, LARGEST = 1e-2, 100.0
MIN_FACTOR = 1e-10
BOUND_PUSH = 1e-2


class Scales(NamedTuple):
    objective: float
    rows: Floats

    @property
    def objective_unit(self) -> float:
        """In the user's units. Errors in an objective smaller than this are taken relative to it."""
        return min(1.0, 1 / self.objective)


class Slopes(NamedTuple):
    """The largest derivatives of the objective and then of each row: at the start, and there or nearby."""

    at_start: Floats
    nearby: Floats

    def scales(self) -> Scales:
        """A gradient can vanish at one point by chance, so scaling up needs it to be small at both."""
        up = SMALLEST / np.where(self.nearby > 0, self.nearby, SMALLEST)
        factors = np.where(up > 1, up, np.clip(LARGEST / np.maximum(self.at_start, 1), MIN_FACTOR, 1))
        return Scales(float(factors[0]), factors[1:])


def inside(x: Floats, lower: Floats, upper: Floats, push: float = BOUND_PUSH) -> Floats:
    """The nearest point that keeps a margin from its bounds (Wächter and Biegler, 2006, section 3.6)."""
    width = upper - lower
    margins = [
        np.minimum(push * np.maximum(np.abs(np.where(np.isinf(end), 0, end)), 1), min(push, 0.25) * width)
        for end in (lower, upper)
    ]
    return np.minimum(np.maximum(x, lower + margins[0]), upper - margins[1])


def jolted(x: Floats, size: float) -> Floats:
    """Moved by up to this share of 1 + |x|, in a fixed direction with no symmetry."""
    return x + size * (1 + np.abs(x)) * np.sin(1.0 + np.arange(x.shape[-1]))


def slopes(evaluator: Evaluator, start: Floats, xi: Floats) -> Slopes:
    """Over the scenarios `xi`."""
    model = evaluator.model
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    x = inside(start, lower, upper)
    away = inside(jolted(x, 0.3), lower, upper)
    pattern, movable, found = model.derivatives.jacobian, lower < upper, np.zeros((2, 1 + model.m))
    for point, largest in zip((x, away), found, strict=True):
        gradient, jacobian = (
            np.abs(own, where=np.isfinite(own), out=np.zeros(own.shape)).max(axis=0)
            for own in evaluator.first(np.broadcast_to(point, (len(xi), model.n)), xi)
        )
        largest[0] = (gradient * movable).max(initial=0)
        np.maximum.at(largest, 1 + pattern.rows, jacobian * movable[pattern.columns])
    return Slopes(found[0], found.max(axis=0))
