"""What Scenarist raises and warns about when given bad input."""

import warnings


class InputError(ValueError):
    """Bad or unsupported input. The message names the place and the cause."""


class InputWarning(UserWarning):
    """Input that was accepted under a stated interpretation."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
