"""Checks the arrays, tables and distributions that users give as arguments, and lists them entry by entry.

Throughout, `name` is the name of the argument, for messages. Entries are numbered row by row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse, as_floats, checked_values, rows_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.distributions import (
    Joint,
    as_discrete_entries,
    distribution_shape,
    entry_distribution,
    factor_of,
    index_probabilities,
    is_distribution,
    is_entrywise,
)
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor

Shape = tuple[int, ...]

_FIRST_STAGE_MATRICES = ("Q", "A")  # these cannot be random, so a message offers them no scenario axis


class RandomEntries(NamedTuple):
    """Entries of an argument that follow one distribution. Each equals a coordinate of its factor."""

    entries: Ints
    distribution: Any  # the user's object
    factor: Factor
    coordinates: Ints


@dataclass
class ParsedArgument:
    """A checked argument. An entry is the sum of what `values` and `random_entries` give it, or else zero."""

    entries: Ints  # those that have a row in `values`
    values: Floats  # entries × scenarios if there is a scenario axis, and entries × 1 otherwise
    has_scenario_axis: bool = False
    random_entries: list[RandomEntries] = field(default_factory=list)
    probabilities: NDArray[Any] | None = None  # of the scenarios, if the user's frame has them in its index

    @classmethod
    def zero(cls) -> "ParsedArgument":
        """Return an argument whose entries are all zero."""
        return cls(entries=np.empty(0, np.int64), values=np.empty((0, 1)))


def holds_distribution(value: object) -> bool:
    """Return whether a value is a distribution, or a nested sequence with one among its items."""
    return _any_item(value, is_distribution)


def _any_item(value: object, test: Callable[[object], bool]) -> bool:
    """Return whether any item of a nested sequence passes the test. A lone value is its only item."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(_any_item(item, test) for item in value)
    return test(value)


def shape_of(name: str, value: Any) -> Shape:
    """Return the shape of an argument, including any scenario axis. A distribution has that of one draw."""
    if value is None:
        return ()
    if is_distribution(value):
        return distribution_shape(name, value)
    if sparse.issparse(value):
        return tuple(value.shape)
    if _any_item(value, sparse.issparse):
        return (len(value), *shape_of(name, value[0]))
    if isinstance(value, np.ndarray):
        return tuple(value.shape)
    if holds_distribution(value):
        return np.array(value, dtype=object).shape
    return as_floats(name, value).shape


def parse_fixed(name: str, value: Any) -> Floats:
    """Return an argument that may not be random as a dense array."""
    if holds_distribution(value):
        raise InputError(f"{name}: first-stage data cannot be random")
    return checked_values(name, as_floats(name, value))


def parse_vector(name: str, value: Any, length: int, default: float) -> Floats:
    """Return an argument that may not be random as a vector. A number, or else the default, fills it."""
    values = parse_fixed(name, default if value is None else value)
    if values.shape not in ((), (length,)):
        raise InputError(f"{name}: expected a number or shape ({length},), got {values.shape}")
    return np.broadcast_to(values, (length,)).copy()


def parse_random(name: str, value: Any, shape: Shape) -> ParsedArgument:
    """Check an argument that may be random, and whose shape in one scenario is `shape`.

    It may have a leading scenario axis or hold distributions. A scalar fills a vector, and None means zero.
    """
    if value is None:
        return ParsedArgument.zero()
    given_shape = shape_of(name, value)
    has_distribution = holds_distribution(value)
    has_scenario_axis = (
        len(given_shape) > 0 and given_shape[0] > 0 and given_shape[1:] == shape and not has_distribution
    )
    fills_vector = given_shape == () and len(shape) == 1
    if not (given_shape == shape or has_scenario_axis or fills_vector):
        expected = str(shape)
        if name not in _FIRST_STAGE_MATRICES:
            expected += f" or (scenarios, {', '.join(map(str, shape))})"
        raise InputError(f"{name}: expected shape {expected}, got {given_shape}")

    if has_distribution:
        return _parse_distributions(name, value, shape, given_shape)
    if len(shape) == 2 and len(given_shape) == 2 and sparse.issparse(value):
        return _parse_sparse(name, [value], shape, has_scenario_axis=False)
    if len(shape) == 2 and not sparse.issparse(value) and _any_item(value, sparse.issparse):
        return _parse_sparse(name, value, shape, has_scenario_axis=True)
    return _parse_dense(name, value, shape, has_scenario_axis)


