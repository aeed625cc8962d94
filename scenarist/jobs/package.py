"""Builds the ZIP archive that becomes a job's working folder.

Users' names and options stay inside the archive, and so never reach a shell.
"""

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
from scenarist.problems.io.formats import format_of, nl_name_files
from scenarist.problems.io.smps.locate import EXTENSIONS, locate

# The members of an archive. It has either a pickled problem or a folder of problem files.
START_SCRIPT = "start.sh"
REQUEST_FILE = "request.json"
PICKLED_PROBLEM = "problem.pickle"
PROBLEM_FOLDER = "problem"
_SMPS_LIST = "files.smps"  # in that folder; names the three files of an SMPS problem

MAX_ARCHIVE_BYTES = 100 * 2**20  # Ray takes no larger upload
# The limits on the folder of a model file.
MAX_FOLDER_BYTES = 2**31
MAX_FOLDER_FILES = 10_000
_TOO_LARGE_ADVICE = (
    "have a small model file, in a folder of its own, read the data from storage that the cluster reaches"
)


def build_archive(problem: object, request: dict[str, Any], token_file: Path) -> bytes:
    """Return the archive of a job that solves a problem, or the problem at a `Path`.

    The request is stored with these keys added: the version of "scenarist", and either the "path" to read
    or the version of "python" that pickled the problem. The token file is never included.
    """
    request = request | {"scenarist": version("scenarist")}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        if isinstance(problem, Path):
            request["path"] = _add_problem_files(archive, problem, token_file)
        else:
            archive.writestr(PICKLED_PROBLEM, _pickled(problem))
            request["python"] = list(sys.version_info[:2])
        archive.writestr(START_SCRIPT, (files("scenarist.jobs") / START_SCRIPT).read_bytes())
        archive.writestr(REQUEST_FILE, json.dumps(request))
    size = buffer.tell()
    if size > MAX_ARCHIVE_BYTES:
        raise InputError(
            f"{problem}: takes {size / 2**20:.0f} MiB packed, and Ray accepts 100; {_TOO_LARGE_ADVICE}"
        )
    return buffer.getvalue()


def _pickled(problem: object) -> bytes:
    from scenarist.workers.pool.pickling import Packer

    try:
        return Packer().pack(problem)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"problem: cannot be sent to the cluster: {error}; submit a model file") from None


def _add_problem_files(archive: zipfile.ZipFile, path: Path, token_file: Path) -> str:
    """Add the files of the problem at `path`, and return the name within `PROBLEM_FOLDER` to read it from."""
    file_format = format_of(path)
    main_name = _member_name(path.name)
    if file_format == "smps":
        located = zip(EXTENSIONS, locate(path), strict=True)
        members = {f"{role}/{_member_name(file.name)}": file for role, file in located}
        main_name = _SMPS_LIST
        archive.writestr(f"{PROBLEM_FOLDER}/{main_name}", "".join(f"{name}\n" for name in members))
    elif not path.is_file():
        raise InputError(f"{path}: no such file")
    elif file_format == "script":
        script = path.resolve()
        members = {
            _member_name(file.relative_to(script.parent).as_posix()): file
            for file in _files_beside(script, token_file)
        }
        members[main_name] = script
    else:
        members = {main_name: path}
        if file_format == "nl":
            members |= {_member_name(file.name): file for file in nl_name_files(path).values()}

    for name, file in members.items():
        try:
            archive.writestr(f"{PROBLEM_FOLDER}/{name}", file.read_bytes())
        except OSError as error:
            raise InputError(f"{file}: cannot be read: {error.strerror}") from None
    return main_name


def _files_beside(script: Path, token_file: Path) -> Iterator[Path]:
    """Yield the files in and below a model file's folder, except the token file, within the limits."""
    count = 0
    total_bytes = 0
    for file in _visible_files(script.parent):
        if token_file.is_file() and file.samefile(token_file):
            continue
        count += 1
        total_bytes += file.stat().st_size
        if count > MAX_FOLDER_FILES or total_bytes > MAX_FOLDER_BYTES:
            raise InputError(
                f"{script}: its folder is shipped with it, and holds too much; {_TOO_LARGE_ADVICE}"
            )
        yield file


def _visible_files(root: Path) -> Iterator[Path]:
    """Yield the files in and below a folder, except hidden files, caches and virtual environments."""
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if not _is_skipped_folder(Path(folder, name))]
        for name in sorted(names):
            file = Path(folder, name)
            if not name.startswith(".") and file.is_file():
                yield file


def _is_skipped_folder(folder: Path) -> bool:
    return folder.name.startswith(".") or folder.name == "__pycache__" or (folder / "pyvenv.cfg").exists()


def _member_name(name: str) -> str:
    """Return a file's name with underscores for the characters that an archive or a list cannot hold.

    Ray drops members with a backslash or a drive, and a list of files has one name on each line.
    """
    return re.sub(r"[\\\r\n\ud800-\udfff]|\s$", "_", name)
