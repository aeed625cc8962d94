"""The archive that becomes a job's working folder. Users' names and options stay inside it, and never reach
a shell."""

import io
import json
import os
import pickle
import re
import sys
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import format_of, name_files
from scenarist.problems.io.smps.locate import EXTENSIONS, locate

REQUEST, START, PICKLED, FOLDER = "request.json", "start.sh", "problem.pickle", "problem"
MAX_PACKED, MAX_UNPACKED, MAX_FILES = 100 * 2**20, 2**31, 10_000  # Ray takes no larger upload
_ADVICE = (
    "have a small model file, in a folder of its own, read the data from storage that the cluster reaches"
)


def package(problem: object, request: dict[str, Any], secret: Path) -> bytes:
    """`problem` is a path or a problem. The file `secret` is never shipped."""
    buffer, request = io.BytesIO(), request | {"scenarist": version("scenarist")}
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        if isinstance(problem, Path):
            request["path"] = _add_files(archive, problem, secret)
        else:
            archive.writestr(PICKLED, _pickled(problem))
            request["python"] = list(sys.version_info[:2])
        archive.writestr(START, (files("scenarist.jobs") / START).read_bytes())
        archive.writestr(REQUEST, json.dumps(request))
    if buffer.tell() > MAX_PACKED:
        raise InputError(
            f"{problem}: takes {buffer.tell() / 2**20:.0f} MiB packed, and Ray accepts 100; {_ADVICE}"
        )
    return buffer.getvalue()


def _pickled(problem: object) -> bytes:
    from scenarist.workers.pool.shipping import Packer

    try:
        return Packer().pack(problem)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"problem: cannot be sent to the cluster: {error}; submit a model file") from None


def _add_files(archive: zipfile.ZipFile, path: Path, secret: Path) -> str:
    """Returns the path, within FOLDER, that stands for the problem."""
    main = _plain(path.name)
    if (kind := format_of(path)) == "smps":
        chosen = {
            f"{role}/{_plain(file.name)}": file for role, file in zip(EXTENSIONS, locate(path), strict=True)
        }
        main = "files.smps"
        archive.writestr(f"{FOLDER}/{main}", "".join(f"{name}\n" for name in chosen))
    elif not path.is_file():
        raise InputError(f"{path}: no such file")
    elif kind == "script":
        script = path.resolve()
        chosen = {
            _plain(file.relative_to(script.parent).as_posix()): file for file in _beside(script, secret)
        }
        chosen[main] = script
    else:
        chosen = {
            _plain(file.name): file for file in (path, *(name_files(path).values() if kind == "nl" else ()))
        }
    for name, file in chosen.items():
        try:
            archive.writestr(f"{FOLDER}/{name}", file.read_bytes())
        except OSError as error:
            raise InputError(f"{file}: cannot be read: {error.strerror}") from None
    return main


def _beside(script: Path, secret: Path) -> Iterator[Path]:
    """All that a model file might use: its folder, but for hidden files, caches and virtual environments."""
    count = size = 0
    for folder, inner, names in os.walk(script.parent):
        inner[:] = [
            name
            for name in inner
            if not (
                name.startswith(".") or name == "__pycache__" or Path(folder, name, "pyvenv.cfg").exists()
            )
        ]
        for file in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            if file.is_file() and not (secret.is_file() and file.samefile(secret)):
                count, size = count + 1, size + file.stat().st_size
                if count > MAX_FILES or size > MAX_UNPACKED:
                    raise InputError(
                        f"{script}: its folder is shipped with it, and holds too much; {_ADVICE}"
                    )
                yield file


def _plain(name: str) -> str:
    """Ray drops members with a backslash or a drive, and a list of files has one on each line."""
    return re.sub(r"[\\\r\n\ud800-\udfff]|\s$", "_", name)
