"""The numerical form of a nonlinear program with complementarity pairs, and its derivatives.

A model has n variables x and m constraint functions g(x, ξ). Together, in that order, they are its n + m
"quantities". Bounds and complementarity pairs refer to quantities by index, and so treat both kinds alike.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.fingerprint import rounded

Expression: TypeAlias = Any  # casadi.SX or casadi.MX
Function: TypeAlias = Any  # casadi.Function

NO_XI = np.zeros((1, 0))  # the ξ of a deterministic problem: one scenario, with no entries
DENSE_ROW_ENTRIES = 50  # rows of the Jacobian with more entries are differentiated separately
# The measured cost of CasADi's differentiation: seconds for each operation in a pass over the graph, and the
# passes that any model needs.
SECONDS_PER_OPERATION = 2e-7
MIN_PASSES = 30
# The points at which a fingerprint evaluates a model. These numbers are part of the checkpoint format.
_PROBE_DISTANCES = (0, 0.01, 0.1, 0.3, 1, 1, 3, 10)  # from the start, relative to 1 + |start|
_GOLDEN_FRACTION = 0.6180339887498949  # its multiples modulo one are spread evenly


class Pattern(NamedTuple):
    """The row and the column of each nonzero of a sparse matrix."""

    rows: Ints
    columns: Ints

    @classmethod
    def of(cls, matrix: Expression) -> "Pattern":
        """Return the pattern of a CasADi matrix, in the order of its nonzeros."""
        rows, columns = matrix.sparsity().get_triplet()
        return cls(np.array(rows, np.int64), np.array(columns, np.int64))


class Derivatives(NamedTuple):
    """Functions for the nonzeros of a model's derivatives, and the patterns in which those lie.

    The Hessian is the upper triangle of that of the Lagrangian σf + y'g.
    """

    first: Function  # (x, ξ) → ∇f, and the Jacobian of g
    second: Function  # (x, ξ, σ, y) → the Hessian
    jacobian: Pattern
    hessian: Pattern


class Pairs(NamedTuple):
    """Complementarity pairs. Each row names two quantities, of which at least one must be at its bound."""

    quantities: Ints
    signs: Floats  # which bound that is: 1 for the lower, −1 for the upper

    @classmethod
    def of(cls, listed: list[tuple[int, float, int, float]]) -> "Pairs":
        """Return the pairs that are listed as (quantity, sign, other quantity, other sign)."""
        table = np.array(listed, float).reshape(-1, 4)
        return cls(table[:, ::2].astype(np.int64), table[:, 1::2].copy())

    def after_inserting(self, count: int, at: int) -> "Pairs":
        """Return the same pairs, renumbered for a model that has `count` further quantities at index `at`."""
        return Pairs(np.where(self.quantities >= at, self.quantities + count, self.quantities), self.signs)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.quantities, self.signs)


@dataclass(frozen=True)
class NonlinearModel:
    """The problem  min f(x, ξ)  subject to  lower ≤ (x, g(x, ξ)) ≤ upper  and the complementarity pairs."""

    values: Function  # (x, ξ) → f, g
    lower: Floats
    upper: Floats
    pairs: Pairs
    start: Floats
    linked: int = 0  # this many leading variables belong to the first stage, and have no bounds here
    # The indices of the variables ε in smoothed norms √(q + ε²).
    smoothing: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.start)

    @property
    def m(self) -> int:
        """The number of constraint functions."""
        return len(self.lower) - self.n

    @cached_property
    def derivatives(self) -> Derivatives:
        """The first and second derivatives, which are built on first use."""
        symbol_type = casadi.SX if self.values.is_a("SXFunction") else casadi.MX
        x = symbol_type.sym("x", self.n)
        xi = symbol_type.sym("xi", self.values.nnz_in(1))
        sigma = symbol_type.sym("sigma")
        y = symbol_type.sym("y", self.m)
        f, g = call_inline(self.values, [x, xi])
        jacobian = _jacobian(g, x)
        hessian = casadi.triu(casadi.hessian(sigma * f + casadi.dot(y, g), x)[0])
        return Derivatives(
            first=casadi.Function("first", [x, xi], [casadi.densify(casadi.gradient(f, x)), jacobian]),
            second=casadi.Function("second", [x, xi, sigma, y], [hessian]),
            jacobian=Pattern.of(jacobian),
            hessian=Pattern.of(hessian),
        )

    def set_derivatives(self, derivatives: Derivatives) -> None:
        """Use derivatives that were built elsewhere from the same functions, and so do not build them."""
        object.__setattr__(self, "derivatives", derivatives)  # fills the cached property of a frozen class

    def with_bounds(self, lower: Floats, upper: Floats) -> "NonlinearModel":
        """Return the model with other bounds. It shares this one's derivatives, which are costly to build."""
        other = replace(self, lower=lower, upper=upper)
        other.set_derivatives(self.derivatives)
        return other

    def seconds_to_differentiate(self) -> float:
        """Estimate how long the derivatives take to build. Each dense row needs a pass over the graph."""
        if "derivatives" in vars(self):  # the only way to ask a cached property without computing it
            return 0.0
        operations = self.values.n_instructions()
        passes = MIN_PASSES + min(2 * self.n, operations / max(self.n, 1))
        return float(SECONDS_PER_OPERATION * operations * passes)

    def fingerprint_parts(self, xi: Floats | None = None) -> object:
        """Return the parts by which a checkpoint recognises this model.

        The functions count by their values at a few points, which do not depend on CasADi's version. `xi` has
        a column for each of some scenarios, which the points use in turn.
        """
        probed_values = []
        for k, distance in enumerate(_PROBE_DISTANCES):
            scenario = np.empty(0) if xi is None else xi[:, k % xi.shape[1]]
            x = self._probe_point(k, distance)
            with suppress(RuntimeError):
                f, g = self.values(x, scenario)
                probed_values.append(rounded(casadi.vertcat(f, g).full()))
        return self.lower, self.upper, self.pairs, self.start, self.linked, probed_values

    def _probe_point(self, k: int, distance: float) -> Floats:
        """Return the k-th point of the fingerprint, within the bounds. Odd k may go below the start too."""
        direction = (np.arange(self.n) * _GOLDEN_FRACTION + 0.37 * k) % 1 - 0.4 * (k % 2)
        x = self.start + distance * direction * (1 + np.abs(self.start))
        return np.clip(x, self.lower[: self.n], self.upper[: self.n])


