"""Turns the constructor's arguments (arrays, tables and laws) into a Model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.arrays import Flags, Floats, Ints, Sparse, as_floats, checked_values
from scenarist.problems.errors import InputError
from scenarist.problems.laws import Discrete, Factor, FiniteFactor, LawFactor, normalised
from scenarist.problems.program import Program
from scenarist.problems.scenarios import from_factors
from scenarist.problems.twostage.model import Model, SecondStageBuilder

Shape = tuple[int, ...]
PARTNERS = {"h_upper": "h_lower", "y_upper": "y_lower"}


@dataclass
class Argument:
    """One argument, by flat (row-major) entry."""

    entries: Ints
    values: Floats  # entries × 1 if fixed, entries × scenarios for a table
    tabled: bool = False
    laws: list[tuple[Ints, Any, Factor]] = field(default_factory=list)  # entries, the user's object, factor


def build_model(given: dict[str, Any]) -> Model:
    first = _first_stage(given)
    m, n = _second_stage_size(given)
    shapes: dict[str, Shape] = {"d": (n,), "D": (n, n), "W": (m, n), "T": (m, first.n)}
    shapes |= {"h_lower": (m,), "h_upper": (m,), "y_lower": (n,), "y_upper": (n,)}
    defaults = {"d": 0.0, "h_lower": -np.inf, "h_upper": np.inf, "y_lower": 0.0, "y_upper": np.inf}
    arguments = {
        name: _parse(name, defaults.get(name) if given[name] is None else given[name], shape)
        for name, shape in shapes.items()
    }
    builder = SecondStageBuilder(first.n, n, m)

    def add(name: str, entries: Ints, weights: Any, coordinates: Any = -1) -> None:
        builder.add(name, *np.divmod(entries, builder.shapes[name][1]), weights, coordinates)

    table, width = [], 0
    for name, argument in arguments.items():
        varies = (argument.values != argument.values[:, :1]).any(axis=1)
        add(name, argument.entries[~varies], argument.values[~varies, 0])
        if varies.any():
            add(name, argument.entries[varies], 1.0, width + np.arange(varies.sum()))
            table.append(argument.values[varies])
            width += len(table[-1])
    factors: list[Factor] = []
    if (probabilities := _table_probabilities(arguments, given["probabilities"])) is not None:
        factors.append(
            FiniteFactor(np.concatenate([np.empty((0, len(probabilities))), *table]), probabilities)
        )

    drawn: dict[tuple[str, int, int], int] = {}
    for name, argument in arguments.items():
        for entries, law, factor in argument.laws:
            # One object at the same place in a lower and an upper bound is one draw: an equality.
            key = (PARTNERS.get(name, name), int(entries[0]), id(law))
            if key not in drawn:
                drawn[key] = width
                factors.append(factor)
                width += factor.width
            add(name, entries, 1.0, drawn[key] + np.arange(factor.width))
    return Model(first, builder.build(width), from_factors(factors))


def _table_probabilities(arguments: dict[str, Argument], probabilities: Any) -> Floats | None:
    counts = {name: argument.values.shape[1] for name, argument in arguments.items() if argument.tabled}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arguments disagree on the number of scenarios: {listed}")
    if counts:
        return normalised("probabilities", probabilities, next(iter(counts.values())))
    if probabilities is not None and np.size(probabilities) != 1:
        raise InputError("probabilities were given, but no argument has a leading scenario axis")
    return None if probabilities is None else normalised("probabilities", probabilities, 1)


def _first_stage(given: dict[str, Any]) -> Program:
    if given["c"] is None:
        raise InputError("c is required: one cost per first-stage variable")
    c = np.atleast_1d(_fixed("c", given["c"]))
    if c.ndim != 1 or len(c) == 0:
        raise InputError(f"c: expected shape (n,) with n ≥ 1, got {c.shape}")
    n = len(c)
    m = _row_count(given, ("A",), ("b_lower", "b_upper"))

    def vector(name: str, length: int, default: float) -> Floats:
        values = _fixed(name, default if given[name] is None else given[name])
        if values.shape not in ((), (length,)):
            raise InputError(f"{name}: expected a number or shape ({length},), got {values.shape}")
        return np.broadcast_to(values, (length,)).copy()

    def matrix(name: str, shape: Shape) -> Sparse:
        argument = _parse(name, given[name], shape)
        if argument.tabled or argument.laws:
            raise InputError(f"{name}: expected shape {shape}; first-stage data cannot be random")
        return sparse.csc_array((argument.values[:, 0], np.divmod(argument.entries, n)), shape=shape)

    Q, A = matrix("Q", (n, n)), matrix("A", (m, n))
    rows = vector("b_lower", m, -np.inf), vector("b_upper", m, np.inf)
    bounds = vector("x_lower", n, 0.0), vector("x_upper", n, np.inf)
    constant = float(vector("constant", 1, 0.0)[0])
    return Program(c, Q, A, *rows, *bounds, _integer_flags(given["integer"], n), constant)


def _integer_flags(integer: Any, n: int) -> Flags:
    given = np.asarray([] if integer is None else integer)
    if given.dtype == bool and given.shape in ((), (n,)):
        return np.broadcast_to(given, (n,)).copy()
    if given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iuf"):
        # n zeros and ones are flags. Only [0] and [0, 1] in either order could also be indices.
        if len(given) == n and np.isin(given, (0, 1)).all():
            if len(set(given.tolist())) == n and given.max() < n:
                raise InputError(f"integer: {given.tolist()} could be flags or indices; use True and False")
            return given.astype(bool)
        if np.isin(given, np.arange(n)).all():
            return np.isin(np.arange(n), given)
    raise InputError(
        f"integer: expected True, {n} flags, or indices below {n}; only first-stage variables can be integer"
    )


def _second_stage_size(given: dict[str, Any]) -> tuple[int, int]:
    m = _row_count(given, ("W", "T"), ("h_lower", "h_upper"))
    for name in ("W", "D", "d"):
        shape = _shape(name, given[name])
        if shape and shape[-1]:
            return m, shape[-1]
    raise InputError("the second stage has no variables: give W with shape (m, n), or d with shape (n,)")


def _row_count(given: dict[str, Any], matrices: tuple[str, ...], bounds: tuple[str, str]) -> int:
    present = [name for name in matrices if given[name] is not None]
    bounded = [name for name in bounds if given[name] is not None]
    if not present:
        if any(np.size(given[name]) for name in bounded):
            raise InputError(f"{bounded[0]} was given without {matrices[0]}")
        return 0
    shape = _shape(present[0], given[present[0]])
    if len(shape) < 2:
        raise InputError(f"{present[0]}: expected a matrix with shape (rows, variables), got {shape}")
    if shape[-2] and not bounded:
        raise InputError(f"{present[0]} was given without {bounds[0]} or {bounds[1]}")
    return shape[-2]


def _is_law(value: Any) -> bool:
    return isinstance(value, Discrete) or hasattr(value, "rvs")


def _holds(value: Any, test: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return any(_holds(item, test) for item in value) if isinstance(value, list | tuple) else test(value)


def _shape(name: str, value: Any) -> Shape:
    if value is None:
        return ()
    if isinstance(value, Discrete):
        return tuple(value.values.shape[1:])
    if _is_law(value):
        return _law_shape(name, value)
    if sparse.issparse(value):
        return tuple(value.shape)
    if _holds(value, sparse.issparse):
        return (len(value), *_shape(name, value[0]))
    if isinstance(value, np.ndarray):
        return tuple(value.shape)
    return np.array(value, dtype=object).shape if _holds(value, _is_law) else as_floats(name, value).shape


def _law_shape(name: str, law: Any) -> Shape:
    if not (hasattr(law, "ppf") and hasattr(law, "dist")):
        raise InputError(f"{name}: expected a frozen univariate scipy.stats law, such as norm(0, 1)")
    median = np.asarray(law.ppf(0.5))
    if not np.isfinite(median).all():
        raise InputError(f"{name}: the parameters of the {law.dist.name} law are not valid")
    return median.shape


def _fixed(name: str, value: Any) -> Floats:
    if _holds(value, _is_law):
        raise InputError(f"{name}: first-stage data cannot be random")
    return checked_values(name, as_floats(name, value))


def _parse(name: str, value: Any, shape: Shape) -> Argument:
    if value is None:
        return Argument(np.empty(0, np.int64), np.empty((0, 1)))
    found = _shape(name, value)
    tabled = found[1:] == shape and found[0] > 0 and not _holds(value, _is_law)
    if not (found == shape or tabled or (found == () and len(shape) == 1)):
        table = f"(scenarios, {', '.join(map(str, shape))})"
        expected = f"{shape}" if name in ("Q", "A") else f"{shape} or {table}"
        raise InputError(f"{name}: expected shape {expected}, got {found}")
    if _holds(value, _is_law):
        return _parse_laws(name, value, shape)
    if len(shape) == 2 and len(found) == 2 and sparse.issparse(value):
        return Argument(*_sparse_entries(name, [value], shape))
    if len(shape) == 2 and not sparse.issparse(value) and _holds(value, sparse.issparse):
        return Argument(*_sparse_entries(name, value, shape), tabled=True)
    values = checked_values(name, as_floats(name, value))
    columns = values.reshape(found[0], -1).T if tabled else np.broadcast_to(values, shape).reshape(-1, 1)
    entries = np.flatnonzero(columns.any(axis=1))
    return Argument(entries, columns[entries], tabled)


def _sparse_entries(name: str, matrices: Any, shape: Shape) -> tuple[Ints, Floats]:
    parts = [sparse.coo_array(matrix) for matrix in matrices]
    for k, part in enumerate(parts):
        place = name if len(parts) == 1 else f"{name}[{k}]"
        if part.shape != shape:
            raise InputError(f"{place}: expected shape {shape}, got {part.shape}")
        if part.dtype.kind == "c":
            raise InputError(f"{place}: expected real numbers")
        for i in np.flatnonzero(~np.isfinite(part.data))[:1]:
            cause = "NaN" if np.isnan(part.data[i]) else "infinite"
            raise InputError(f"{place}[{part.row[i]}, {part.col[i]}] is {cause}")
    keys = [part.row.astype(np.int64) * shape[1] + part.col for part in parts]
    entries = np.unique(np.concatenate(keys))
    values = np.zeros((len(entries), len(parts)))
    for k, part in enumerate(parts):
        np.add.at(values[:, k], np.searchsorted(entries, keys[k]), part.data)
    return entries, values


def _parse_laws(name: str, value: Any, shape: Shape) -> Argument:
    everything = np.arange(int(np.prod(shape)))
    if isinstance(value, Discrete) and value.values.shape[1:] == shape:
        outcomes = checked_values(name, value.values).reshape(len(value.values), -1).T
        used = np.flatnonzero(outcomes.any(axis=1))
        laws: list[tuple[Ints, Any, Factor]] = [
            (used, value, FiniteFactor(outcomes[used], value.probabilities))
        ]
        return Argument(everything[:0], np.empty((0, 1)), laws=laws if len(used) else [])
    cells = np.broadcast_to(np.array(value, dtype=object), shape).ravel()
    numbers = as_floats(name, [0.0 if _is_law(cell) else cell for cell in cells]).reshape(shape)
    argument = Argument(everything, checked_values(name, numbers).reshape(-1, 1))
    for entry, cell in enumerate(cells):
        if not _is_law(cell):
            continue
        if cell is not value and _shape(name, cell) != ():
            raise InputError(f"{name}: a law given for one entry must produce one number")
        factor: Factor
        if isinstance(cell, Discrete):
            factor = FiniteFactor(checked_values(name, cell.values)[None, :], cell.probabilities)
        else:
            factor = _law_factor(cell, entry, shape)
        argument.laws.append((everything[entry : entry + 1], cell, factor))
    return argument


def _law_factor(law: Any, entry: int, shape: Shape) -> Factor:
    """The law of one entry; a scipy law with few possible values becomes a finite factor."""

    def own(parameter: Any) -> Any:
        return np.broadcast_to(parameter, shape).flat[entry]

    law = law.dist(*map(own, law.args), **{key: own(value) for key, value in law.kwds.items()})
    low, high = law.support()
    if hasattr(law.dist, "pmf") and high - low <= 10_000:
        listed = getattr(law.dist, "xk", None)
        points = np.arange(low, high + 1) if listed is None else listed - listed[0] + low
        mass = law.pmf(points) if listed is None else law.dist.pk
        return FiniteFactor(np.asarray(points, np.float64)[None, mass > 0], mass[mass > 0] / mass.sum())
    return LawFactor(law)
