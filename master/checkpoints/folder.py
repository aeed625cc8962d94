"""The files of a checkpoint folder. Each is a NumPy archive: a JSON tree, and the arrays that it names."""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.master.checkpoints import migrations
from scenarist.master.checkpoints.locks import locked_folder
from scenarist.master.checkpoints.state import State
from scenarist.problems.core.errors import errors_at, warn

FILES_KEPT = 2  # so that a damaged file has one before it
_NAME = re.compile(r"checkpoint-(\d+)\.npz")


class Folder:
    """A folder of numbered checkpoints, which is locked until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handle = locked_folder(path)
        self._intact: list[Path] = []  # the last files read or written whole

    def close(self) -> None:
        os.close(self._handle)

    def read(self) -> State | None:
        """Return the newest checkpoint that is undamaged, in the present format."""
        files = self._files()
        for _, path in reversed(files):
            try:
                record = _load(path)
            except Exception as error:  # damage can take any form
                earlier = "the one before is used" if path != files[0][1] else "the run starts afresh"
                warn(f"{path}: is damaged ({error or type(error).__name__}), so {earlier}")
                continue
            self._intact = [path]
            with errors_at(path):
                return migrations.migrated(record)
        return None

    def write(self, record: State) -> None:
        """Add a checkpoint. It appears whole or not at all, and is on the disk before an older one goes."""
        files = self._files()
        arrays: dict[int, tuple[str, Any]] = {}  # by identity, so that a shared array is written once
        path = self.path / f"checkpoint-{files[-1][0] + 1 if files else 1:06}.npz"

        def name_of(array: Any) -> dict[str, str]:
            return {"$array": arrays.setdefault(id(array), (f"array{len(arrays)}", array))[0]}

        text = json.dumps({"format": migrations.FORMAT} | record, default=name_of)
        partial = self.path / ".partial"
        try:
            with partial.open("wb") as file:
                np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **dict(arrays.values()))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        os.fsync(self._handle)
        self._intact = [*self._intact, path][-FILES_KEPT:]
        for _, old in files:
            if old not in self._intact:
                old.unlink(missing_ok=True)

    def _files(self) -> list[tuple[int, Path]]:
        """Return each checkpoint's number and path, oldest first."""
        named = ((_NAME.fullmatch(path.name), path) for path in self.path.iterdir())
        return sorted((int(match[1]), path) for match, path in named if match)


def _load(path: Path) -> State:
    """Read one file. Arrays that were one object when they were saved are so again."""
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum fails")
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)

    def with_array(node: dict[str, Any]) -> Any:
        return arrays[node["$array"]] if "$array" in node else node

    record: State = json.loads(arrays["state"].tobytes(), object_hook=with_array)
    if not isinstance(record["format"], int):
        raise ValueError("it has no format number")
    return record
