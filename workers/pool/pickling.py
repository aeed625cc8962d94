"""Pickling for workers that have the installed libraries, but none of the user's files."""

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
    """Pickles the user's functions and classes by value, and each shared object as its index in `shared`."""

    def __init__(self, shared: Sequence[object] = ()) -> None:
        self.shared = shared
        self._user_modules = _user_modules()

    def pack(self, item: object) -> bytes:
        """Return the pickle of an item, which `unpack` reads given the same shared objects."""
        file = io.BytesIO()
        with _pickled_by_value(self._user_modules):
            _Pickler(file, self.shared).dump(item)
        return file.getvalue()


def unpack(message: bytes, shared: Sequence[object]) -> Any:
    """Return the item in a pickle, whose references to shared objects are looked up in `shared`."""
    return _Unpickler(message, shared).load()


def _user_modules() -> list[ModuleType]:
    """Return the modules that were loaded from Python files outside the installation."""
    installed = (
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("platstdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
    modules = []
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType:
            continue
        file = vars(module).get("__file__") or ""  # getattr could run a module's lazy `__getattr__`
        if not file.endswith(".py") or file.startswith(installed) or "site-packages" in Path(file).parts:
            continue
        if name == module.__name__ and name.partition(".")[0] not in ("scenarist", "__main__"):
            modules.append(module)
    return modules


@contextmanager
def _pickled_by_value(modules: list[ModuleType]) -> Iterator[None]:
    """Have cloudpickle write these modules' contents by value, and then restore its global registry."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [
        module
        for module in modules
        if module.__name__ not in registered and sys.modules.get(module.__name__) is module
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that writes each shared object as its index."""

    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self._index_of = {id(item): index for index, item in enumerate(shared)}

    def persistent_id(self, item: object) -> int | None:
        return self._index_of.get(id(item))


class _Unpickler(pickle.Unpickler):
    """An unpickler that reads an index as the shared object at that index."""

    def __init__(self, message: bytes, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(message))
        self._shared = shared

    def persistent_load(self, index: int) -> object:
        return self._shared[index]
