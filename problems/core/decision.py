"""A first-stage decision as users give it: values in order or by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, as_floats, refuse_where
from scenarist.problems.core.errors import InputError


def decision_values(names: tuple[str, ...], given: Any, place: str = "x") -> Floats:
    """Return a value for each of the named variables, from a mapping or a sequence."""
    if isinstance(given, Mapping):
        unknown = set(given) - set(names)
        if unknown:
            raise InputError(f"{place}: the problem has no first-stage variable {min(map(str, unknown))!r}")
        for name in names:
            if given.get(name) is None:
                raise InputError(f"{place}: there is no value for {name!r}")
        given = [given[name] for name in names]
    x = np.atleast_1d(as_floats(place, given))
    if x.shape != (len(names),):
        raise InputError(
            f"{place}: expected {len(names)} values, one per first-stage variable, got shape {x.shape}"
        )
    refuse_where(place, np.isinf(x), "is infinite")
    return x
