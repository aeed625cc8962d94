"""Settings that belong to a cluster rather than to a run, and so come from the environment."""

import math
import os

from scenarist.problems.core.errors import InputError


def seconds_setting(name: str) -> float | None:
    """Return the seconds that an environment variable gives, or None if it is unset or empty."""
    text = os.environ.get(name)
    if not text:
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{name}: expected a number of seconds above 0, got {text!r}")
    return seconds
