"""What commands say when things go wrong, their exit codes, and text that is safe for a terminal."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError

# Exit codes.
SOLVED = 0
NOT_SOLVED = 1
BAD_INPUT = 2  # also trouble with a cluster itself

_SAFE_WHITESPACE = "\n\N{NO-BREAK SPACE}"  # which `str.isprintable` rejects


@contextmanager
def plain_messages() -> Iterator[None]:
    """Within this context, print warnings and expected errors without tracebacks, and exit on an error."""
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        try:
            yield
        except (InputError, PoolError) as error:
            print(escape_control_characters(f"error: {error}"), file=sys.stderr)
            code = BAD_INPUT if isinstance(error, InputError | ClusterError) else NOT_SOLVED
            raise SystemExit(code) from None
        except KeyboardInterrupt:
            print("Interrupted before there was a result.", file=sys.stderr)
            raise SystemExit(NOT_SOLVED) from None


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(escape_control_characters(f"warning: {message}"), file=sys.stderr)


def quote_if_unprintable(name: str) -> str:
    """Return a name as it is, or as a quoted literal if it has a character that cannot be printed."""
    return name if name.isprintable() else repr(name)


def escape_control_characters(text: str) -> str:
    """Return text with its control characters, which a terminal would obey, spelled as escape sequences."""
    return "".join(map(_escaped_if_control, text))


def _escaped_if_control(character: str) -> str:
    if character.isprintable() or character in _SAFE_WHITESPACE:
        return character
    return ascii(character)[1:-1]  # without the quotes
