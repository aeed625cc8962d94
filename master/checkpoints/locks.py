"""Keeps two runs from writing to one folder."""

import contextlib
import os
from pathlib import Path

from scenarist.problems.core.errors import InputError


def locked_folder(path: Path) -> int:
    """Make a folder if need be, lock it, and return its descriptor.

    The lock lasts until the descriptor is closed or the process dies.
    """
    import fcntl  # which not every platform has

    try:
        path.mkdir(parents=True, exist_ok=True)
        handle = os.open(path, os.O_RDONLY)
    except (OSError, ValueError) as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be used as a folder: {cause}") from None
    fault = None if os.access(path, os.W_OK) else "cannot be written"
    with contextlib.suppress(OSError):  # some network file systems have no locks
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            fault = "is in use by another run"
    if fault:
        os.close(handle)
        raise InputError(f"{path}: {fault}")
    return handle
