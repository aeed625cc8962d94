"""Finds the core, time and stoch files that a path stands for."""

from pathlib import Path
from typing import NamedTuple

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import comparable_file_name, find_file, normalised_name, suffix_of
from scenarist.problems.io.text import read_lines

# The extensions of a problem's three files, by the role that each plays.
EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_LIST_EXTENSION = ".smps"  # of a file that lists the three
_MAX_FILES_SHOWN = 8


class SmpsPaths(NamedTuple):
    """The three files of one problem."""

    core: Path
    time: Path
    stoch: Path


def locate(path: Path) -> SmpsPaths:
    """Return the files of the problem at a path.

    The path is their folder, any one of them, their common stem, or a .smps file that lists them.
    """
    if path.is_dir():
        return _locate_in_folder(path)
    if path.is_file() and suffix_of(path) == _LIST_EXTENSION:
        return _read_list(path)

    files = _visible_files(path.parent, path)
    if path.is_file():
        if _role_of(path) is None:
            raise InputError(
                f"{path}: unknown file type; expected a folder, or a .cor, .tim, .sto or .smps file"
            )
        return _choose_all(path, files, _stem_of(path))

    stem = normalised_name(path.name)
    files = [file for file in files if _stem_of(file) == stem]
    if not files:
        raise InputError(f"{path}: no such file or folder")
    return _choose_all(path, files, stem)


def _locate_in_folder(folder: Path) -> SmpsPaths:
    """Return the files that a folder's only .smps file lists, or else those of its only problem."""
    files = _visible_files(folder, folder)
    lists = [file for file in files if suffix_of(file) == _LIST_EXTENSION]
    if len(lists) == 1:
        return _read_list(lists[0])
    return _choose_all(folder, files, stem=None)


def _visible_files(folder: Path, given: Path) -> list[Path]:
    """Return a folder's files that are not hidden, in order. An error names the path that was `given`."""
    try:
        return sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
    except OSError as error:
        raise InputError(f"{given}: {error.strerror}") from None


def _stem_of(path: Path) -> str:
    """Return a file's normalised name without its extension: "env" for ENV.cor.gz."""
    return Path(comparable_file_name(path)).stem


def _role_of(path: Path) -> str | None:
    """Return "core", "time" or "stoch" by a file's extension, or None if it is none of them."""
    suffix = suffix_of(path)
    for role, extensions in EXTENSIONS.items():
        if suffix in extensions:
            return role
    return None


def _choose_all(given: Path, files: list[Path], stem: str | None) -> SmpsPaths:
    """Choose a file for each role. Without a stem, the stoch file's name guides the other two choices."""
    stoch = _choose("stoch", given, files, stem)
    stem = stem or _stem_of(stoch)
    core = _choose("core", given, files, stem)
    time = _choose("time", given, files, stem)
    return SmpsPaths(core, time, stoch)


def _choose(role: str, given: Path, files: list[Path], stem: str | None) -> Path:
    """Return the file for one role.

    That is the given file if it has the role. Otherwise it is the file whose stem is or begins `stem`
    (env.cor for env-15.sto), or else the only file with the role.
    """
    given_role = _role_of(given)
    if given.is_file() and given_role == role:
        return given

    candidates = [file for file in files if _role_of(file) == role]
    if any(suffix_of(file) != ".mps" for file in candidates):  # a .mps file is the last resort
        candidates = [file for file in candidates if suffix_of(file) != ".mps"]

    chosen = _with_longest_prefix(candidates, stem) if stem else []
    if not chosen:
        # A file that belongs to a complete problem of another name is not a stand-in for a missing one.
        other_problems = set()
        if stem and given_role != role:
            other_problems = {_stem_of(file) for file in files if _role_of(file) == given_role} - {stem}
        chosen = [file for file in candidates if _stem_of(file) not in other_problems]

    if not chosen:
        raise InputError(f"{given}: found no {role} file ({', '.join(EXTENSIONS[role])}) to go with it")
    if len(chosen) > 1:
        names = ", ".join(file.name for file in chosen[:_MAX_FILES_SHOWN])
        raise InputError(
            f"{given}: several {role} files could be meant ({names}); name one, or use a .smps list"
        )
    return chosen[0]


def _with_longest_prefix(files: list[Path], stem: str) -> list[Path]:
    """Return the files whose stems are the longest prefix of `stem`, if any is a prefix."""
    matches = [file for file in files if stem.startswith(_stem_of(file))]
    longest = max((len(_stem_of(file)) for file in matches), default=0)
    return [file for file in matches if len(_stem_of(file)) == longest]


def _read_list(path: Path) -> SmpsPaths:
    """Return the files that a .smps file lists. Their extensions, or else their order, give their roles."""
    names_by_line = {}
    for line_number, line in enumerate(read_lines(path), 1):
        text = line.strip()
        if text and not text.startswith(("*", "#")):
            names_by_line[line_number] = text.strip('"')
    if len(names_by_line) != len(EXTENSIONS):
        raise InputError(
            f"{path}: expected three file names (core, time, stoch), one on a line; got {len(names_by_line)}"
        )

    files = []
    for line_number, name in names_by_line.items():
        file = find_file(path.parent / name) or find_file(path.parent / name.replace("\\", "/"))
        if file is None:
            raise InputError(f"{path}, line {line_number}: {path.parent / name[:200]} does not exist")
        files.append(file)
    by_role = {_role_of(file): file for file in files}
    if by_role.keys() == EXTENSIONS.keys():
        return SmpsPaths(by_role["core"], by_role["time"], by_role["stoch"])
    return SmpsPaths(*files)
