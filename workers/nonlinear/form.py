"""The standard form of a block, and the pattern of its KKT matrix.

    min f(v)  subject to  c(v) = 0  and  d(v) ≥ 0

v holds the model's variables and then a slack for each row that is no equation. Each finite bound is a side,
and d holds the distances from the sides. A pair is two sides. The relaxation adds a row d_a d_b − γ ≤ 0 for
each pair. The KKT matrix is in the order of v, then c.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import Pattern
from scenarist.workers.linalg.tree import Sizes, Tree, analyse
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import Scales

DAMPING = 1e-5  # a linear term beside each lone logarithm, which would otherwise push without limit


class Layout(NamedTuple):
    relaxed: bool = False
    dense: bool = False
    coupled: int = 0  # leading variables on which other blocks add a Schur complement


class Form:
    def __init__(self, evaluator: Evaluator, scales: Scales, layout: Layout) -> None:
        self.evaluator, self.model, self.scales, self.layout = evaluator, evaluator.model, scales, layout
        self.linked = self.model.linked
        self._rows_and_variables()
        self._sides_and_pairs()
        self._patterns()

    def _rows_and_variables(self) -> None:
        model, added = self.model, len(self.model.pairs.signs) * self.layout.relaxed
        lower = np.concatenate([model.lower[model.n :] * self.scales.rows, np.full(added, -np.inf)])
        upper = np.concatenate([model.upper[model.n :] * self.scales.rows, np.zeros(added)])
        self.slack_rows = np.flatnonzero(lower < upper)
        self.targets = np.where(lower < upper, 0.0, lower)
        self.lower = np.concatenate([model.lower[: model.n], lower[self.slack_rows]])
        self.upper = np.concatenate([model.upper[: model.n], upper[self.slack_rows]])
        self.n, self.m, self.constant = len(self.lower), len(lower), self.lower == self.upper
        self.size, self.relaxation_slacks = self.n + self.m, added

    def _sides_and_pairs(self) -> None:
        model, finite = self.model, np.isfinite([self.lower, self.upper]) & ~self.constant
        upper, self.side_of = (own.copy() for own in np.nonzero(finite))
        self.sign = 1.0 - 2 * upper
        self.bound = np.where(upper, self.upper[self.side_of], self.lower[self.side_of])
        self.largest_bound = float(np.abs(np.append(self.bound, self.targets)).max(initial=0.0))
        self.damping = DAMPING * ~finite.all(axis=0)[self.side_of]
        self.original = self.side_of < self.n - self.relaxation_slacks
        variable = np.arange(model.n + self.m)
        variable[model.n + self.slack_rows] = np.arange(model.n, self.n)
        side = np.cumsum(finite).reshape(finite.shape) - 1
        self.a, self.b = side[(model.pairs.signs < 0).astype(int), variable[model.pairs.quantities]].T.copy()
        self.members, self.partners = np.concatenate([self.a, self.b]), np.concatenate([self.b, self.a])
        self.member_of, self.member_sign = self.side_of[self.members], self.sign[self.members]
        # A side that is paired with itself lies on the diagonal, where it counts twice.
        self.pair_curvature = (
            self.sign[self.a] * self.sign[self.b] * (1 + (self.side_of[self.a] == self.side_of[self.b]))
        )

    def _patterns(self) -> None:
        """Off the diagonal, the Hessian's entries are the model's, the pairs' and the coupling's; the
        Jacobian's are the model's, the slacks' and the relaxation's."""
        model, own = self.model, self.model.derivatives
        relaxation = np.tile(np.arange(model.m, self.m), 2)
        self.jacobian = _joined(
            own.jacobian,
            (self.slack_rows, np.arange(model.n, self.n)),
            (relaxation, self.member_of[: len(relaxation)]),
        )
        self.jacobian_scales = self.scales.rows[own.jacobian.rows]
        self.coupling = np.nonzero(np.tri(self.layout.coupled, dtype=bool))
        diagonal = np.arange(self.size)
        self.kkt = _joined(
            (diagonal, diagonal),
            own.hessian,
            (self.side_of[self.a], self.side_of[self.b]),
            self.coupling,
            (self.n + self.jacobian.rows, self.jacobian.columns),
        )
        self.jacobian_start = len(self.kkt.rows) - len(self.jacobian.rows)
        self.own_hessian = slice(self.size, self.jacobian_start - len(self.coupling[0]))

    def distances(self, v: Floats) -> Floats:
        return (v.take(self.side_of, 1) - self.bound) * self.sign

    @cached_property
    def tree(self) -> tuple[Tree, Sizes]:
        return analyse(self.size, *self.kkt, self.linked, self.layout.dense)


def _joined(*parts: tuple[Ints, ...]) -> Pattern:
    return Pattern(*map(np.concatenate, zip(*parts, strict=True)))