def values_function(x: Expression, xi: Expression, objective: Expression, rows: Expression) -> Function:
    """Return a model's function (x, ξ) → (f, g), as a scalar (SX) graph if that is possible.

    Scalar graphs evaluate much faster, but cannot hold everything that a matrix (MX) graph can.
    """
    function = casadi.Function("values", [x, xi], [casadi.densify(objective), casadi.densify(rows)])
    if function.is_a("SXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError:
        return function


def call_inline(function: Function, arguments: list[Expression]) -> list[Expression]:
    """Return a function's outputs as expressions in the arguments, with its graph copied in, not called."""
    always_inline, never_inline = True, False
    return function.call(arguments, always_inline, never_inline)


def _jacobian(g: Expression, x: Expression) -> Expression:
    """Return the Jacobian of g, with its dense rows differentiated apart from the others.

    Together, one dense row and one dense column would cost a pass over the graph for each variable.
    """
    is_dense = np.diff(casadi.jacobian_sparsity(g, x).T.colind()) > DENSE_ROW_ENTRIES
    if is_dense.all() or not is_dense.any():
        return casadi.jacobian(g, x)
    groups = [np.flatnonzero(is_dense), np.flatnonzero(~is_dense)]
    stacked = casadi.vertcat(*(casadi.jacobian(g[group.tolist()], x) for group in groups))
    original_order = np.argsort(np.concatenate(groups))
    return stacked[original_order.tolist(), :]
