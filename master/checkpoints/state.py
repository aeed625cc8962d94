"""The state of a loop as a tree of JSON values and arrays.

The names in `KEPT`, and the names and fields of `storable` records, are part of the checkpoint format.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

State = dict[str, Any]
Kind = TypeVar("Kind", bound=type)
_RECORDS: dict[str, type] = {}


class Later(NamedTuple):
    """A part that is dear to get, and so is only fetched if it comes to be saved."""

    fetch: Callable[[], Any]


def storable(kind: Kind) -> Kind:
    """Lets a dataclass or a named tuple be part of a state. A file can name no other class."""
    assert _RECORDS.setdefault(kind.__name__, kind) is kind, "two records share a name"
    return kind


class Kept:
    """An object whose state is the attributes named in `KEPT`. Arrays are not copied."""

    KEPT: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        return {name.lstrip("_"): getattr(self, name) for name in self.KEPT}

    def restore(self, state: State) -> None:
        for name in self.KEPT:
            present, saved = getattr(self, name, None), state[name.lstrip("_")]
            if isinstance(present, Kept):
                present.restore(saved)
            else:
                setattr(self, name, deque(saved, present.maxlen) if isinstance(present, deque) else saved)


def encoded(value: Any) -> Any:
    if value is None or isinstance(value, np.ndarray | str | Later):
        return value
    if isinstance(value, np.generic | int | float):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Kept):
        return encoded(value.state())
    if isinstance(value, dict):
        return {name: encoded(item) for name, item in value.items()}
    if isinstance(value, list | deque):
        return [encoded(item) for item in value]
    if type(value) is tuple:
        return {"$tuple": [encoded(item) for item in value]}
    kind = next((own for own in type(value).__mro__ if _RECORDS.get(own.__name__) is own), None)
    assert kind, f"{type(value).__name__} is not storable"
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else value._fields
    return {"$record": kind.__name__} | {name: encoded(getattr(value, name)) for name in names}


def decoded(tree: Any) -> Any:
    if isinstance(tree, list):
        return [decoded(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    parts = {name: decoded(item) for name, item in tree.items()}
    if "$tuple" in parts:
        return tuple(parts["$tuple"])
    return _RECORDS[parts.pop("$record")](**parts) if "$record" in parts else parts


def complete(tree: dict[str, Any] | list[Any]) -> None:
    """Fetches, in place, what was left for later."""
    branches: Any = tree
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        if isinstance(item := branches[key], Later):
            branches[key] = encoded(item.fetch())
        elif isinstance(item, dict | list):
            complete(item)
