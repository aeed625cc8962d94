"""A batch of blocks of one form: their iterates, and their functions and derivatives there.

Every array has a row per block, and none is changed once it is part of an iterate.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.linalg.products import add_product, marked, scatter
from scenarist.workers.nonlinear.direct import Direct
from scenarist.workers.nonlinear.form import Form
from scenarist.workers.nonlinear.replies import Errors, Terms

if TYPE_CHECKING:
    from scenarist.workers.nonlinear.conditions import Conditions
    from scenarist.workers.nonlinear.krylov import Krylov

PREVIOUS = "previous"  # the name under which the iterate before the last step is saved
ROUNDED = 1e-7  # nearer a bound than this share of it, v − bound has lost too many digits


class Point(NamedTuple):
    v: Floats
    d: Floats  # one where a side has no barrier
    f: Floats
    g: Floats  # the model's rows, scaled


class Iterate(NamedTuple):
    point: Point
    y: Floats
    z: Floats
    live: Floats  # one where a side has a barrier, else zero
    held: Flags  # the sides on which v is fixed

    def arrays(self) -> list[Any]:
        return [*self.point, *self[1:]]

    @classmethod
    def of(cls, arrays: list[Any]) -> "Iterate":
        return cls(Point(*arrays[:4]), *arrays[4:])

    def part(self, which: Ints) -> "Iterate":
        return self.of([array[which] for array in self.arrays()])

    def replaced(self, parts: list[tuple[Ints, "Iterate"]]) -> "Iterate":
        arrays = [array.copy() for array in self.arrays()]
        for which, part in parts:
            for array, own in zip(arrays, part.arrays(), strict=True):
                array[which] = own
        return self.of(arrays)


class Linear(NamedTuple):
    c: Floats
    gradient: Floats  # of the cost
    jacobian: Floats
    force: Floats  # gradient + J'y
    y: Floats


class Direction(NamedTuple):
    v: Floats
    d: Floats
    y: Floats
    z: Floats
    limit: Floats  # the longest step of each block, in v ...
    dual_limit: Floats  # ... and in z


class Blocks:
    iterate: Iterate
    direction: Direction
    bend: Direction  # of negative curvature
    matrix: Floats  # the values of the KKT matrices
    releases: Any = None  # how often the active-set phase has let each side go
    approach: Floats | None = None  # the step in d from which that phase guesses
    conditions: "Conditions"  # at the last check
    rhs: Floats
    solution: Floats  # with the first stage at rest
    solver: "Direct | Krylov"  # whichever found it

    def __init__(self, form: Form, xi: Floats, weights: Floats) -> None:
        self.form, self.xi, self.weights = form, xi, weights
        self.direct = Direct(form, len(weights))
        self.krylov: Krylov | None = None
        self.saved: dict[str, Iterate] = {}
        self.uncorrected: Direction | None = None
        self.trials: dict[float, Iterate] = {}  # those last tried, by step length
        self.catch_up: Callable[[Blocks, Terms], Iterate] | None = None  # for those whose step is cut short
        self._derivatives: tuple[Point, list[Floats]] | None = None
        self._linear: tuple[Iterate, tuple[float, ...], Linear] | None = None
        self._fixed: tuple[Flags, Flags | None] | None = None

    def part(self, which: Ints, iterate: Iterate | None = None) -> "Blocks":
        """Some of the blocks, at the present iterate or at another."""
        part = Blocks(self.form, self.xi[which], self.weights[which])
        part.iterate, part.direct.last = (iterate or self.iterate).part(which), self.direct.last[which]
        if iterate is None:
            part._derivatives = part.iterate.point, [own[which] for own in self.derivatives()]
        return part

    def total(self, values: Floats) -> float:
        return float(self.weights.dot(values).sum())

    def point_at(self, v: Floats, live: Floats, expected: Floats | None = None) -> Point:
        """`expected` are the distances by another route, which is the more accurate one near a bound."""
        form = self.form
        d = form.distances(v)
        if expected is not None:
            d = np.where(expected < ROUNDED * np.abs(form.bound), expected, d)
        f, g = form.evaluator.values(v[:, : form.model.n], self.xi)
        return Point(v, np.where(live, d, 1.0), f[:, 0] * form.scales.objective, g * form.scales.rows)

    def pair_products(self, d: Floats) -> Floats:
        return d.take(self.form.a, 1) * d.take(self.form.b, 1)

    def constraints(self, point: Point, terms: Terms) -> Floats:
        form, rows = self.form, point.g
        if form.relaxation_slacks:
            rows = np.hstack(
                [rows, (self.pair_products(point.d) - terms.relaxation) * (terms.relaxation > 0)]
            )
        c = rows - form.targets
        scatter(c, form.slack_rows, -point.v[:, form.model.n :])
        return c

    def derivatives(self) -> list[Floats]:
        """The model's gradient and Jacobian, unscaled."""
        point = self.iterate.point
        if self._derivatives is None or self._derivatives[0] is not point:
            self._derivatives = point, self.form.evaluator.first(point.v[:, : self.form.model.n], self.xi)
        return self._derivatives[1]

    def fixed(self) -> Flags | None:
        """The variables that may not move, if there are any."""
        form, held = self.form, self.iterate.held
        if self._fixed is None or self._fixed[0] is not held:
            fixed = marked(form.n, form.side_of, held) | form.constant
            self._fixed = held, fixed if fixed.any() else None
        return self._fixed[1]

    def linear(self, terms: Terms) -> Linear:
        if self._linear is None or self._linear[0] is not self.iterate or self._linear[1] != terms[1:4]:
            self._linear = self.iterate, terms[1:4], self._linearised(terms)
        return self._linear[2]

    def _linearised(self, terms: Terms) -> Linear:
        form, point, (own_gradient, own_jacobian) = self.form, self.iterate.point, self.derivatives()
        c, gradient = self.constraints(point, terms), np.zeros(point.v.shape)
        pair_slopes = point.d.take(form.partners, 1) * form.member_sign
        if not terms.softness:
            gradient[:, : form.model.n] = own_gradient * form.scales.objective
            if terms.penalty:
                scatter(gradient, form.member_of, terms.penalty * pair_slopes)
        jacobian, count = np.full((len(c), len(form.jacobian.rows)), -1.0), len(form.jacobian_scales)
        jacobian[:, :count] = own_jacobian * form.jacobian_scales
        if form.relaxation_slacks:
            jacobian[:, count + len(form.slack_rows) :] = pair_slopes * (terms.relaxation > 0)
        y, force = c / terms.softness if terms.softness else self.iterate.y, gradient.copy()
        add_product(force, form.jacobian.columns, jacobian, y, form.jacobian.rows)
        return Linear(c, gradient, jacobian, force, y)

    def free_part(self, values: Floats) -> Floats:
        """Zero at fixed variables, where derivatives need not even be finite."""
        fixed = self.fixed()
        return values if fixed is None else np.where(fixed, 0.0, values)

    def dual_residual(self, terms: Terms, below: Floats | None) -> Floats:
        residual = self.linear(terms).force.copy()
        scatter(residual, self.form.side_of, self.iterate.z * -self.form.sign)
        if below is not None:
            residual[:, : len(below)] += below
        return self.free_part(residual)


