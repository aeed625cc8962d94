"""The optimality conditions of the original problem, from its own functions at x and y alone.

The quantities are the variables and then the rows. The multiplier of a variable is its entry of ∇f + J'y, and
that of a row is −y; a positive one presses on a lower bound.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.arrays import Flags, Floats
from scenarist.workers.linear.products import add_product, marked
from scenarist.workers.nonlinear import curvature
from scenarist.workers.nonlinear.blocks import Blocks, largest

ROUNDING, MOST_ROUNDING = 1e-14, 1e-3  # relative to the terms of a sum, and absolute
ON_BOUND = 1e-2  # of the tolerance


class Report(NamedTuple):
    objective: float
    gap: float  # Σ |multiplier| × distance from its bound
    link: Floats  # ∇f + J'y in the first-stage variables, then the sizes of its terms
    not_strong: int  # pairs with both members at zero whose multipliers are not both nonnegative,
    not_m: int  # ... are neither that nor have product zero,
    not_c: int  # ... have a negative product
    most_violation: float  # in the user's units
    most_infeasibility: float  # beyond rounding, and relative for rows whose scale is small
    most_stationarity: float  # relative to the terms of the gradient


class Conditions:
    """Each array has a row per block."""

    def __init__(self, blocks: Blocks, tol: float, below: Report | None = None) -> None:
        self._blocks, self._tol, self._below = blocks, tol, below
        form, self._model = blocks.form, blocks.form.model
        self.x = blocks.iterate.point.v[:, : self._model.n]
        f, g = form.evaluator.values(self.x, blocks.xi)
        self._f, self._unit = f[:, 0], form.scales.objective_unit
        self._size = np.maximum(np.abs(f + (below.objective if below else 0.0)), self._unit)
        self._movable = (self._model.lower < self._model.upper)[: self._model.n]
        gradient, jacobian = blocks.derivatives()
        self.gradient = np.where(self._movable, gradient, 0.0)
        self.jacobian = np.where(self._movable[self._model.derivatives.jacobian.columns], jacobian, 0.0)
        self._distances(np.hstack([self.x, g]))
        self._multipliers(blocks.iterate.y[:, : self._model.m] * form.scales.rows / form.scales.objective)

    def _distances(self, quantities: Floats) -> None:
        model, pattern, pairs = self._model, self._model.derivatives.jacobian, self._model.pairs
        terms = np.abs(quantities)
        add_product(
            terms,
            model.n + pattern.rows,
            np.abs(np.nan_to_num(self.jacobian)),
            np.abs(self.x),
            pattern.columns,
        )
        self._rounding = np.minimum(ROUNDING * terms, MOST_ROUNDING)
        self._units = np.concatenate([np.ones(model.n), np.minimum(1, 1 / self._blocks.form.scales.rows)])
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
        model, pattern, allowed = self._model, self._model.derivatives.jacobian, self._tol * self._size
        row_gaps = self._gap(-y, slice(model.n, None))
        used = (row_gaps <= allowed) | (model.lower == model.upper)[model.n :]
        self.y = y = y * used
        force, terms = self.gradient.copy(), np.abs(self.gradient)
        add_product(force, pattern.columns, self.jacobian, y, pattern.rows)
        add_product(terms, pattern.columns, np.abs(self.jacobian), np.abs(y), pattern.rows)
        steepest = np.abs(self.gradient).max(
            axis=1, keepdims=True, where=np.isfinite(self.gradient), initial=0
        )
        self._link = self._blocks.weights.dot(np.hstack([force[:, : model.linked], terms[:, : model.linked]]))
        self.prices = -force[:, : model.linked]  # what the other blocks add to the gradient in x
        if self._below:
            pull, sizes = self._below.link.reshape(2, -1)
            self.prices = pull[None]
            force[:, : len(pull)] += pull
            terms[:, : len(pull)] += sizes
            steepest, self._link = np.maximum(steepest, sizes.max()), np.zeros(len(self._below.link))
        # Huge multipliers that cancel must not excuse an error of the size of ∇f.
        terms = np.maximum(np.minimum(terms, steepest + ROUNDING / self._tol * terms), self._unit)
        self.scale = terms + ROUNDING / self._tol * self._gradient_noise()
        relative, gaps = np.abs(force) / self.scale, self._gap(force, slice(model.n))
        bound = (gaps <= allowed) & (relative > ON_BOUND * self._tol)
        self._pressed = bound
        self._errors = np.where(bound, 0.0, relative)[:, model.linked :]
        self._total_gap = self._blocks.total(np.where(bound, gaps, 0.0)) + self._blocks.total(row_gaps * used)
        weights = np.zeros(y.shape)
        add_product(weights, pattern.rows, np.abs(self.jacobian), 1 / self.scale, pattern.columns)
        self.relative = np.hstack([force / self.scale, -y * weights])

    def _gradient_noise(self) -> Floats:
        """|H| |x|, by which rounding in x moves the gradient."""
        pattern, noise = self._model.derivatives.hessian, np.zeros(self.x.shape)
        (hessian,) = self._blocks.form.evaluator.second(self.x, self._blocks.xi, 1.0, self.y)
        hessian = np.abs(hessian, where=np.isfinite(hessian), out=np.zeros(hessian.shape))
        add_product(noise, pattern.rows, hessian, np.abs(self.x), pattern.columns)
        add_product(noise, pattern.columns, hessian, np.abs(self.x), pattern.rows)
        return noise

    def bound_multipliers(self) -> Floats:
        """Return the first block's multipliers of its variables' lower bounds, and below them the upper."""
        model, pattern = self._model, self._model.derivatives.jacobian
        gradient, jacobian = self._blocks.derivatives()
        force = gradient.copy()
        add_product(force, pattern.columns, jacobian, self.y, pattern.rows)
        force = np.nan_to_num(force[0], posinf=0.0, neginf=0.0)
        above, below = self.above[0, : model.n], self.below[0, : model.n]
        on_lower = np.where(self._movable, above <= below, force > 0)
        held = self._pressed[0] | ~self._movable
        return np.array([np.where(held & on_lower, force, 0.0), np.where(held & ~on_lower, force, 0.0)])

    def pinned(self) -> Flags:
        """The quantities that must stay at zero, since a partner is not."""
        return self._marked(self.zero & ~self.zero.take(self._partners, 1))

    def report(self) -> Report:
        overlap = np.minimum(self._gaps, self._gaps.take(self._partners, 1))
        overlap = np.where(overlap == self._gaps, overlap, overlap * 0)
        violation = np.maximum(-np.minimum(self.above, self.below), 0)
        excess = np.maximum(violation - self._rounding, 0) / self._units
        pair_excess = (
            np.maximum(overlap - self._rounding.take(self._members, 1), 0) / self._units[self._members]
        )
        return Report(
            self._blocks.total(self._f),
            self._total_gap,
            self._link,
            *self._classes(),
            largest(np.hstack([violation, overlap])),
            largest(np.hstack([excess, pair_excess])),
            largest(self._errors),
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
        pressed = (relative * sign > np.maximum(self._tol, distance)) | (
            active & (np.abs(relative) > self._tol)
        )
        binding = np.zeros(self._blocks.iterate.held.shape, bool)
        binding[:, form.original] = pressed | (active & (weakly | self.pinned().take(quantity, 1)))
        return binding


def check(blocks: Blocks, tol: float, below: Report | None = None) -> Report:
    blocks.conditions = Conditions(blocks, tol, below)
    return blocks.conditions.report()


def check_curvature(
    blocks: Blocks, weakly: bool, below: curvature.Inertia | None = None
) -> curvature.Inertia:
    """After `check`."""
    return curvature.inertia(blocks, blocks.conditions.binding(weakly), below)
