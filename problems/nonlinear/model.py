"""The numerical form of a nonlinear program with complementarity pairs."""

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
NO_XI = np.zeros((1, 0))  # the data of a deterministic block
DENSE_ROW = 50  # entries; see `_jacobian`
SECONDS_PER_OPERATION, MIN_PASSES = 2e-7, 30  # of CasADi's differentiation, as measured


class Pattern(NamedTuple):
    rows: Ints
    columns: Ints


class Derivatives(NamedTuple):
    """Functions that return nonzeros only. The Hessian is the upper triangle of that of σf + y'g."""

    first: Function  # (x, ξ) → ∇f, Jacobian
    second: Function  # (x, ξ, σ, y) → Hessian
    jacobian: Pattern
    hessian: Pattern


class Pairs(NamedTuple):
    """Each row names two quantities, of which at least one must be at its bound."""

    quantities: Ints
    signs: Floats  # 1 for the lower bound, −1 for the upper

    @classmethod
    def of(cls, listed: list[tuple[int, float, int, float]]) -> "Pairs":
        table = np.array(listed, float).reshape(-1, 4)
        return cls(table[:, ::2].astype(np.int64), table[:, 1::2].copy())

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.quantities, self.signs)


@dataclass(frozen=True)
class NonlinearModel:
    """min f(x, ξ) with bounds on the quantities (x, g(x, ξ)), some of which are paired."""

    values: Function  # (x, ξ) → f, g
    lower: Floats
    upper: Floats
    pairs: Pairs
    start: Floats
    linked: int = 0  # this many leading variables belong to the first stage, and have no bounds here
    smoothing: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # the variables that smooth norms

    @property
    def n(self) -> int:
        return len(self.start)

    @property
    def m(self) -> int:
        return len(self.lower) - self.n

    def with_bounds(self, lower: Floats, upper: Floats) -> "NonlinearModel":
        """Return the model with other bounds. It shares this one's derivatives, which are dear to build."""
        other = replace(self, lower=lower, upper=upper)
        other.adopt(self.derivatives)
        return other

    def adopt(self, derivatives: Derivatives) -> None:
        """Take derivatives that were built elsewhere from the same functions."""
        object.__setattr__(self, "derivatives", derivatives)

    def seconds_to_differentiate(self) -> float:
        """Estimate how long the derivatives take to build: dense rows need a pass of the graph for each."""
        if "derivatives" in vars(self):
            return 0.0
        operations = self.values.n_instructions()
        passes = MIN_PASSES + min(2 * self.n, operations / max(self.n, 1))
        return float(SECONDS_PER_OPERATION * operations * passes)

    def fingerprint_parts(self, xi: Floats | None = None) -> object:
        """The functions are known by their values at a few points, whatever CasADi's version."""
        points, values = np.arange(self.n), []
        for k, reach in enumerate((0, 0.01, 0.1, 0.3, 1, 1, 3, 10)):
            shift = reach * ((points * 0.6180339887498949 + 0.37 * k) % 1 - 0.4 * (k % 2))
            x = np.clip(self.start + shift * (1 + np.abs(self.start)), self.lower[points], self.upper[points])
            with suppress(RuntimeError):
                found = self.values(x, np.empty(0) if xi is None else xi[:, k % xi.shape[1]])
                values.append(rounded(casadi.vertcat(*found).full()))
        return self.lower, self.upper, self.pairs, self.start, self.linked, values

    @cached_property
    def derivatives(self) -> Derivatives:
        kind = casadi.SX if self.values.is_a("SXFunction") else casadi.MX
        x, xi = kind.sym("x", self.n), kind.sym("xi", self.values.nnz_in(1))
        sigma, y = kind.sym("sigma"), kind.sym("y", self.m)
        f, g = self.values.call([x, xi], True, False)
        jacobian = _jacobian(g, x)
        hessian = casadi.triu(casadi.hessian(sigma * f + casadi.dot(y, g), x)[0])
        return Derivatives(
            casadi.Function("first", [x, xi], [casadi.densify(casadi.gradient(f, x)), jacobian]),
            casadi.Function("second", [x, xi, sigma, y], [hessian]),
            *(
                Pattern(*(np.array(own, np.int64) for own in matrix.sparsity().get_triplet()))
                for matrix in (jacobian, hessian)
            ),
        )


def values_function(x: Expression, xi: Expression, objective: Expression, rows: Expression) -> Function:
    """Scalar graphs evaluate much faster, but cannot hold everything that a matrix graph can."""
    function = casadi.Function("values", [x, xi], [casadi.densify(objective), casadi.densify(rows)])
    try:
        return function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        return function


def _jacobian(g: Expression, x: Expression) -> Expression:
    """One dense row and one dense column together would cost a sweep per variable, so long rows go apart."""
    long = np.diff(casadi.jacobian_sparsity(g, x).T.colind()) > DENSE_ROW
    if long.all() or not long.any():
        return casadi.jacobian(g, x)
    groups = [np.flatnonzero(long), np.flatnonzero(~long)]
    stacked = casadi.vertcat(*(casadi.jacobian(g[group.tolist()], x) for group in groups))
    return stacked[np.argsort(np.concatenate(groups)).tolist(), :]
