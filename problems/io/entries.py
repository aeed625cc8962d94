"""Tables of keys and values, such as describe a market or a plan, checked and named by their place."""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import folded


def suggestion(name: Any, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(str(name), choices, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(list(choices)[:12])}"


def table(
    place: str, value: Any, required: Collection[str] = (), optional: Collection[str] | None = None
) -> dict[str, Any]:
    """Any keys are allowed if `optional` is None."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, got {type(value).__name__}")
    entries, prefix = dict[str, Any](), f"{place}." * bool(place)
    for given, item in value.items():
        key = str(given) if optional is None else known(given, (*required, *optional))
        if key is None:
            raise InputError(
                f"{prefix}{given}: unknown key; {suggestion(given, (*required, *(optional or ())))}"
            )
        if key in entries:
            raise InputError(f"{prefix}{key}: is given twice")
        if item is not None:
            entries[key] = item
    for key in required:
        if key not in entries:
            raise InputError(f"{prefix}{key}: is required")
    return entries


def choice(place: str, value: Any, choices: Collection[str], what: str) -> str:
    if (found := known(value, choices)) is None:
        raise InputError(f"{place}: {value!r} is not {what}; {suggestion(value, choices)}")
    return found


def known(given: Any, choices: Collection[str]) -> str | None:
    """A word in another letter case is found if that is unambiguous."""
    if str(given) in choices:
        return str(given)
    alike = [own for own in choices if folded(own) == folded(str(given))]
    return alike[0] if len(alike) == 1 else None


def number(place: str, value: Any, positive: bool = False) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not math.isfinite(value)
        or (positive and value <= 0)
    ):
        raise InputError(f"{place}: expected a fixed {'positive ' * positive}number, got {value!r}")
    return float(value)
