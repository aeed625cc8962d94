"""Checks the CasADi expressions and the bounds that users give, and builds a model from them.

In these functions `name` is the name of the user's argument, for error messages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats, refuse_where, uncrossed
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.model import Expression, Function, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.smoothness import COMPARISONS
from scenarist.problems.uncertainty.arguments import parse_vector


class Bounded(NamedTuple):
    """A column of variables or expressions, with their bounds."""

    column: Expression
    lower: Floats
    upper: Floats


def parse_symbols(name: str, given: Any, kind: type | None = None) -> Expression:
    """Return the given symbols as one column, or raise an error unless they are distinct symbols.

    `kind` is the class that they must have, SX or MX. By default it is that of the first.
    """
    parts = _as_list(given)
    if not parts or not all(isinstance(part, casadi.SX | casadi.MX) for part in parts):
        raise InputError(f"{name}: expected CasADi symbols, such as casadi.SX.sym('{name}', 3)")
    stacked = _as_column(name, parts, kind or type(parts[0]))
    if not stacked.is_valid_input():
        raise InputError(f"{name}: expected symbols, not expressions of them")
    if stacked.numel() != sum(symbol.nnz() for symbol in casadi.symvar(stacked)):
        raise InputError(f"{name}: holds a symbol twice")
    return stacked


def parse_expressions(
    name: str, given: Any, known: Expression, where: str = "among the variables"
) -> Expression:
    """Return the given expressions as one column, or raise an error if they use a symbol not in `known`.

    `where` describes the known symbols in that message. A comparison such as x ≤ 1 is also an error.
    """
    column = _as_column(name, given, type(known))
    function = casadi.Function("check", [known], [column], {"allow_free": True})
    if function.has_free():
        raise InputError(f"{name}: depends on {function.get_free()[0]}, which is not {where}")
    parts = casadi.vertsplit(column) if isinstance(column, casadi.SX) else column.primitives()
    if any(part.nnz() and part.op() in COMPARISONS for part in parts):
        raise InputError(f"{name}: holds a comparison; give the expression alone, and its bounds apart")
    return column


def parse_scalar(name: str, given: Any, known: Expression, where: str = "among the variables") -> Expression:
    """Return one expression in the `known` symbols, which is zero if none is given."""
    column = parse_expressions(name, 0.0 if given is None else given, known, where)
    if column.numel() != 1:
        raise InputError(f"{name}: expected one expression, got {column.numel()}")
    return column


def parse_complements(given: Any, known: Expression, where: str = "among the variables") -> Expression:
    """Return the argument `complements`, a pair (G, H), as one column with G above H."""
    if given is None:
        return type(known)(0, 1)
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError("complements: expected a pair (G, H), which means 0 ≤ G ⊥ H ≥ 0")
    G = parse_expressions("complements[0]", given[0], known, where)
    H = parse_expressions("complements[1]", given[1], known, where)
    if G.numel() != H.numel():
        raise InputError(f"complements: G has {G.numel()} entries, but H has {H.numel()}")
    return casadi.vertcat(G, H)


def parse_constraints(
    given: Any, lower: Any, upper: Any, known: Expression, where: str = "among the variables"
) -> Bounded:
    """Return the argument `constraints` with its bounds, of which at least one side must be given."""
    column = parse_expressions("constraints", given, known, where)
    if column.numel() and lower is None and upper is None:
        raise InputError("constraints: give lower, upper or both; upper=0 means that they are at most zero")
    return parse_bounds(column, lower, upper, prefix="")


def parse_numbers(name: str, value: Any, length: int, default: float) -> Floats:
    """Return `length` numbers from one number, an array or a CasADi matrix, or the default if it is None."""
    if isinstance(value, casadi.DM):
        value = float(value) if value.is_scalar() else value.full().ravel(order="F")
    return parse_vector(name, value, length, default)


def parse_bounds(expressions: Expression, lower: Any, upper: Any, prefix: str) -> Bounded:
    """Return a column with its checked bounds. Their arguments are named `prefix` + "lower" or "upper"."""
    lower_bounds = parse_numbers(f"{prefix}lower", lower, expressions.numel(), -np.inf)
    upper_bounds = parse_numbers(f"{prefix}upper", upper, expressions.numel(), np.inf)
    lower_bounds = uncrossed(lower_bounds, upper_bounds)
    refuse_where(f"{prefix}lower", lower_bounds > upper_bounds, f"is above {prefix}upper")
    return Bounded(expressions, lower_bounds, upper_bounds)


def symbols_in(stacked: Expression) -> list[Expression]:
    """Return the symbols that make up a column: scalars for SX, and whole matrices for MX."""
    return stacked.nonzeros() if isinstance(stacked, casadi.SX) else stacked.primitives()


def names_from(stacked: Expression) -> Sequence[str] | None:
    """Return a name for each entry of a column of symbols, or None if those names are not distinct."""
    names = []
    for symbol in symbols_in(stacked):
        if symbol.numel() == 1:
            names.append(symbol.name())
        else:
            names += [f"{symbol.name()}_{i}" for i in range(symbol.numel())]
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
    """Return the model that minimises the objective subject to the constraints and 0 ≤ G ⊥ H ≥ 0.

    `members` is G above H. A member that is a plain variable becomes a lower bound of zero on that variable,
    unless its bounds do not allow that or it is among the `linked` ones of the first stage. Any other member
    becomes a further row.
    """
    n = len(start)
    constraint_count = len(constraints.lower)
    variable_lower = variables.lower.copy()
    function = values_function(variables.column, xi, objective, casadi.vertcat(constraints.column, members))
    member_quantities = []
    kept_rows = list(range(constraint_count))
    for row, variable in enumerate(_plain_variables(function, constraint_count), start=constraint_count):
        if variable >= linked and variable_lower[variable] <= 0 < variables.upper[variable]:
            variable_lower[variable] = 0.0
            member_quantities.append(variable)
        else:
            member_quantities.append(n + len(kept_rows))
            kept_rows.append(row)
    if len(kept_rows) < function.nnz_out(1):
        function = _with_only_rows(function, kept_rows)

    member_row_count = len(kept_rows) - constraint_count
    pair_quantities = np.array(member_quantities, np.int64).reshape(2, -1).T.copy()
    return NonlinearModel(
        values=function,
        lower=np.concatenate([variable_lower, constraints.lower, np.zeros(member_row_count)]),
        upper=np.concatenate([variables.upper, constraints.upper, np.full(member_row_count, np.inf)]),
        pairs=Pairs(pair_quantities, signs=np.ones(pair_quantities.shape)),
        start=start,
        linked=linked,
    )


def _as_list(given: Any) -> list[Any]:
    """Return the items of a list or a tuple, or a list that holds anything else."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _as_column(name: str, given: Any, symbol_type: Any) -> Expression:
    """Stack expressions and numbers into one column of this CasADi class. Matrices go column by column."""
    parts = [] if given is None else _as_list(given)
    try:
        return casadi.vertcat(symbol_type(0, 1), *(casadi.vec(symbol_type(part)) for part in parts))
    except (NotImplementedError, TypeError, RuntimeError):
        message = f"{name}: expected casadi.{symbol_type.__name__} expressions, like the variables"
        raise InputError(message) from None


def _plain_variables(function: Function, first_row: int) -> list[int]:
    """Return, for each row of g from `first_row` on, the index of the variable that it is, or −1."""
    row_count = function.nnz_out(1)
    if first_row == row_count or not function.is_a("SXFunction"):
        return [-1] * (row_count - first_row)
    x, xi = function.sx_in()
    index_of = {symbol.element_hash(): i for i, symbol in enumerate(x.nonzeros())}
    _, g = function(x, xi)
    return [index_of.get(row.element_hash(), -1) for row in g.nonzeros()[first_row:]]


def _with_only_rows(function: Function, rows: list[int]) -> Function:
    """Return a model's scalar function (x, ξ) → (f, g) with only these rows of g."""
    x, xi = function.sx_in()
    f, g = function(x, xi)
    return values_function(x, xi, f, g[rows, :])
