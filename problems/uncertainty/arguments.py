"""Users' arrays, tables and laws, checked and listed entry by entry."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, as_floats, checked_values, rows_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.distributions import (
    Joint,
    discrete_entries,
    distribution_shape,
    entry_distribution,
    factor_of,
    index_probabilities,
    is_distribution,
    is_entrywise,
)
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor

Shape = tuple[int, ...]


class Drawn(NamedTuple):
    """Entries that equal these coordinates of a factor. `law` is the user's object."""

    entries: Ints
    law: Any
    factor: Factor
    coordinates: Ints


@dataclass
class Argument:
    """One argument, by flat (row-major) entry."""

    entries: Ints
    values: Floats  # entries × 1 if fixed, entries × scenarios for a table
    tabled: bool = False
    laws: list[Drawn] = field(default_factory=list)
    probabilities: Any = None  # of the table's scenarios, if the user's frame has them in its index


def _holds(value: Any, test: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return any(_holds(item, test) for item in value) if isinstance(value, list | tuple) else test(value)


def holds_distribution(value: Any) -> bool:
    return _holds(value, is_distribution)


def shape_of(name: str, value: Any) -> Shape:
    if value is None:
        return ()
    if is_distribution(value):
        return distribution_shape(name, value)
    if sparse.issparse(value):
        return tuple(value.shape)
    if _holds(value, sparse.issparse):
        return (len(value), *shape_of(name, value[0]))
    if isinstance(value, np.ndarray):
        return tuple(value.shape)
    return np.array(value, dtype=object).shape if holds_distribution(value) else as_floats(name, value).shape


def parse_fixed(name: str, value: Any) -> Floats:
    if holds_distribution(value):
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
    tabled = found[1:] == shape and found[:1] > (0,) and not holds_distribution(value)
    if not (found == shape or tabled or (found == () and len(shape) == 1)):
        table = f"(scenarios, {', '.join(map(str, shape))})"
        expected = f"{shape}" if name in ("Q", "A") else f"{shape} or {table}"
        raise InputError(f"{name}: expected shape {expected}, got {found}")
    if holds_distribution(value):
        return _parse_laws(name, value, shape, found)
    if len(shape) == 2 and len(found) == 2 and sparse.issparse(value):
        return Argument(*_sparse_entries(name, [value], shape))
    if len(shape) == 2 and not sparse.issparse(value) and _holds(value, sparse.issparse):
        return Argument(*_sparse_entries(name, value, shape), tabled=True)
    values = checked_values(name, as_floats(name, value))
    columns = values.reshape(found[0], -1).T if tabled else np.broadcast_to(values, shape).reshape(-1, 1)
    columns = np.require(columns, requirements=["C", "W"])  # passes along a strided row are much slower
    used = np.asarray(columns.any(axis=1))
    probabilities = index_probabilities(value) if tabled else None
    return Argument(np.flatnonzero(used), rows_where(used, columns), tabled, probabilities=probabilities)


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
    if found and (listed := discrete_entries(value)) is not None:
        value = listed
    if is_distribution(value) and not is_entrywise(value) and found == shape:
        drawn = _drawn(name, value, everything, shape)
        return Argument(everything[:0], np.empty((0, 1)), laws=[drawn] if len(drawn.entries) else [])
    cells = np.broadcast_to(np.array(value, dtype=object), shape).ravel()
    numbers = as_floats(name, [0.0 if is_distribution(cell) else cell for cell in cells]).reshape(shape)
    argument = Argument(everything, checked_values(name, numbers).reshape(-1, 1))
    for entry, cell in enumerate(cells):
        if is_distribution(cell):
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
    factor = factor_of(name, entry_distribution(law, entries[0], shape) if is_entrywise(law) else law)
    if isinstance(factor, FiniteFactor):
        outcomes = factor.outcomes.T.reshape(-1, *(shape if factor.width > 1 else ()))
        outcomes = checked_values(name, outcomes).reshape(len(outcomes), -1).T
        used = outcomes.any(axis=1) | (len(entries) == 1)
        factor, entries = FiniteFactor(outcomes[used], factor.probabilities), entries[used]
    return Drawn(entries, law, factor, np.arange(factor.width))


def names_of(letter: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i}" for i in range(count))
    names = tuple(map(str, given))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{letter}_names: expected {count} different names")
    return names
