"""The standard form of a block, and the sparsity pattern of its KKT matrix.

    min f(v)  subject to  c(v) = 0  and  d(v) ≥ 0

v holds the model's variables and then a slack for each row that is not an equation. d holds the distance of v
from each of its finite bounds, the lower bounds first. The multipliers of c are y, and those of d are z.

A complementarity pair is two bounds a and b, its members, with d_a d_b = 0. The relaxation adds a row
d_a d_b − γ ≤ 0 for each pair. The KKT matrix is in the order of v, then c.

A scenario's v begins with copies of the first-stage variables that it depends on: the *linked* variables.
"""

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.nonlinear.model import Pattern
from scenarist.workers.linalg.tree import AssemblyTree, FactorSizes, analyse
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import Scales

PerBound = TypeVar("PerBound", Floats, Flags)

# κ_d: a variable with one bound gets a linear term, as its logarithm alone would drive it to infinity.
BARRIER_DAMPING = 1e-5


class KktLayout(NamedTuple):
    """The choices that shape a block's KKT matrix."""

    relaxed: bool = False  # whether it has the rows of the relaxation
    dense: bool = False  # whether it is factorised as one dense matrix
    coupled: int = 0  # in a first stage, the leading variables to which scenarios add a Schur complement


class StandardForm:
    """The index arrays and scaled bounds that all blocks of one model share."""

    def __init__(self, evaluator: Evaluator, scales: Scales, layout: KktLayout) -> None:
        self.evaluator = evaluator
        self.model = evaluator.model
        self.scales = scales
        self.layout = layout
        self.linked = self.model.linked  # in a scenario, the leading variables that copy the first stage's
        self._init_rows_and_variables()
        self._init_bounds()
        self._init_pairs()
        self._init_patterns()

    def _init_rows_and_variables(self) -> None:
        model = self.model
        self.relaxation_slacks = len(model.pairs.signs) if self.layout.relaxed else 0  # they come last in v
        added = self.relaxation_slacks
        row_lower = np.concatenate([model.lower[model.n :] * self.scales.rows, np.full(added, -np.inf)])
        row_upper = np.concatenate([model.upper[model.n :] * self.scales.rows, np.zeros(added)])
        self.slack_rows = np.flatnonzero(row_lower < row_upper)
        self.row_targets = np.where(row_lower < row_upper, 0.0, row_lower)  # c = row − slack − target
        self.lower = np.concatenate([model.lower[: model.n], row_lower[self.slack_rows]])
        self.upper = np.concatenate([model.upper[: model.n], row_upper[self.slack_rows]])
        self.is_constant = self.lower == self.upper
        self.n = len(self.lower)
        self.m = len(row_lower)
        self.size = self.n + self.m  # of the KKT matrix

    def _finite_bounds(self) -> Flags:
        """Return which variables have a lower bound, and in a second row which have an upper bound."""
        return np.isfinite([self.lower, self.upper]) & ~self.is_constant

    def _init_bounds(self) -> None:
        finite = self._finite_bounds()
        is_upper, variables = np.nonzero(finite)
        self.bound_variables = variables.copy()  # contiguous, for the compiled kernels
        self.bound_signs = 1.0 - 2 * is_upper
        self.bound_values = np.where(is_upper, self.upper[variables], self.lower[variables])
        self.largest_bound = float(np.abs(np.append(self.bound_values, self.row_targets)).max(initial=0.0))
        has_both_bounds = finite[0] & finite[1]
        self.barrier_damping = np.where(has_both_bounds[variables], 0.0, BARRIER_DAMPING)
        self.is_model_bound = variables < self.n - self.relaxation_slacks  # and not the relaxation's

    def _init_pairs(self) -> None:
        model = self.model
        variable_of_quantity = np.arange(model.n + self.m)  # a row is represented by its slack
        variable_of_quantity[model.n + self.slack_rows] = np.arange(model.n, self.n)
        finite = self._finite_bounds()
        bound_numbers = np.cumsum(finite).reshape(finite.shape) - 1
        is_upper = (model.pairs.signs < 0).astype(int)
        a, b = bound_numbers[is_upper, variable_of_quantity[model.pairs.quantities]].T.copy()

        self.first_members, self.second_members = a, b
        self.members = np.concatenate([a, b])
        self.partners = np.concatenate([b, a])  # the other member of each one's pair
        self.member_variables = self.bound_variables[self.members]
        self.member_signs = self.bound_signs[self.members]
        # The second derivative of d_a d_b. If both bounds are of one variable, it is on the diagonal, twice.
        multiplicity = np.where(self.bound_variables[a] == self.bound_variables[b], 2, 1)
        self.pair_hessian = self.bound_signs[a] * self.bound_signs[b] * multiplicity

    def _init_patterns(self) -> None:
        """Set the patterns, in whose order the values of the Jacobian and of the KKT matrix are listed."""
        model = self.model
        derivatives = model.derivatives
        relaxation_rows = np.tile(np.arange(model.m, self.m), 2)
        self.jacobian = _joined(
            derivatives.jacobian,
            (self.slack_rows, np.arange(model.n, self.n)),
            (relaxation_rows, self.member_variables[: len(relaxation_rows)]),
        )
        self.jacobian_scales = self.scales.rows[derivatives.jacobian.rows]
        self.coupling = np.nonzero(np.tri(self.layout.coupled, dtype=bool))  # the Schur complement's entries
        diagonal = np.arange(self.size)
        self.kkt = _joined(
            (diagonal, diagonal),
            derivatives.hessian,
            (self.bound_variables[self.first_members], self.bound_variables[self.second_members]),
            self.coupling,
            (self.n + self.jacobian.rows, self.jacobian.columns),
        )
        self.jacobian_start = len(self.kkt.rows) - len(self.jacobian.rows)
        # The Hessian of the model and of the pairs, without the Schur complement.
        self.hessian_entries = slice(self.size, self.jacobian_start - len(self.coupling[0]))

    def distances(self, v: Floats) -> Floats:
        """Return d(v), with a row per block."""
        return (v.take(self.bound_variables, 1) - self.bound_values) * self.bound_signs

    def by_member(self, values: PerBound) -> tuple[PerBound, PerBound]:
        """Return, of an array with a column per bound, those of the pairs' first and second members."""
        return values.take(self.first_members, 1), values.take(self.second_members, 1)

    @cached_property
    def tree(self) -> tuple[AssemblyTree, FactorSizes]:
        """The symbolic factorisation of the KKT matrix, which leaves the linked variables uneliminated."""
        return analyse(self.size, self.kkt.rows, self.kkt.columns, self.linked, self.layout.dense)


def _joined(*parts: tuple[Ints, ...]) -> Pattern:
    """Return the pattern that lists the entries of several (rows, columns) in turn."""
    return Pattern(*map(np.concatenate, zip(*parts, strict=True)))
