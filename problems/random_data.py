"""Users' arrays, tables and laws, turned into entries that are affine in one scenario vector ξ."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.arrays import Floats, Ints, Sparse, as_floats, checked_values
from scenarist.problems.errors import InputError
from scenarist.problems.factors import Factor, FiniteFactor, SamplerFactor
from scenarist.problems.laws import Joint, entry_law, factor_of, is_entrywise, is_law, law_shape, normalised
from scenarist.problems.scenarios import Scenarios, from_factors

Shape = tuple[int, ...]
CHECKED_DRAWS = 1024  # of a sampler, whose support is unknown


class Drawn(NamedTuple):
    """Entries that equal these coordinates of a factor. `law` is the user's object."""

    entries: Ints
    law: Any
    factor: Factor
    coordinates: Ints


class Terms(NamedTuple):
    """Each entry gains weight × ξ[coordinate], or the weight alone where the coordinate is −1."""

    entries: Ints
    weights: Floats
    coordinates: Ints


@dataclass
class Argument:
    """One argument, by flat (row-major) entry."""

    entries: Ints
    values: Floats  # entries × 1 if fixed, entries × scenarios for a table
    tabled: bool = False
    laws: list[Drawn] = field(default_factory=list)


def combine(
    arguments: dict[str, Argument], probabilities: Any, partners: dict[str, str], labels: tuple[str, ...] = ()
) -> tuple[dict[str, Terms], Scenarios]:
    """Every argument's terms, and the source of ξ: one table, independent of each law.

    One law at the same place in an argument and in its partner is drawn once.
    """
    terms: dict[str, list[tuple[Any, Any, Any]]] = {}
    table, width = [], 0
    for name, argument in arguments.items():
        varies = (argument.values != argument.values[:, :1]).any(axis=1)
        table.append(argument.values[varies])
        terms[name] = [
            (argument.entries[~varies], argument.values[~varies, 0], -1),
            (argument.entries[varies], 1.0, width + np.arange(len(table[-1]))),
        ]
        width += len(table[-1])
    factors: list[Factor] = []
    if (weights := _table_probabilities(arguments, probabilities)) is not None:
        rows = [np.empty((0, len(weights))), *(part for part in table if len(part))]
        factors.append(FiniteFactor(np.concatenate(rows), weights))

    starts: dict[object, int] = {}
    for name, argument in arguments.items():
        for entries, law, factor, coordinates in argument.laws:
            key = id(factor) if isinstance(law, Joint) else (partners.get(name, name), entries[0], id(law))
            if key not in starts:
                starts[key] = width
                factors.append(factor)
                width += factor.width
            terms[name].append((entries, 1.0, starts[key] + coordinates))
    joined = {
        name: Terms(*map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)))
        for name, parts in terms.items()
    }
    return joined, from_factors(factors, labels)


def loading_of(terms: Terms, size: int, width: int) -> Sparse:
    """The matrix that turns (ξ, 1) into an argument's entries."""
    columns = np.where(terms.coordinates < 0, width, terms.coordinates)
    return sparse.csr_array((terms.weights, (terms.entries, columns)), (size, width + 1))


def least_values(rows: Sparse, scenarios: Scenarios) -> tuple[Floats, Any]:
    """The least value of each row of rows @ (ξ, 1), and whether it involves finite factors only."""
    rows = sparse.csc_array(rows)
    least, finite, start = rows[:, [-1]].toarray()[:, 0], np.ones(rows.shape[0], bool), 0
    for factor in scenarios.factors:
        own, start = sparse.csr_array(rows[:, start : start + factor.width]), start + factor.width
        if own.count_nonzero() == 0:
            continue
        points, rays = factor.support
        if isinstance(factor, SamplerFactor):
            points = factor.draws(np.random.SeedSequence(0), 0, CHECKED_DRAWS)
        lowest = (own @ (points if points.size else factor.mean[:, None])).min(axis=1)
        least += np.where((own @ rays < 0).any(axis=1), -np.inf, lowest)
        finite &= isinstance(factor, FiniteFactor) | (np.diff(own.indptr) == 0)
    return least, finite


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


