"""A hash of a problem's numbers, by which a checkpoint recognises its problem.

An object counts by what its `fingerprint_parts` method returns. Those parts and their order belong to the
checkpoint format, while its fields are free to change.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, without_negative_zero

DATA_BITS, COMPUTED_BITS = 40, 30  # of a float's 53; the rest may differ between processors
AT_ONCE = 2**20  # numbers that are rounded together, which bounds the memory used


def fingerprint(*parts: object) -> str:
    """Return the hash of numbers, text, arrays, sparse matrices, containers and objects with parts."""
    hashed = hashlib.sha256()
    for piece in _pieces(parts):
        hashed.update(piece)
    return hashed.hexdigest()


def rounded(values: Any, bits: int = COMPUTED_BITS) -> Floats:
    """Return the values rounded to this many significant bits, with one zero and one NaN."""
    with np.errstate(all="ignore"):
        mantissas, exponents = np.frexp(np.asarray(values, np.float64))
        near = without_negative_zero(np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits))
    return np.where(np.isnan(near), np.nan, near)


def _pieces(item: Any) -> Iterator[bytes]:
    """Yield the bytes that stand for an item."""
    if hasattr(item, "fingerprint_parts"):
        item = item.fingerprint_parts()
    elif is_dataclass(item) or hasattr(item, "_fields"):
        raise TypeError(f"{type(item).__name__} must name its parts in a method fingerprint_parts")
    elif isinstance(item, dict):
        item = list(item.values())
    elif sparse.issparse(item):
        matrix = sparse.csr_array(item, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        item = [matrix.shape, matrix.indptr, matrix.indices, matrix.data]
    if isinstance(item, list | tuple):
        yield b"[%d" % len(item)
        for part in item:
            yield from _pieces(part)
    elif item is None or isinstance(item, str):
        yield ascii(item).encode()
    else:
        array = np.asarray(item)
        yield str(array.shape).encode()
        for start in range(0, array.size, AT_ONCE):
            yield rounded(array.flat[start : start + AT_ONCE], DATA_BITS).astype("<f8").tobytes()
