"""The files of a checkpoint folder. Each is a NumPy archive: a JSON tree, and the arrays that it names."""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.master.checkpoints.locks import locked_folder
from scenarist.master.checkpoints.state import State
from scenarist.problems.core.errors import InputError, warn

FORMAT = 1
FILES_KEPT = 2
_NAME = re.compile(r"checkpoint-(\d+)\.npz")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self._handle = path, locked_folder(path)
        self._sound: list[Path] = []  # the last files read or written whole

    def close(self) -> None:
        os.close(self._handle)

    def read(self) -> State | None:
        """The newest checkpoint that is whole."""
        files = self._files()
        for _, path in reversed(files):
            try:
                record = _load(path)
            except Exception as error:  # damage can take any form
                earlier = "the one before is used" if path != files[0][1] else "the run starts afresh"
                warn(f"{path}: is damaged ({error or type(error).__name__}), so {earlier}")
                continue
            if record["format"] != FORMAT:
                raise InputError(f"{path}: has format {record['format']}, which needs a later Scenarist")
            self._sound = [path]
            return record
        return None

    def write(self, record: State) -> None:
        """The new file appears whole or not at all, and is on the disk before any older one goes."""
        files, arrays = self._files(), dict[int, tuple[str, Any]]()
        path = self.path / f"checkpoint-{files[-1][0] + 1 if files else 1:06}.npz"

        def name_of(array: Any) -> dict[str, str]:
            return {"$array": arrays.setdefault(id(array), (f"array{len(arrays)}", array))[0]}

        text, partial = json.dumps({"format": FORMAT} | record, default=name_of), self.path / ".partial"
        try:
            with partial.open("wb") as file:
                np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **dict(arrays.values()))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        os.fsync(self._handle)
        self._sound = [*self._sound, path][-FILES_KEPT:]
        for _, old in files:
            if old not in self._sound:
                old.unlink(missing_ok=True)

    def _files(self) -> list[tuple[int, Path]]:
        named = ((_NAME.fullmatch(path.name), path) for path in self.path.iterdir())
        return sorted((int(match[1]), path) for match, path in named if match)


def _load(path: Path) -> State:
    """Arrays that were one object when saved are so again."""
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum fails")
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    record: State = json.loads(
        arrays["state"].tobytes(), object_hook=lambda own: arrays[own["$array"]] if "$array" in own else own
    )
    if not isinstance(record["format"], int):
        raise ValueError("it has no format number")
    return record
