"""A digest of a problem's numbers, by which a checkpoint knows its own problem."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats

DATA_BITS, COMPUTED_BITS = 40, 30  # of the 53; the rest may differ between processors
AT_ONCE = 2**20


def digest(*parts: object) -> str:
    """Dataclasses count by their fields, unless they have an `essence` method to stand for them."""
    hashed = hashlib.sha256()
    for piece in _pieces(parts):
        hashed.update(piece)
    return hashed.hexdigest()


def rounded(values: Any, bits: int = COMPUTED_BITS) -> Floats:
    with np.errstate(all="ignore"):
        mantissas, exponents = np.frexp(np.asarray(values, np.float64))
        near = np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits) + 0.0
    return np.where(np.isnan(near), np.nan, near)


def _pieces(item: Any) -> Iterator[bytes]:
    if hasattr(item, "essence"):
        item = item.essence()
    elif is_dataclass(item):
        item = [getattr(item, field.name) for field in fields(item)]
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