def _parse_dense(name: str, value: Any, shape: Shape, has_scenario_axis: bool) -> ParsedArgument:
    """Return the argument for an array of numbers, without the entries that are zero in every scenario."""
    numbers = checked_values(name, as_floats(name, value))
    if has_scenario_axis:
        by_entry = numbers.reshape(len(numbers), -1).T
        probabilities = index_probabilities(value)
    else:
        by_entry = np.broadcast_to(numbers, shape).reshape(-1, 1)
        probabilities = None
    by_entry = np.require(by_entry, requirements=["C", "W"])  # passes along a strided row are much slower
    nonzero = np.asarray(by_entry.any(axis=1))
    return ParsedArgument(
        np.flatnonzero(nonzero), rows_where(nonzero, by_entry), has_scenario_axis, probabilities=probabilities
    )


def _parse_sparse(name: str, given: Sequence[Any], shape: Shape, has_scenario_axis: bool) -> ParsedArgument:
    """Return the argument for one sparse matrix per scenario, over the union of their patterns."""
    matrices = [sparse.coo_array(matrix) for matrix in given]
    for k, matrix in enumerate(matrices):
        _check_sparse(name if len(matrices) == 1 else f"{name}[{k}]", matrix, shape)
    stored_entries = [matrix.row.astype(np.int64) * shape[1] + matrix.col for matrix in matrices]
    entries = np.unique(np.concatenate(stored_entries))
    values = np.zeros((len(entries), len(matrices)))
    for k, matrix in enumerate(matrices):
        np.add.at(values[:, k], np.searchsorted(entries, stored_entries[k]), matrix.data)
    return ParsedArgument(entries, values, has_scenario_axis)


def _check_sparse(name: str, matrix: Sparse, shape: Shape) -> None:
    """Raise an InputError unless a matrix in COO format has this shape and finite real entries."""
    if matrix.shape != shape:
        raise InputError(f"{name}: expected shape {shape}, got {matrix.shape}")
    if matrix.dtype.kind == "c":
        raise InputError(f"{name}: expected real numbers")
    not_finite = np.flatnonzero(~np.isfinite(matrix.data))
    if len(not_finite):
        i = not_finite[0]
        cause = "NaN" if np.isnan(matrix.data[i]) else "infinite"
        raise InputError(f"{name}[{matrix.row[i]}, {matrix.col[i]}] is {cause}")


def _parse_distributions(name: str, value: Any, shape: Shape, given_shape: Shape) -> ParsedArgument:
    """Return the argument for a distribution, or for a nested sequence of numbers and distributions."""
    all_entries = np.arange(int(np.prod(shape)))
    if given_shape:
        discrete_entries = as_discrete_entries(value)
        if discrete_entries is not None:
            value = discrete_entries

    if is_distribution(value) and not is_entrywise(value) and given_shape == shape:
        # One draw gives all the entries together.
        argument = ParsedArgument.zero()
        together = _random_entries(name, value, all_entries, shape)
        if len(together.entries):
            argument.random_entries.append(together)
        return argument

    items = np.broadcast_to(np.array(value, dtype=object), shape).ravel()
    numbers = as_floats(name, [0.0 if is_distribution(item) else item for item in items]).reshape(shape)
    argument = ParsedArgument(all_entries, checked_values(name, numbers).reshape(-1, 1))
    for entry, item in enumerate(items):
        if not is_distribution(item):
            continue
        if item is not value and shape_of(name, item) != ():
            raise InputError(
                f"{name}: a distribution given for one entry must produce one number; index a Joint to place "
                "the parts of a multivariate distribution"
            )
        argument.random_entries.append(_random_entries(name, item, all_entries[entry : entry + 1], shape))
    return argument


def _random_entries(name: str, distribution: Any, entries: Ints, shape: Shape) -> RandomEntries:
    """Return the factor that gives these entries of an argument, with its outcomes checked if finite."""
    if isinstance(distribution, Joint):
        factor = distribution.factor
        coordinates = distribution.coordinates.ravel()
        if isinstance(factor, FiniteFactor):
            checked_values(name, factor.outcomes[coordinates].T)
        return RandomEntries(entries, distribution, factor, coordinates)

    if is_entrywise(distribution):
        factor = factor_of(name, entry_distribution(distribution, entries[0], shape))
    else:
        factor = factor_of(name, distribution)
    if isinstance(factor, FiniteFactor):
        outcome_shape = shape if factor.width > 1 else ()  # so that a message has the user's indices
        as_given = checked_values(name, factor.outcomes.T.reshape(-1, *outcome_shape))
        outcomes = as_given.reshape(len(as_given), -1).T
        # An array's entries are dropped if they are zero in every outcome.
        kept = outcomes.any(axis=1) | (len(entries) == 1)
        factor = FiniteFactor(outcomes[kept], factor.probabilities)
        entries = entries[kept]
    return RandomEntries(entries, distribution, factor, np.arange(factor.width))


def checked_names(letter: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Return `count` distinct names from an argument such as `x_names`, or by default x0, x1, …."""
    if given is None:
        return tuple(f"{letter}{i}" for i in range(count))
    names = tuple(map(str, given))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{letter}_names: expected {count} different names")
    return names
