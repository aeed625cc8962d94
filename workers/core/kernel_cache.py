"""Numba's disk cache of compiled kernels, made safe against damaged files and failed writes.

Numba lets any fault in its cache end the program. It also writes a kernel's index before its code and takes
no lock, so an index can name code that is stale, or that was compiled for another processor. Here each entry
carries its own key and checksum, and any entry that fails them is compiled again.
"""

import hashlib
import logging
import pickle
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class KernelCache(FunctionCache):  # type: ignore[misc]
    """The cache of one kernel. A fault in it costs a compilation, and never ends the run."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file, self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # or the damaged index would also defeat the next save
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _warn_once(getattr(error, "strerror", None) or "its index is damaged")


class _CheckedFiles:
    """Wraps Numba's index and data files, and stores with each kernel what it must match."""

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self._files, self._source_stamp = files, source_stamp

    def save(self, key: Any, kernel: Any) -> None:
        content = dumps(kernel)
        self._files.save(key, (self._label(key, content), content))

    def load(self, key: Any) -> Any:
        entry = self._files.load(key)
        if entry is None or entry[0] != self._label(key, entry[1]):
            return None
        return pickle.loads(entry[1])

    def flush(self) -> None:
        self._files.flush()

    def _label(self, key: Any, content: bytes) -> tuple[Any, Any, bytes]:
        return key, self._source_stamp, hashlib.sha256(content).digest()


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger("scenarist").warning(
        "Compiled kernels cannot be saved (%s), so each run will compile them again. "
        "NUMBA_CACHE_DIR can name another folder for them.",
        cause,
    )