def measure(blocks: Blocks, terms: Terms, below: Errors | None = None) -> Errors:
    form, linear, total = blocks.form, blocks.linear(terms), blocks.total
    point, _, z, live, _ = blocks.iterate
    dual, products = blocks.dual_residual(terms, below and below.link), point.d * z
    a, b, sides = point.d.take(form.a, 1), point.d.take(form.b, 1), total(live)
    paired = bool(terms.penalty or terms.relaxation)
    return Errors(
        total(point.f),
        total(a * b) if paired else 0.0,
        total(linear.c**2),
        total(products),
        total(live / (products + 1e-300)),
        sides,
        total(np.abs(linear.y)) + total(z),
        sides + form.m * float(blocks.weights.sum()),
        blocks.weights.dot(dual[:, : form.linked]) if below is None else np.zeros(len(below.link)),
        0.0 if terms.softness else largest(linear.c),
        largest(dual[:, form.linked :]),
        float(products.min(initial=np.inf, where=live > 0)),
        largest(products),
        largest(np.minimum(a, b)) if paired else 0.0,
        largest(point.v),
        form.largest_bound,
    )


def largest(values: Floats) -> float:
    """NaN if any is."""
    return float(np.abs(values).max()) if values.size else 0.0


def save(blocks: Blocks, name: str) -> None:
    blocks.saved[name] = blocks.iterate


def recall(blocks: Blocks, name: str) -> None:
    blocks.iterate = blocks.saved[name]
