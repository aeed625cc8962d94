"""Pickling for workers that have the installed libraries, but none of the user's own files."""

import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle


class Packer:
    """Writes the user's functions and classes by value, and shared objects as their number."""

    def __init__(self, shared: Sequence[object] = ()) -> None:
        self.shared = shared
        self._own_modules = _own_modules()

    def pack(self, item: object) -> bytes:
        file = io.BytesIO()
        with _by_value(self._own_modules):
            _Pickler(file, self.shared).dump(item)
        return file.getvalue()


def unpack(message: bytes, shared: Sequence[object]) -> Any:
    return _Unpickler(message, shared).load()


def _own_modules() -> list[ModuleType]:
    """Those loaded from Python files that lie outside the installation."""
    roots = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    roots += [*site.getsitepackages(), site.getusersitepackages()]
    modules = [(name, module) for name, module in list(sys.modules.items()) if type(module) is ModuleType]
    return [
        module
        for name, module in modules
        if (file := vars(module).get("__file__") or "").endswith(".py")
        and not (file.startswith(tuple(roots)) or "site-packages" in Path(file).parts)
        and name == module.__name__
        and name.partition(".")[0] not in ("scenarist", "__main__")
    ]


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    """cloudpickle's registry is global, so it is left as it was found."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [
        own for own in modules if own.__name__ not in registered and sys.modules.get(own.__name__) is own
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self._numbers = {id(item): number for number, item in enumerate(shared)}

    def persistent_id(self, item: object) -> int | None:
        return self._numbers.get(id(item))


class _Unpickler(pickle.Unpickler):
    def __init__(self, message: bytes, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(message))
        self._shared = shared

    def persistent_load(self, number: int) -> object:
        return self._shared[number]