def _holds(value: Any, test: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return any(_holds(item, test) for item in value) if isinstance(value, list | tuple) else test(value)


def holds_law(value: Any) -> bool:
    return _holds(value, is_law)


def shape_of(name: str, value: Any) -> Shape:
    if value is None:
        return ()
    if is_law(value):
        return law_shape(name, value)
    if sparse.issparse(value):
        return tuple(value.shape)
    if _holds(value, sparse.issparse):
        return (len(value), *shape_of(name, value[0]))
    if isinstance(value, np.ndarray):
        return tuple(value.shape)
    return np.array(value, dtype=object).shape if holds_law(value) else as_floats(name, value).shape


def parse_fixed(name: str, value: Any) -> Floats:
    if holds_law(value):
        raise InputError(f"{name}: first-stage data cannot be random")
    return checked_values(name, as_floats(name, value))


def parse_vector(name: str, value: Any, length: int, default: float) -> Floats:
    values = parse_fixed(name, default if value is None else value)
    if values.shape not in ((), (length,)):
        raise InputError(f"{name}: expected a number or shape ({length},), got {values.shape}")
    return np.broadcast_to(values, (length,)).copy()


def parse(name: str, value: Any, shape: Shape) -> Argument:
    if value is None:
        return Argument(np.empty(0, np.int64), np.empty((0, 1)))
    found = shape_of(name, value)
    tabled = found[1:] == shape and found[:1] > (0,) and not holds_law(value)
    if not (found == shape or tabled or (found == () and len(shape) == 1)):
        table = f"(scenarios, {', '.join(map(str, shape))})"
        expected = f"{shape}" if name in ("Q", "A") else f"{shape} or {table}"
        raise InputError(f"{name}: expected shape {expected}, got {found}")
    if holds_law(value):
        return _parse_laws(name, value, shape, found)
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


def _parse_laws(name: str, value: Any, shape: Shape, found: Shape) -> Argument:
    everything = np.arange(int(np.prod(shape)))
    if is_law(value) and not is_entrywise(value) and found == shape:
        drawn = _drawn(name, value, everything, shape)
        return Argument(everything[:0], np.empty((0, 1)), laws=[drawn] if len(drawn.entries) else [])
    cells = np.broadcast_to(np.array(value, dtype=object), shape).ravel()
    numbers = as_floats(name, [0.0 if is_law(cell) else cell for cell in cells]).reshape(shape)
    argument = Argument(everything, checked_values(name, numbers).reshape(-1, 1))
    for entry, cell in enumerate(cells):
        if is_law(cell):
            if cell is not value and shape_of(name, cell) != ():
                raise InputError(
                    f"{name}: a law given for one entry must produce one number; index a Joint to place "
                    "the parts of a multivariate law"
                )
            argument.laws.append(_drawn(name, cell, everything[entry : entry + 1], shape))
    return argument


def _drawn(name: str, law: Any, entries: Ints, shape: Shape) -> Drawn:
    if isinstance(law, Joint):
        factor, coordinates = law._factor, law._coordinates.ravel()
        if isinstance(factor, FiniteFactor):
            checked_values(name, factor.outcomes[coordinates].T)
        return Drawn(entries, law, factor, coordinates)
    factor = factor_of(name, entry_law(law, entries[0], shape) if is_entrywise(law) else law)
    if isinstance(factor, FiniteFactor):
        outcomes = factor.outcomes.T.reshape(-1, *(shape if factor.width > 1 else ()))
        outcomes = checked_values(name, outcomes).reshape(len(outcomes), -1).T
        used = outcomes.any(axis=1) | (len(entries) == 1)
        factor, entries = FiniteFactor(outcomes[used], factor.probabilities), entries[used]
    return Drawn(entries, law, factor, np.arange(factor.width))
