"""Users' tables, laws and matrices as a scenario source, and their entries as expressions in its ξ."""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.tables.reading import is_table, read_table
from scenarist.problems.nonlinear.expressions import names_from
from scenarist.problems.nonlinear.model import Expression, Function
from scenarist.problems.smpcc.model import OneScenario
from scenarist.problems.uncertainty.arguments import holds_distribution, names_of, parse, shape_of
from scenarist.problems.uncertainty.random_data import Terms, combine, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios


class Inputs(NamedTuple):
    """The user's random symbols, for messages."""

    names: tuple[str, ...]
    entries: Function  # the source's ξ → their values


def source_of(
    given: OneScenario, scenarios: Any, probabilities: Any
) -> tuple[OneScenario, Scenarios, Inputs | None]:
    """The source's ξ can be shorter than xi, as it leaves out what does not vary."""
    if isinstance(scenarios, Scenarios):
        return given, scenarios, None
    xi, entries, source = entries_and_source(given.xi, scenarios, probabilities, type(given.xi))
    expressions = [given.objective, given.constraints.column, given.members]
    function = casadi.Function("model", [given.x.column, given.y.column, given.xi], expressions)
    objective, rows, members = function.call([given.x.column, given.y.column, entries], True, False)
    constraints = given.constraints._replace(column=rows)
    names = names_of("xi", names_from(given.xi), given.xi.numel())
    inputs = Inputs(names, casadi.Function("entries", [xi], [entries]))
    return (
        given._replace(xi=xi, objective=objective, constraints=constraints, members=members),
        source,
        inputs,
    )


def entries_and_source(
    given: Expression, scenarios: Any, probabilities: Any, kind: Any
) -> tuple[Expression, Expression, Scenarios]:
    """The source's ξ as symbols of this kind, the user's symbols as expressions in those, and the source."""
    size, labels = given.numel(), tuple[str, ...]()
    if scenarios is None:
        raise InputError("scenarios: expected an array with a row per scenario, a table or a law")
    if is_table(scenarios):
        scenarios, probabilities, labels = _from_table(given, scenarios, probabilities)
    elif size == 1 and not holds_distribution(scenarios) and len(shape_of("scenarios", scenarios)) == 1:
        scenarios = np.reshape(scenarios, (-1, 1))
    terms, source = combine({"scenarios": parse("scenarios", scenarios, (size,))}, probabilities, {}, labels)
    xi = kind.sym("xi", source.width)
    return xi, _entries(terms["scenarios"], size, xi), source


def _from_table(xi: Expression, source: Any, probabilities: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """Columns are matched by the symbols' names if they all can be, and otherwise taken in order."""
    symbols = xi.nonzeros() if isinstance(xi, casadi.SX) else xi.primitives()
    table = read_table(source, [symbol.name() for symbol in symbols], "scenarios")
    if probabilities is not None and table.probabilities is not None:
        raise InputError("probabilities: the table of scenarios already has a column of them")
    named = [table._quantity(own.name(), (own.numel(),) * (own.numel() > 1)) for own in symbols]
    if all(own is not None for own in named):
        values = np.column_stack([own for own in named if own is not None])
    elif any(own is not None for own in named):
        missing = next(symbol for symbol, own in zip(symbols, named, strict=True) if own is None)
        values = table[missing.name()]  # which raises the error that lists the columns
    else:
        values = table._only_quantity("xi", (xi.numel(),))
    return values, table.probabilities if probabilities is None else probabilities, table.labels or ()


def _entries(terms: Terms, size: int, xi: Expression) -> Expression:
    loading = sparse.csc_matrix(loading_of(terms, size, xi.numel()))
    loading.eliminate_zeros()
    return casadi.densify(casadi.mtimes(casadi.DM(loading), casadi.vertcat(xi, 1)))


def quadratic_arguments(data: dict[str, Any], probabilities: Any) -> dict[str, Any]:
    for name in ("N", "G"):
        if (name == "N" or data[name] is not None) and len(shape_of(name, data[name])) < 2:
            raise InputError(f"{name}: expected a matrix, got shape {shape_of(name, data[name])}")
    (m, n), rows = shape_of("N", data["N"])[-2:], 0 if data["G"] is None else shape_of("G", data["G"])[-2]
    shapes = {"M": (m, m), "N": (m, n), "q": (m,), "Pxx": (n, n), "Pxy": (n, m), "Pyy": (m, m)}
    shapes |= {"c": (n,), "d": (m,), "G": (rows, n), "a": (rows,)}
    terms, source = combine({name: parse(name, data[name], shapes[name]) for name in data}, probabilities, {})
    x, y, xi = casadi.SX.sym("x", n), casadi.SX.sym("y", m), casadi.SX.sym("xi", source.width)
    own = {
        name: _entries(terms[name], int(np.prod(shape)), xi).reshape((*shape, 1)[1::-1]).T
        for name, shape in shapes.items()
    }
    objective = casadi.dot(x, own["Pxx"] @ x / 2 + own["Pxy"] @ y + own["c"])
    objective += casadi.dot(y, own["Pyy"] @ y / 2 + own["d"])
    return {
        "x": x,
        "y": y,
        "xi": xi,
        "scenarios": source,
        "objective": objective,
        "constraints": own["G"] @ x - own["a"] if rows else None,
        "upper": 0,
        "complements": (y, own["N"] @ x + own["M"] @ y + own["q"]),
    }
