"""A result made again from its JSON form."""

import math
import sys
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.master.families import result_types
from scenarist.master.run.result import FORMAT, Result
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.io.documents import read_json

# Early files do not name their kind. It is that of the first of these keys that they have.
_KIND_OF_KEY = {
    "local_solutions": "bilevel",
    "multipliers": "nonlinear",
    "y": "leaders",
    "players": "game",
    "split": "market",
}
_NAMES = {"x_names": "x", "y_names": "y", "constraint_names": "multipliers"}  # each is the keys of a field
_MARKET_COLUMNS = {
    "nodes": {"node": str, "price": float, "sales": float},
    "firms": {"firm": str, "generation": float, "profit": float},
    "positions": {"firm": str, "node": str, "sales": float},
}
_hints_of = cache(get_type_hints)


def with_distribution(result: Result) -> Result:
    """Ctrl-C or SIGTERM gives up the distribution, and keeps the result."""
    try:
        with sigterm_interrupts():
            return result.with_distribution()
    except KeyboardInterrupt:
        print("warning: interrupted, so the result has no distribution over the scenarios", file=sys.stderr)
        return replace(result, distribution_sought=True)


def read_result(path: Path) -> Result:
    record = read_json(path)
    with errors_at(path):
        return result_from(record)


def result_from(record: Any) -> Result:
    if not isinstance(record, dict) or not {"format", "status"} <= record.keys():
        raise InputError("is not a result, such as `scenarist solve --output` writes")
    if _built(int, record["format"], "format") != FORMAT:
        raise InputError(f"the result has format {record['format']}, which needs a later Scenarist")
    guess = next((name for key, name in _KIND_OF_KEY.items() if key in record), Result.KIND)
    name = _built(str, record.get("kind", guess), "kind")
    kind = result_types().get(name)
    if kind is None:
        raise InputError(f"the result is of the kind {name!r}, which needs a later Scenarist")
    result: Result = _built(
        kind, record | {"objective_distribution": record.get("distribution"), "outcomes": None}, ""
    )
    if (found := result.objective_distribution) and (
        len(found.values) != len(found.probabilities)
        or not all(0 < own < 2 for own in found.probabilities)
        or not np.isfinite(found.values).all()
    ):
        raise InputError("distribution: expected finite values, each with a probability")
    for title, columns in _MARKET_COLUMNS.items() if result.has_market_tables() else ():
        for row in result.tables.get(title) or [{}]:
            for name, own in columns.items():
                _built(own, row.get(name, MISSING), f"tables.{title}.{name}")
    return result


def _built(kind: Any, value: Any, place: str) -> Any:
    """The value of this annotated type. A number that is null is infinite, on the side that claims least."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if value is None and NoneType in parts:
            return None
        return _built(type(value) if type(value) in parts else parts[0], value, place)
    if kind is Any and not isinstance(value, dict | list):
        return value
    if kind is float and (value is None or type(value) in (int, float)):
        return (-math.inf if place.endswith(("lower_bound", "[0]")) else math.inf) if value is None else value
    if type(value) is kind or (origin is Literal and value in parts):
        return value
    if kind == Floats and isinstance(value, dict | list):
        listed = value.values() if isinstance(value, dict) else value
        return np.array([_built(float | None, own, place) for own in listed], float)
    if origin is dict and isinstance(value, dict):
        return {key: _built(parts[1], own, f"{place}.{key}") for key, own in value.items()}
    if origin in (list, tuple) and kind != Floats and isinstance(value, list):
        kinds = parts[:1] * len(value) if origin is list or parts[-1] is ... else parts
        if len(kinds) == len(value):
            return origin(_built(own, value[i], f"{place}[{i}]") for i, own in enumerate(kinds))
    if (is_dataclass(kind) or hasattr(kind, "_fields")) and isinstance(value, dict):
        return _record(kind, value, place and f"{place}.")
    raise InputError(f"{place}: " + ("is missing" if value is MISSING else f"cannot be {repr(value)[:40]}"))


def _record(kind: Any, given: dict[str, Any], prefix: str) -> Any:
    """Fields that have a default may be absent, so that older files stay readable."""
    hints, given = _hints_of(kind), dict(given)
    for name, source in _NAMES.items():
        if name in hints:
            given[name] = list(_built(dict[str, float | None], given.get(source) or {}, prefix + source))
    optional = (
        [own.name for own in fields(kind) if own.default is not own.default_factory]
        if is_dataclass(kind)
        else []
    )
    names = [name for name, hint in hints.items() if get_origin(hint) is not ClassVar]
    wanted = (name for name in names if name in given or name not in optional)
    return kind(**{name: _built(hints[name], given.get(name, MISSING), prefix + name) for name in wanted})
