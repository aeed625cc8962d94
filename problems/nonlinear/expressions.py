"""Checks users' CasADi expressions, and turns them into a model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats, refuse_where, uncrossed
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.uncertainty.arguments import parse_vector

_COMPARISONS = (casadi.OP_LE, casadi.OP_LT, casadi.OP_EQ, casadi.OP_NE)


class Bounded(NamedTuple):
    """A column of expressions with its bounds."""

    column: Expression
    lower: Floats
    upper: Floats


def symbols(name: str, given: Any, kind: type | None = None) -> Expression:
    """A column of distinct symbols. Matrices are stacked column by column."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if not parts or not all(isinstance(part, casadi.SX | casadi.MX) for part in parts):
        raise InputError(f"{name}: expected CasADi symbols, such as casadi.SX.sym('{name}', 3)")
    stacked = column(name, parts, kind or type(parts[0]))
    if not stacked.is_valid_input():
        raise InputError(f"{name}: expected symbols, not expressions of them")
    if stacked.numel() != sum(symbol.nnz() for symbol in casadi.symvar(stacked)):
        raise InputError(f"{name}: holds a symbol twice")
    return stacked


def column(name: str, given: Any, kind: Any) -> Expression:
    parts = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    try:
        return casadi.vertcat(kind(0, 1), *(casadi.vec(kind(part)) for part in parts))
    except (NotImplementedError, TypeError, RuntimeError):
        raise InputError(f"{name}: expected casadi.{kind.__name__} expressions, like the variables") from None


def checked(name: str, given: Any, known: Expression, where: str = "among the variables") -> Expression:
    """A column of expressions in the `known` symbols."""
    found = column(name, given, type(known))
    function = casadi.Function("check", [known], [found], {"allow_free": True})
    if function.has_free():
        raise InputError(f"{name}: depends on {function.get_free()[0]}, which is not {where}")
    parts = casadi.vertsplit(found) if isinstance(found, casadi.SX) else found.primitives()
    if any(part.nnz() and part.op() in _COMPARISONS for part in parts):
        raise InputError(f"{name}: holds a comparison; give the expression alone, and its bounds apart")
    return found


def vector(name: str, value: Any, length: int, default: float) -> Floats:
    if isinstance(value, casadi.DM):
        value = float(value) if value.is_scalar() else value.full().ravel(order="F")
    return parse_vector(name, value, length, default)


def bounded(expressions: Expression, lower: Any, upper: Any, prefix: str) -> Bounded:
    """The bounds are the arguments named `lower` and `upper` after this prefix."""
    least = vector(f"{prefix}lower", lower, expressions.numel(), -np.inf)
    most = vector(f"{prefix}upper", upper, expressions.numel(), np.inf)
    least = uncrossed(least, most)
    refuse_where(f"{prefix}lower", least > most, f"is above {prefix}upper")
    return Bounded(expressions, least, most)


def rows(expressions: Expression, lower: Any, upper: Any) -> Bounded:
    if expressions.numel() and lower is None and upper is None:
        raise InputError("constraints: give lower, upper or both; upper=0 means that they are at most zero")
    return bounded(expressions, lower, upper, "")


def scalar(name: str, given: Any, known: Expression, where: str = "among the variables") -> Expression:
    found = checked(name, 0.0 if given is None else given, known, where)
    if found.numel() != 1:
        raise InputError(f"{name}: expected one expression, got {found.numel()}")
    return found


def complementary(given: Any, known: Expression, where: str = "among the variables") -> Expression:
    """G above H."""
    if given is None:
        return type(known)(0, 1)
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError("complements: expected a pair (G, H), which means 0 ≤ G ⊥ H ≥ 0")
    G, H = (checked(f"complements[{i}]", given[i], known, where) for i in range(2))
    if G.numel() != H.numel():
        raise InputError(f"complements: G has {G.numel()} entries, but H has {H.numel()}")
    return casadi.vertcat(G, H)


def names_from(stacked: Expression) -> Sequence[str] | None:
    """The symbols' own names, if those are distinct."""
    names = [
        symbol.name() if symbol.numel() == 1 else f"{symbol.name()}_{i}"
        for symbol in (stacked.nonzeros() if isinstance(stacked, casadi.SX) else stacked.primitives())
        for i in range(symbol.numel())
    ]
    return names if len(set(names)) == len(names) else None


def build_model(
    variables: Bounded,
    xi: Expression,
    objective: Expression,
    constraints: Bounded,
    members: Expression,
    start: Floats,
    linked: int = 0,
) -> NonlinearModel:
    """A member of a pair that is a plain variable becomes a bound on it; any other becomes a further row."""
    n, lower = len(start), variables.lower.copy()
    function = values_function(variables.column, xi, objective, casadi.vertcat(constraints.column, members))
    plain = _plain_variables(function, len(constraints.lower))
    quantities, kept = [], list(range(len(constraints.lower)))
    for row, variable in enumerate(plain, len(kept)):
        if variable >= linked and lower[variable] <= 0 < variables.upper[variable]:
            lower[variable] = 0.0
            quantities.append(variable)
        else:
            quantities.append(n + len(kept))
            kept.append(row)
    if len(kept) < function.nnz_out(1):
        x, xi = function.sx_in()
        f, g = function(x, xi)
        function = values_function(x, xi, f, g[kept, :])
    added, paired = len(kept) - len(constraints.lower), np.array(quantities, np.int64).reshape(2, -1).T
    return NonlinearModel(
        function,
        np.concatenate([lower, constraints.lower, np.zeros(added)]),
        np.concatenate([variables.upper, constraints.upper, np.full(added, np.inf)]),
        Pairs(paired.copy(), np.ones(paired.shape)),
        start,
        linked,
    )


def _plain_variables(function: Any, first: int) -> list[int]:
    """For each row from `first` on, the variable that it is, or −1."""
    if first == function.nnz_out(1) or not function.is_a("SXFunction"):
        return [-1] * (function.nnz_out(1) - first)
    x, xi = function.sx_in()
    index = {symbol.element_hash(): i for i, symbol in enumerate(x.nonzeros())}
    return [index.get(row.element_hash(), -1) for row in function(x, xi)[1].nonzeros()[first:]]
