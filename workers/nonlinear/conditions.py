"""The optimality conditions of the original problem, from its own functions at x and y alone.

The quantities are the variables and then the rows. The multiplier of a variable is its entry of ∇f + J'y, and
that of a row is −y; a positive one presses on a lower bound.

No test depends on the user's units. Each error is weighed by what it could do to the objective, relative to
the objective's size.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.linalg.products import add_product, marked
from scenarist.workers.nonlinear import curvature
from scenarist.workers.nonlinear.blocks import Blocks, largest
from scenarist.workers.nonlinear.replies import Maximum
from scenarist.workers.nonlinear.stationarity import REACH, ROUNDING, GradientSizes, Stationarity

MAX_ROUNDING = 1e-3  # of a row, in the user's units
ON_BOUND = 1e-2  # of the tolerance
MIN_UNIT = 1e-3  # of a row whose gradient vanishes, relative to the unit that it is solved in


class Report(NamedTuple):
    objective: float
    gap: float  # Σ |multiplier| × distance from its bound
    link: GradientSizes  # of the first-stage variables
    not_strong: int  # pairs with both members at zero whose multipliers are not both nonnegative,
    not_m: int  # ... are neither that nor have product zero,
    not_c: int  # ... have a negative product
    first_order_fall: float  # of the objective, if each variable moved downhill by REACH times its size
    tolerated_fall: float  # the part of that which the tolerance on cancelling terms explains,
    excused_fall: float  # ... and which that and rounding together could explain
    max_violation: Maximum  # in the user's units
    max_infeasibility: Maximum  # beyond rounding, and relative for quantities whose size is small
    max_stationarity: Maximum  # relative to the terms of the gradient


class Conditions:
    """Each array has a row per block."""

    def __init__(self, blocks: Blocks, tol: float, size: float, below: Report | None = None) -> None:
        """`size` is that of the whole objective, over all blocks."""
        self._blocks, self._tol, self._below = blocks, tol, below
        form, self._model = blocks.form, blocks.form.model
        self.x = blocks.iterate.point.v[:, : self._model.n]
        self.lengths = np.maximum(np.abs(self.x), form.evaluator.typical)
        f, g = form.evaluator.values(self.x, blocks.xi)
        self._f = f[:, 0]
        self._size = np.maximum(np.abs(f), size)
        self.allowed = tol * self._size  # the error in each block's objective
        self._movable = (self._model.lower < self._model.upper)[: self._model.n]
        gradient, jacobian = blocks.derivatives()
        self.gradient = np.where(self._movable, gradient, 0.0)
        self.jacobian = np.where(self._movable[self._model.derivatives.jacobian.columns], jacobian, 0.0)
        self._smoothing_gap = 0.0
        if len(self._model.smoothing):
            g = self._unsmoothed()
        self._distances(np.hstack([self.x, g]))
        self._multipliers(blocks.iterate.y[:, : self._model.m] * form.scales.rows / form.scales.objective)

    def _unsmoothed(self) -> Floats:
        """Return the rows with the user's own norms. The difference in the objective is added to the gap."""
        exact = self.x.copy()
        exact[:, self._model.smoothing] = 0.0
        f, g = self._blocks.form.evaluator.values(exact, self._blocks.xi)
        self._smoothing_gap = self._blocks.total(np.abs(f[:, 0] - self._f))
        self._f = f[:, 0]
        return g

    def _distances(self, quantities: Floats) -> None:
        form, model = self._blocks.form, self._model
        pattern, pairs = model.derivatives.jacobian, model.pairs
        slopes, terms = np.abs(np.nan_to_num(self.jacobian)), np.abs(quantities)
        add_product(terms, model.n + pattern.rows, slopes, np.abs(self.x), pattern.columns)
        self._rounding = np.minimum(ROUNDING * terms, MAX_ROUNDING)
        # Feasibility is absolute in the user's units, except where a quantity's own size is less than one.
        self._sizes = np.hstack([self.lengths, np.abs(quantities[:, model.n :])])
        add_product(self._sizes, model.n + pattern.rows, slopes, self.lengths, pattern.columns)
        given = np.minimum(1, 1 / np.concatenate([form.evaluator.units, form.scales.rows]))
        self._units = np.clip(self._sizes, MIN_UNIT * given, given)
        self.above, self.below = quantities - model.lower, model.upper - quantities
        self.near = ON_BOUND * self._tol * self._units + self._rounding
        self._members = pairs.quantities.T.ravel()
        lower = pairs.signs.T.ravel() > 0
        self._gaps = np.where(lower, self.above.take(self._members, 1), self.below.take(self._members, 1))
        self._partners = np.roll(np.arange(len(lower)), len(lower) // 2)
        self.zero = self._gaps <= self.near.take(self._members, 1)
        self._paired = self._marked(self.zero)

    def _marked(self, members: Flags) -> Flags:
        return marked(self.above.shape[1], self._members, members)

    def _gap(self, multipliers: Floats, span: slice) -> Floats:
        """What each multiplier adds to the duality gap. That of a member at zero may have either sign."""
        above, below = np.abs(self.above[:, span]), np.abs(self.below[:, span])
        distance = np.where(
            self._paired[:, span], np.minimum(above, below), np.where(multipliers > 0, above, below)
        )
        return np.abs(multipliers) * np.minimum(np.maximum(distance - self._rounding[:, span], 0), 1e150)

    def _multipliers(self, y: Floats) -> None:
        """A multiplier is used only if it leaves a small gap. The rest of the gradient is the error."""
        model, pattern, total = self._model, self._model.derivatives.jacobian, self._blocks.total
        row_gaps = self._gap(-y, slice(model.n, None))
        used = (row_gaps <= self.allowed) | (model.lower == model.upper)[model.n :]
        if not self._below:  # where the objective has no slope, no multiplier is needed
            used &= self.gradient.any(axis=1, keepdims=True)
        self.y = y = y * used
        own = GradientSizes.of(self._blocks, self.gradient, self.jacobian, y)
        self._link = own.of_link(self._blocks)
        self.prices = -own.force[:, : model.linked]  # what the other blocks add to the gradient in x
        if self._below:
            self.prices = self._below.link.force[None]
            own = own.plus(self._below.link)
            self._link = GradientSizes(*np.zeros((len(own), len(self._below.link.force))))
        unit = self._blocks.form.scales.objective_unit
        self.stationarity = Stationarity.of(own, self.lengths, self._size, unit, self._tol)
        force, scale = own.force, self.stationarity.scale

        relative, gaps = np.abs(force) / scale, self._gap(force, slice(model.n))
        self._pressed = (gaps <= self.allowed) & (relative > ON_BOUND * self._tol)
        self.residual = np.where(self._pressed, 0.0, force)
        self._total_gap = total(np.where(self._pressed, gaps, 0.0)) + total(row_gaps * used)
        weights = np.zeros(y.shape)
        add_product(weights, pattern.rows, np.abs(self.jacobian), 1 / scale, pattern.columns)
        self.relative = np.hstack([force / scale, -y * weights])
        # A member whose multiplier is needed is as good as zero. Otherwise a point just short of a corner
        # could use that multiplier, and also pin the member's partner.
        signed = self.relative.take(self._members, 1) * model.pairs.signs.T.ravel()
        self.zero |= signed > np.maximum(self._tol, self._gaps / self._sizes.take(self._members, 1))

    def bound_multipliers(self) -> Floats:
        """Return the first block's multipliers of its variables' lower bounds, and below them the upper."""
        model, pattern = self._model, self._model.derivatives.jacobian
        gradient, jacobian = self._blocks.derivatives()
        force = gradient.copy()
        add_product(force, pattern.columns, jacobian, self.y, pattern.rows)
        force = np.nan_to_num(force[0], posinf=0.0, neginf=0.0) / self._blocks.form.evaluator.units
        above, below = self.above[0, : model.n], self.below[0, : model.n]
        on_lower = np.where(self._movable, above <= below, force > 0)
        held = self._pressed[0] | ~self._movable
        return np.array([np.where(held & on_lower, force, 0.0), np.where(held & ~on_lower, force, 0.0)])

    def local_sizes(self) -> Floats:
        """Return each variable's size, or if that is more the move that changes the objective by its own."""
        return np.fmax(np.abs(self.x), np.fmin(self._size / self.stationarity.slopes, self.lengths))

    def pinned(self) -> Flags:
        """The quantities that must stay at zero, since a partner is not."""
        return self._marked(self.zero & ~self.zero.take(self._partners, 1))

    def violations(self) -> Floats:
        """Return by how much each quantity misses its bounds."""
        return np.maximum(-np.minimum(self.above, self.below), 0)

    def overlaps(self) -> Floats:
        """Return the distance from its bound of each pair's smaller member, and zero for its partner."""
        smaller = np.minimum(self._gaps, self._gaps.take(self._partners, 1))
        return np.where(smaller == self._gaps, smaller, smaller * 0)

    def report(self) -> Report:
        model, total, members = self._model, self._blocks.total, self._members
        violation, overlap = self.violations(), self.overlaps()
        excess = np.maximum(violation - self._rounding, 0) / self._units
        pair_excess = np.maximum(overlap - self._rounding.take(members, 1), 0) / self._units.take(members, 1)
        users_units = np.append(self._blocks.form.evaluator.units, np.ones(model.m))

        own, stationarity = slice(model.linked, None), self.stationarity
        reach, slopes = REACH * self.lengths[:, own], np.abs(self.residual[:, own])
        tolerated = ON_BOUND * self._tol * stationarity.terms
        excused = tolerated + stationarity.noise
        return Report(
            total(self._f),
            self._total_gap + self._smoothing_gap,
            self._link,
            *self._classes(),
            total(slopes * reach),
            total(np.minimum(slopes, tolerated[:, own]) * reach),
            total(np.minimum(slopes, excused[:, own]) * reach),
            largest(np.hstack([violation * users_units, overlap * users_units[members]])),
            largest(np.hstack([excess, pair_excess])),
            largest(slopes / stationarity.scale[:, own]),
        )

    def _classes(self) -> tuple[int, int, int]:
        count = len(self._members) // 2
        biactive = self.zero[:, :count] & self.zero[:, count:]
        self.doubtful = np.zeros(len(biactive), bool)  # the blocks whose multipliers are not strong
        if not biactive.any():
            return 0, 0, 0
        signed = (
            np.where(self.pinned(), 0.0, self.relative).take(self._members, 1)
            * self._model.pairs.signs.T.ravel()
        )
        signs = np.sign(signed) * (np.abs(signed) > self._tol)
        a, b = signs[:, :count][biactive], signs[:, count:][biactive]
        negative = (a < 0) | (b < 0)
        self.doubtful[np.nonzero(biactive)[0][negative]] = True
        return int(negative.sum()), int((negative & (a * b != 0)).sum()), int((a * b < 0).sum())

    def binding(self, weakly: bool) -> Flags:
        """The sides that hold a multiplier or are pinned; if `weakly`, also the others that are active."""
        form, model = self._blocks.form, self._model
        quantity = np.concatenate([np.arange(model.n), model.n + form.slack_rows])[
            form.side_of[form.original]
        ]
        sign = form.sign[form.original]
        distance = np.where(sign > 0, self.above.take(quantity, 1), self.below.take(quantity, 1))
        relative = self.relative.take(quantity, 1)
        active = distance <= self.near.take(quantity, 1)
        pressed = relative * sign > np.maximum(self._tol, distance / self._sizes.take(quantity, 1))
        pressed |= active & (np.abs(relative) > self._tol)
        binding = np.zeros(self._blocks.iterate.held.shape, bool)
        binding[:, form.original] = pressed | (active & (weakly | self.pinned().take(quantity, 1)))
        return binding


def check(blocks: Blocks, tol: float, size: float, below: Report | None = None) -> Report:
    blocks.conditions = Conditions(blocks, tol, size, below)
    return blocks.conditions.report()


def check_curvature(
    blocks: Blocks, weakly: bool, below: curvature.Inertia | None = None
) -> curvature.Inertia:
    """After `check`."""
    return curvature.inertia(blocks, blocks.conditions.binding(weakly), below)


def mean_sizes(blocks: Blocks) -> Floats:
    """After `check`. Return the blocks' mean x, and below it their mean sizes, in the user's units."""
    means = [blocks.weights @ values for values in (blocks.conditions.x, blocks.conditions.local_sizes())]
    return np.array(means) * blocks.form.evaluator.units
