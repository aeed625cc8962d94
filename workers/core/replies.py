"""Merges the replies of several batches of scenarios into one, field by field."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np

Reply = TypeVar("Reply")

# `merged` adds up the fields of replies, except for those of these two types.
Maximum = Annotated[float, lambda values: float(np.max(values))]
Minimum = Annotated[float, lambda values: float(np.min(values))]


def merged(replies: Sequence[Reply]) -> Reply:
    """Return the one reply that stands for those of several batches, by adding them up field by field."""
    return cast(Reply, _merged(replies))


def _merged(replies: Sequence[Any]) -> Any:
    first: Any = replies[0]
    if len(replies) == 1 or first is None:
        return first
    if isinstance(first, list):
        return [_merged(items) for items in zip(*replies, strict=True)]
    if not hasattr(first, "_fields"):
        return sum(replies[1:], first)
    columns = zip(*replies, strict=True)
    reductions = _reductions(first.__class__)
    return type(first)(*(reduce(column) for reduce, column in zip(reductions, columns, strict=True)))


@cache
def _reductions(reply_type: type) -> list[Callable[[Sequence[Any]], Any]]:
    """Return the function that merges each field of a reply: that of its annotation, or else the sum."""
    hints = get_type_hints(reply_type, include_extras=True).values()
    return [get_args(hint)[1] if get_origin(hint) is Annotated else _merged for hint in hints]
