"""Checks the keys and values of a description, such as a market or an experiment's plan.

Each check takes the `place` of its value in the description, such as `nodes.north.slope`, and starts its
error messages with that.
"""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import normalised_name

_MAX_CHOICES_SHOWN = 12


def checked_table(
    place: str, value: Any, required: Collection[str] = (), optional: Collection[str] | None = None
) -> dict[str, Any]:
    """Return a mapping as a dictionary, after checking its keys. Keys whose value is None are left out.

    If `optional` is None, any key is allowed. Otherwise each must be required or optional, and is returned in
    the letter case that it has there.
    """
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, got {type(value).__name__}")
    prefix = f"{place}." if place else ""
    allowed = (*required, *(optional or ()))
    checked: dict[str, Any] = {}
    for given_key, item in value.items():
        key = str(given_key) if optional is None else matching_choice(given_key, allowed)
        if key is None:
            raise InputError(f"{prefix}{given_key}: unknown key; {_suggestion(given_key, allowed)}")
        if key in checked:
            raise InputError(f"{prefix}{key}: is given twice")
        if item is not None:
            checked[key] = item
    for key in required:
        if key not in checked:
            raise InputError(f"{prefix}{key}: is required")
    return checked


def checked_choice(place: str, value: Any, choices: Collection[str], what: str) -> str:
    """Return the choice that a value names, or raise an error saying that it is not `what`."""
    chosen = matching_choice(value, choices)
    if chosen is None:
        raise InputError(f"{place}: {value!r} is not {what}; {_suggestion(value, choices)}")
    return chosen


def matching_choice(given: Any, choices: Collection[str]) -> str | None:
    """Return the choice that a word names, or None. Its letter case may differ, if that is unambiguous."""
    word = str(given)
    if word in choices:
        return word
    matches = [name for name in choices if normalised_name(name) == normalised_name(word)]
    return matches[0] if len(matches) == 1 else None


def checked_number(place: str, value: Any, positive: bool = False) -> float:
    """Return a value as a float, or raise an error unless it is a finite number, and positive if asked."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or (positive and value <= 0):
        expected = "a fixed positive number" if positive else "a fixed number"
        raise InputError(f"{place}: expected {expected}, got {value!r}")
    return float(value)


def _suggestion(given: object, choices: Collection[str]) -> str:
    """Return the advice for an unknown word: the most similar choice, or else a list of the choices."""
    similar = difflib.get_close_matches(str(given), choices, n=1)
    if similar:
        return f"did you mean {similar[0]!r}?"
    return f"expected one of {', '.join(list(choices)[:_MAX_CHOICES_SHOWN])}"
