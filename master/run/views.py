"""How results are shown. The top layer says where that code is, so that this one need not import it."""

from collections.abc import Callable
from typing import Any

_loaders: list[Callable[[], Any]] = []


def register(load: Callable[[], Any]) -> None:
    _loaders.append(load)


def views() -> Any:
    return _loaders[-1]()
