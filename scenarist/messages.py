"""What commands say when things go wrong, and their exit codes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from scenarist.problems.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and errors become single messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except (InputError, PoolError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(
                BAD_INPUT if isinstance(error, InputError | ClusterError) else NOT_SOLVED
            ) from None
        except KeyboardInterrupt:
            print("Interrupted before there was a result.", file=sys.stderr)
            raise SystemExit(NOT_SOLVED) from None


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)
