"""A first-stage decision as users give it: values in order or by name, or a JSON file of either."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.problems.arrays import Floats, as_floats, refuse_where
from scenarist.problems.errors import InputError
from scenarist.problems.text import read_lines
from scenarist.problems.twostage.problem import TwoStageQP

ALLOWED_BREACH = 1e-6  # relative to 1 + the size of a constraint's terms


def checked_decision(problem: TwoStageQP, given: Any, place: str = "x") -> Floats:
    """The decision as an array, once it is known to satisfy the first stage."""
    first, names = problem._model.first, problem.x_names
    if isinstance(given, Mapping):
        for name in sorted(map(str, set(given) - set(names)))[:1]:
            raise InputError(f"{place}: the problem has no first-stage variable {name!r}")
        for name in names:
            if given.get(name) is None:
                raise InputError(f"{place}: there is no value for {name!r}")
        given = [given[name] for name in names]
    x = np.atleast_1d(as_floats(place, given))
    if x.shape != (first.n,):
        raise InputError(
            f"{place}: expected {first.n} values, one per first-stage variable, got shape {x.shape}"
        )
    refuse_where(place, np.isinf(x), "is infinite")
    for j in np.flatnonzero(first.integer & (np.abs(x - x.round()) > ALLOWED_BREACH)):
        raise InputError(f"{place}: {names[j]} is {x[j]:.10g}, but must be a whole number")
    rows = first.matrix @ x, abs(first.matrix) @ np.abs(x), first.row_lower, first.row_upper
    labelled = [
        (names, (x, np.abs(x), first.lower, first.upper)),
        ([f"row {row}" for row in problem._names.first_rows], rows),
    ]
    for labels, (values, sizes, lower, upper) in labelled:
        for i in np.flatnonzero(
            np.maximum(lower - values, values - upper) > ALLOWED_BREACH * (1 + sizes)
        ).tolist():
            raise InputError(
                f"{place}: {labels[i]} is {values[i]:.10g}, outside [{lower[i]:.10g}, {upper[i]:.10g}]"
            )
    return x


def read_decision(path: Path) -> Any:
    """The `x` of a saved result, or a file's own object or list."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).most_common(1):
            if count > 1:
                raise InputError(f"{path}: {name!r} is given twice")
        return dict(pairs)

    try:
        content = json.loads("\n".join(read_lines(path)), object_pairs_hook=unique, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a decision") from None
    if isinstance(content, dict) and "format" in content and isinstance(content.get("x", 0), dict | None):
        content = content["x"]
    if content is None:
        raise InputError(f"{path}: holds no decision")
    return content
