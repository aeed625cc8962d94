"""How kernels are compiled.

Numba's disk cache notices changes to a kernel's own file only, so a kernel calls no other file's
helpers and takes its tolerances as arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off. Infinities and NaN keep their meaning.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compiled on first use, and cached on disk."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Called by kernels only. It gets no Python entry point, and one version serves all constant
    arguments; both save compile time."""
    return cast(Function, register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function))
