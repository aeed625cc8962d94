"""How kernels are compiled.

Numba's disk cache notices changes to a kernel's own file only, so a kernel calls no other file's
helpers and takes its tolerances as arguments. The one exception is the number type in `linalg/lanes.py`.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from scenarist.workers.core.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off. Infinities and NaN keep their meaning.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Kernels that come from the cache raise no event."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("scenarist."):
            self.given = True
            logging.getLogger("scenarist").warning(
                "Compiling kernels. This happens once, and takes up to half a minute."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def kernel(function: Function) -> Function:
    """Decorate a function so that Numba compiles it on first use, and caches it on disk."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # there is nowhere to keep a cache
        compiled._cache = KernelCache(function)  # noqa: SLF001 - Numba has no public way to set it
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Decorate a function that only kernels call.

    It gets no Python entry point, and one version serves all constant arguments. Both save compile time.
    """
    return cast(Function, register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function))
