"""Array type names, and the conversion of users' arguments to arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scenarist.problems.core.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array

INFINITE_BOUND = 1e20  # bounds of this size and more mean "none", as in MPS
RELATIVE_CROSSING, ABSOLUTE_CROSSING = 1e-9, 1e-14  # by which rounding may put a lower bound above an upper


def as_floats(name: str, value: Any) -> Floats:
    """A dense float copy of `value`, free of NaN."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if array.dtype.kind in "cSU":
            raise TypeError
        floats = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: expected real numbers in a rectangular array") from None
    refuse_where(name, np.isnan(floats), "is NaN")
    return floats


def refuse_where(name: str, wrong: Flags, cause: str) -> None:
    """Raise for the first entry marked `wrong`."""
    if wrong.any():
        index = ", ".join(map(str, np.argwhere(wrong)[0]))
        raise InputError(f"{name}[{index}] {cause}" if index else f"{name} {cause}")


def checked_values(name: str, values: Floats) -> Floats:
    """Only a bound may be infinite, and only on its open side; the argument's name tells which it is."""
    side = -1 if name.endswith("lower") else 1 if name.endswith("upper") else 0
    if side == 0:
        refuse_where(name, np.isinf(values), "is infinite")
        return values
    refuse_where(name, -side * values >= INFINITE_BOUND, f"is {-side * np.inf:+}, which no value can satisfy")
    return np.where(side * values >= INFINITE_BOUND, side * np.inf, values)


def crossed_by_rounding(lower: Any, upper: Any) -> Any:
    """Return where a lower bound exceeds its upper bound by so little that the two are meant to be equal."""
    with np.errstate(invalid="ignore"):
        allowed = RELATIVE_CROSSING * np.abs(upper) + ABSOLUTE_CROSSING
        return (lower > upper) & np.isfinite(upper) & (np.subtract(lower, upper) <= allowed)


def uncrossed(lower: Floats, upper: Floats) -> Floats:
    """Return the lower bounds, with those that only rounding puts above the upper ones made equal to them."""
    return np.where(crossed_by_rounding(lower, upper), upper, lower)


def rows_where(marked: Flags, values: Floats) -> Floats:
    """With no copy if all are marked, as a table may be large."""
    return values if marked.all() else values[marked]


def even_edges(count: int, parts: int) -> Ints:
    """Edges of at most `parts` runs, none empty, whose lengths differ by one at most."""
    parts = min(parts, count)
    return np.arange(parts + 1) * count // parts


def as_flags(name: str, marks: Any, n: int, advice: str = "") -> Flags:
    """n flags, from True, flags or indices."""
    given = np.asarray([] if marks is None else marks)
    if given.dtype == bool and given.shape in ((), (n,)):
        return np.broadcast_to(given, (n,)).copy()
    if given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iuf"):
        # n zeros and ones are flags. Only [0] and [0, 1] in either order could also be indices.
        if len(given) == n and np.isin(given, (0, 1)).all():
            if len(set(given.tolist())) == n and given.max() < n:
                raise InputError(f"{name}: {given.tolist()} could be flags or indices; use True and False")
            return given.astype(bool)
        if np.isin(given, np.arange(n)).all():
            return np.isin(np.arange(n), given)
    raise InputError(f"{name}: expected True, {n} flags, or indices below {n}{advice}")
