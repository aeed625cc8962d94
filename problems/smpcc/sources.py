"""Turns users' tables, distributions and matrices into a scenario source, and into expressions in its ξ.

A source's ξ leaves out whatever does not vary. So it can be shorter than the user's symbols `xi`, each of
which is an affine function of it.
"""

import math
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.tables.reading import is_table, read_table
from scenarist.problems.nonlinear.expressions import names_from, symbols_in
from scenarist.problems.nonlinear.model import Expression, Function, call_inline
from scenarist.problems.smpcc.model import OneScenario
from scenarist.problems.uncertainty.arguments import checked_names, holds_distribution, parse_random, shape_of
from scenarist.problems.uncertainty.random_data import ArgumentTerms, combine_arguments, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios


class RandomInputs(NamedTuple):
    """The user's random symbols, by which a message can describe a scenario."""

    names: tuple[str, ...]
    entries: Function  # the source's ξ → their values


def bind_scenarios(
    model: OneScenario, scenarios: Any, probabilities: Any
) -> tuple[OneScenario, Scenarios, RandomInputs | None]:
    """Make a source of the user's scenarios, and rewrite the model in that source's ξ.

    Returns the new model, the source, and the user's symbols as functions of ξ. If `scenarios` is already a
    source, the model is taken to be in its ξ, and there are no such symbols.
    """
    if isinstance(scenarios, Scenarios):
        return model, scenarios, None
    xi, entries, source = entries_and_source(model.xi, scenarios, probabilities, type(model.xi))
    x, y = model.x.column, model.y.column
    outputs = [model.objective, model.constraints.column, model.members]
    function = casadi.Function("model", [x, y, model.xi], outputs)
    objective, rows, members = call_inline(function, [x, y, entries])
    rewritten = model._replace(
        xi=xi, objective=objective, constraints=model.constraints._replace(column=rows), members=members
    )
    names = checked_names("xi", names_from(model.xi), model.xi.numel())
    return rewritten, source, RandomInputs(names, casadi.Function("entries", [xi], [entries]))


def entries_and_source(
    given: Expression, scenarios: Any, probabilities: Any, kind: Any
) -> tuple[Expression, Expression, Scenarios]:
    """Make a source of the user's scenarios for the random symbols `given`.

    Returns the source's ξ as new symbols of the CasADi class `kind`, the given symbols as expressions in
    those, and the source.
    """
    if scenarios is None:
        raise InputError("scenarios: expected an array with a row per scenario, a table or a distribution")
    size = given.numel()
    labels: tuple[str, ...] = ()
    if is_table(scenarios):
        scenarios, probabilities, labels = _read_scenario_table(given, scenarios, probabilities)
    elif size == 1 and not holds_distribution(scenarios) and len(shape_of("scenarios", scenarios)) == 1:
        scenarios = np.reshape(scenarios, (-1, 1))  # for one symbol, a flat list has a value per scenario
    terms, source = combine_arguments(
        {"scenarios": parse_random("scenarios", scenarios, (size,))}, probabilities, {}, labels
    )
    xi = kind.sym("xi", source.width)
    return xi, _affine_entries(terms["scenarios"], size, xi), source


def _read_scenario_table(
    xi: Expression, source: Any, probabilities: Any
) -> tuple[Floats, Any, tuple[str, ...]]:
    """Return a table's values of `xi` with a row per scenario, and the scenarios' probabilities and labels.

    Columns are matched to the symbols by name. If no symbol has a column of its name, they go in order.
    """
    symbols = symbols_in(xi)
    table = read_table(source, [symbol.name() for symbol in symbols], "scenarios")
    if probabilities is None:
        probabilities = table.probabilities
    elif table.probabilities is not None:
        raise InputError("probabilities: the table of scenarios already has a column of them")

    matched, unmatched_names = [], []
    for symbol in symbols:
        shape = (symbol.numel(),) if symbol.numel() > 1 else ()
        columns = table.find_quantity(symbol.name(), shape)
        if columns is None:
            unmatched_names.append(symbol.name())
        else:
            matched.append(columns)
    if not unmatched_names:
        values = np.column_stack(matched)
    elif matched:
        values = table[unmatched_names[0]]  # which raises the error that lists the columns
    else:
        values = table.sole_quantity("xi", (xi.numel(),))
    return values, probabilities, table.labels or ()


def _affine_entries(terms: ArgumentTerms, size: int, xi: Expression) -> Expression:
    """Return an argument's `size` entries as a column of affine expressions in ξ."""
    coefficients = sparse.csc_matrix(loading_of(terms, size, xi.numel()))  # the last column is the constant
    coefficients.eliminate_zeros()
    return casadi.densify(casadi.mtimes(casadi.DM(coefficients), casadi.vertcat(xi, 1)))


def quadratic_arguments(data: dict[str, Any], probabilities: Any) -> dict[str, Any]:
    """Return the arguments of `StochasticMPCC` for the matrices and vectors of `StochasticMPCC.quadratic`."""
    m, n = _matrix_shape("N", data["N"])
    rows = 0 if data["G"] is None else _matrix_shape("G", data["G"])[0]
    shapes = {
        "M": (m, m),
        "N": (m, n),
        "q": (m,),
        "Pxx": (n, n),
        "Pxy": (n, m),
        "Pyy": (m, m),
        "c": (n,),
        "d": (m,),
        "G": (rows, n),
        "a": (rows,),
    }
    terms, source = combine_arguments(
        {name: parse_random(name, data[name], shapes[name]) for name in data}, probabilities, {}
    )
    x = casadi.SX.sym("x", n)
    y = casadi.SX.sym("y", m)
    xi = casadi.SX.sym("xi", source.width)
    symbolic = {name: _affine_matrix(terms[name], shape, xi) for name, shape in shapes.items()}
    objective = casadi.dot(x, symbolic["Pxx"] @ x / 2 + symbolic["Pxy"] @ y + symbolic["c"])
    objective += casadi.dot(y, symbolic["Pyy"] @ y / 2 + symbolic["d"])
    return {
        "x": x,
        "y": y,
        "xi": xi,
        "scenarios": source,
        "objective": objective,
        "constraints": symbolic["G"] @ x - symbolic["a"] if rows else None,
        "upper": 0,
        "complements": (y, symbolic["N"] @ x + symbolic["M"] @ y + symbolic["q"]),
    }


def _matrix_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return the rows and columns of an argument that must be a matrix, after any axis of scenarios."""
    shape = shape_of(name, value)
    if len(shape) < 2:
        raise InputError(f"{name}: expected a matrix, got shape {shape}")
    return shape[-2:]


def _affine_matrix(terms: ArgumentTerms, shape: tuple[int, ...], xi: Expression) -> Expression:
    """Return an argument as a CasADi matrix of affine expressions in ξ. A vector becomes a column."""
    rows = shape[0]
    columns = shape[1] if len(shape) == 2 else 1
    entries = _affine_entries(terms, math.prod(shape), xi)
    return entries.reshape((columns, rows)).T  # the entries go row by row, but CasADi fills columns first
