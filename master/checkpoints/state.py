"""The state of a loop as a tree of JSON values and arrays.

A checkpoint knows no Python names. Its keys are those written out in each class's `STORED` table, and the
tags and keys given to `storable`. Those strings belong to the format; attributes, fields and classes can be
renamed freely.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from scenarist.problems.core.errors import InputError

State = dict[str, Any]
RecordType = TypeVar("RecordType", bound=type)


class Deferred(NamedTuple):
    """A part of a state that is expensive to fetch, and so is fetched only if it comes to be saved."""

    fetch: Callable[[], Any]


class Checkpointable:
    """An object whose state goes into checkpoints. Its arrays are not copied, so it must not change them."""

    STORED: ClassVar[Mapping[str, str]] = {}  # each key in the file, and the attribute that it holds

    def state(self) -> State:
        """Return the stored attributes by their keys."""
        return {key: getattr(self, attribute) for key, attribute in self.STORED.items()}

    def restore(self, state: State) -> None:
        """Set the stored attributes. Those that are checkpointable themselves are restored in place."""
        for key, attribute in self.STORED.items():
            present = getattr(self, attribute, None)
            if isinstance(present, Checkpointable):
                present.restore(state[key])
            elif isinstance(present, deque):
                setattr(self, attribute, deque(state[key], present.maxlen))
            else:
                setattr(self, attribute, state[key])


class _RecordSchema(NamedTuple):
    """How one class of records is written."""

    record_type: type
    tag: str
    fields: dict[str, str]  # by their keys in the file


_SCHEMA_OF_TAG: dict[str, _RecordSchema] = {}
_SCHEMA_OF_TYPE: dict[type, _RecordSchema] = {}


def storable(tag: str, keys: str) -> Callable[[RecordType], RecordType]:
    """Return a decorator that lets a dataclass or a named tuple be part of a state.

    `tag` names the class in the file. `keys` names its fields there, in their order, with spaces between.
    A field that is added later needs a default, which stands in for it in older files. A file can name no
    class that has not been declared in this way.
    """

    def declare(record_type: RecordType) -> RecordType:
        names = _field_names(record_type)
        fields_by_key = dict(zip(keys.split(), names, strict=True))
        for key, name in fields_by_key.items():
            assert key == name or key not in names, f"the fields of {tag} are not in the order of its keys"
        assert tag not in _SCHEMA_OF_TAG, f"two records have the tag {tag}"
        _SCHEMA_OF_TAG[tag] = _SCHEMA_OF_TYPE[record_type] = _RecordSchema(record_type, tag, fields_by_key)
        return record_type

    return declare


def _field_names(record_type: Any) -> list[str]:
    if is_dataclass(record_type):
        return [field.name for field in fields(record_type)]
    return list(record_type._fields)


def encoded(value: Any) -> Any:
    """Return a value as a tree of JSON values, arrays and deferred parts."""
    if value is None or isinstance(value, np.ndarray | str | Deferred):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float):
        return value
    if isinstance(value, Checkpointable):
        return encoded(value.state())
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, list | deque):
        return [encoded(item) for item in value]
    if type(value) is tuple:
        return {"$tuple": [encoded(item) for item in value]}
    for record_type in type(value).__mro__:
        if schema := _SCHEMA_OF_TYPE.get(record_type):
            parts = {key: encoded(getattr(value, name)) for key, name in schema.fields.items()}
            return {"$record": schema.tag} | parts
    raise TypeError(f"{type(value).__name__} is not storable")


def decoded(tree: Any) -> Any:
    """Return the value that a tree encodes. A checkpointable object comes back as its state."""
    if isinstance(tree, list):
        return [decoded(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    parts = {key: decoded(item) for key, item in tree.items()}
    if "$tuple" in parts:
        return tuple(parts["$tuple"])
    if "$record" not in parts:
        return parts
    tag = parts.pop("$record")
    schema = _SCHEMA_OF_TAG.get(tag)
    if schema is None or not parts.keys() <= schema.fields.keys():
        raise InputError(f"checkpoint: holds a record {tag!r} that needs a later Scenarist")
    return schema.record_type(**{schema.fields[key]: item for key, item in parts.items()})


def fetch_deferred(tree: dict[str, Any] | list[Any]) -> None:
    """Replace each deferred part of an encoded tree by its value."""
    branches: Any = tree
    keys = list(tree) if isinstance(tree, dict) else range(len(tree))
    for key in keys:
        item = branches[key]
        if isinstance(item, Deferred):
            branches[key] = encoded(item.fetch())
        elif isinstance(item, dict | list):
            fetch_deferred(item)
