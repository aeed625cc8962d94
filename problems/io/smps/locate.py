"""Finds the core, time and stoch files that a path stands for."""

from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import find_file, folded, suffix_of
from scenarist.problems.io.text import read_lines

EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}


def locate(path: Path) -> tuple[Path, Path, Path]:
    """`path` is a folder, any one of the three files, their common stem, or a .smps file that lists them."""
    if path.is_file() and _split(path)[1] == ".smps":
        return _listed(path)
    folder = path if path.is_dir() else path.parent
    try:
        files = sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if path.is_dir():
        lists = [file for file in files if _split(file)[1] == ".smps"]
        if len(lists) == 1:
            return _listed(lists[0])
        stem = None
    elif path.is_file():
        if _role(path) is None:
            raise InputError(
                f"{path}: unknown file type; expected a folder, or a .cor, .tim, .sto or .smps file"
            )
        stem = _split(path)[0]
    else:
        stem, files = folded(path.name), [file for file in files if _split(file)[0] == folded(path.name)]
        if not files:
            raise InputError(f"{path}: no such file or folder")
    core, time, stoch = (path if path.is_file() and _role(path) == role else None for role in EXTENSIONS)
    stoch = stoch or _choose(path, "stoch", files, stem)
    stem = stem or _split(stoch)[0]
    return core or _choose(path, "core", files, stem), time or _choose(path, "time", files, stem), stoch


def _split(path: Path) -> tuple[str, str]:
    return Path(folded(path.name).removesuffix(".gz")).stem, suffix_of(path)


def _role(path: Path) -> str | None:
    return next((role for role, extensions in EXTENSIONS.items() if _split(path)[1] in extensions), None)


def _choose(path: Path, role: str, files: list[Path], stem: str | None) -> Path:
    """The file whose name is or begins this one (env.cor for env-15.sto), or else the only one."""
    candidates = [file for file in files if _role(file) == role]
    candidates = [file for file in candidates if _split(file)[1] != ".mps"] or candidates
    prefixes = [file for file in candidates if stem and stem.startswith(_split(file)[0])]
    longest = max((len(_split(file)[0]) for file in prefixes), default=0)
    # A file that belongs to a complete problem of another name is not a stand-in for a missing one.
    others = {_split(file)[0] for file in files if stem and _role(file) == _role(path) != role} - {stem}
    unclaimed = [file for file in candidates if _split(file)[0] not in others]
    chosen = [file for file in prefixes if len(_split(file)[0]) == longest] or unclaimed
    if not chosen:
        raise InputError(f"{path}: found no {role} file ({', '.join(EXTENSIONS[role])}) to go with it")
    if len(chosen) > 1:
        names = ", ".join(file.name for file in chosen[:8])
        raise InputError(
            f"{path}: several {role} files could be meant ({names}); name one, or use a .smps list"
        )
    return chosen[0]


def _listed(path: Path) -> tuple[Path, Path, Path]:
    lines = [(number, line.strip()) for number, line in enumerate(read_lines(path), 1)]
    names = [(number, line.strip('"')) for number, line in lines if line and line[0] not in "*#"]
    if len(names) != 3:
        raise InputError(
            f"{path}: expected three file names (core, time, stoch), one on a line; got {len(names)}"
        )
    listed = []
    for number, name in names:
        file = find_file(path.parent / name) or find_file(path.parent / name.replace("\\", "/"))
        if file is None:
            raise InputError(f"{path}, line {number}: {path.parent / name[:200]} does not exist")
        listed.append(file)
    by_role = {_role(file): file for file in listed}
    if by_role.keys() == EXTENSIONS.keys():
        return by_role["core"], by_role["time"], by_role["stoch"]
    return listed[0], listed[1], listed[2]
