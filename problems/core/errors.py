"""What Scenarist raises and warns about when given bad input."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """Bad or unsupported input. The message names the place and the cause."""


class InputWarning(UserWarning):
    """Input that was accepted under a stated interpretation."""


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def listed(items: Sequence[str], limit: int = 6) -> str:
    """Return the first few items with commas between them, and how many more there are."""
    text = ", ".join(items[:limit])
    return f"{text} and {len(items) - limit} more" if len(items) > limit else text


@contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Put the place before the message of any `InputError` that is raised within this context."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
