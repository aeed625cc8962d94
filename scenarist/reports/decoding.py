"""Builds the records of a result from JSON values, checking each value against its type annotation.

In every function, `place` names the value in errors, as in "history[0].gap".
"""

import math
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

MAX_QUOTED_LENGTH = 40  # of a bad value, in an error

# JSON has no infinity, so an infinite number is stored as null. It is read as the infinity that claims least:
# −∞ in these fields and at the lower end of a pair, and +∞ elsewhere.
_LOWER_BOUND_FIELDS = {"lower_bound"}

# A vector is stored as values by name. So each of these fields of names is read from the keys of another.
_VECTOR_OF_NAMES = {"x_names": "x", "y_names": "y", "constraint_names": "multipliers"}


def decode(annotation: Any, value: Any, place: str, null_as: float = math.inf) -> Any:
    """Return a JSON value as the annotated type, or raise an error if it is not of that type.

    `value` is `dataclasses.MISSING` if the file lacks it. `null_as` stands for null where a float is due.
    """
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        alternative = type(value) if type(value) in arguments else arguments[0]
        return decode(alternative, value, place, null_as)
    if annotation is float and value is None:
        return null_as
    if _is_already(annotation, value):
        return value
    if annotation == Floats and isinstance(value, dict | list):
        entries = value.values() if isinstance(value, dict) else value
        return np.array([decode(float | None, entry, place) for entry in entries], float)
    if isinstance(value, dict):
        if origin is dict:
            _, item_type = arguments
            return {key: decode(item_type, item, f"{place}.{key}") for key, item in value.items()}
        if is_dataclass(annotation) or hasattr(annotation, "_fields"):  # the latter is a NamedTuple
            return _decode_record(annotation, value, place)
    if isinstance(value, list) and origin in (list, tuple):
        if origin is list or arguments[-1] is ...:
            return origin(decode(arguments[0], item, f"{place}[{i}]") for i, item in enumerate(value))
        if len(value) == len(arguments):
            return _decode_fixed_tuple(arguments, value, place)
    if value is MISSING:
        raise InputError(f"{place}: is missing")
    raise InputError(f"{place}: cannot be {repr(value)[:MAX_QUOTED_LENGTH]}")


def _is_already(annotation: Any, value: Any) -> bool:
    """Return whether a value is of the annotated type as it stands. A bool is no number."""
    if annotation is Any:
        return not isinstance(value, dict | list)
    if annotation is float:
        return type(value) in (int, float)
    if get_origin(annotation) is Literal:
        return value in get_args(annotation)
    return type(value) is annotation


def _decode_fixed_tuple(item_types: tuple[Any, ...], items: list[Any], place: str) -> tuple[Any, ...]:
    """Return a tuple with a type for each item, such as an interval, whose first item is its lower end."""
    return tuple(
        decode(item_type, item, f"{place}[{i}]", null_as=-math.inf if i == 0 else math.inf)
        for i, (item_type, item) in enumerate(zip(item_types, items, strict=True))
    )


def _decode_record(record_type: Any, stored: dict[str, Any], place: str) -> Any:
    """Return a dataclass or NamedTuple. A dataclass's defaults fill in the fields that older files lack."""
    annotations = _field_annotations(record_type)
    prefix = f"{place}." if place else ""
    stored = dict(stored)
    for names_field, vector_field in _VECTOR_OF_NAMES.items():
        if names_field in annotations:
            vector = decode(dict[str, float | None], stored.get(vector_field) or {}, prefix + vector_field)
            stored[names_field] = list(vector)

    values = {}
    for name, annotation in annotations.items():
        if name in stored or name not in _fields_with_defaults(record_type):
            null_as = -math.inf if name in _LOWER_BOUND_FIELDS else math.inf
            values[name] = decode(annotation, stored.get(name, MISSING), prefix + name, null_as)
    return record_type(**values)


@cache
def _field_annotations(record_type: Any) -> dict[str, Any]:
    hints = get_type_hints(record_type)
    return {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}


@cache
def _fields_with_defaults(record_type: Any) -> set[str]:
    if not is_dataclass(record_type):
        return set()
    return {
        field.name
        for field in fields(record_type)
        if field.default is not MISSING or field.default_factory is not MISSING
    }
