"""How kernels are compiled.

Numba's disk cache notices changes to a kernel's own file only, so a kernel calls no other file's
kernels and takes its tolerances as arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Kernels allocate nothing, so reference counting is off. Infinities and NaN keep their meaning."""
    options = {
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"},
        "_nrt": False,
        "nogil": True,
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, numba.njit(**options)(function))
