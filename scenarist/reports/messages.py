"""What commands say when things go wrong, and their exit codes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and errors become single messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            harmless(f"warning: {message}"), file=sys.stderr
        )
        try:
            yield
        except (InputError, PoolError) as error:
            print(harmless(f"error: {error}"), file=sys.stderr)
            raise SystemExit(
                BAD_INPUT if isinstance(error, InputError | ClusterError) else NOT_SOLVED
            ) from None
        except KeyboardInterrupt:
            print("Interrupted before there was a result.", file=sys.stderr)
            raise SystemExit(NOT_SOLVED) from None


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def harmless(text: str) -> str:
    """Control characters, which a terminal would obey, are spelled out."""
    return "".join(own if own.isprintable() or own in "\n\xa0" else ascii(own)[1:-1] for own in text)
