"""Tells a file's format from its path, and finds related files. Letter case and a final .gz do not matter."""

import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Literal

Format = Literal["smps", "nl", "toml", "script"]
_FORMAT_OF_SUFFIX: dict[str, Format] = {".nl": "nl", ".toml": "toml", ".py": "script"}


def format_of(path: Path) -> Format:
    """Return the format of the problem at a path. A folder, or an unknown extension, is taken as SMPS."""
    if path.is_dir():
        return "smps"
    return _FORMAT_OF_SUFFIX.get(suffix_of(path), "smps")


def suffix_of(path: Path) -> str:
    """Return a file's extension in lower case, ignoring a final .gz: ".nl" for Model.NL.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stub_of(path: Path) -> Path:
    """Return a path without its extension and any final .gz, which is what AMPL calls the stub."""
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.with_suffix("")


def normalised_name(name: str) -> str:
    """Return a name in lower case and with composed accents, since systems differ in both respects."""
    return unicodedata.normalize("NFC", name).lower()


def comparable_file_name(path: Path) -> str:
    """Return the form in which files' names are compared: normalised, and without a final .gz."""
    return normalised_name(path.name).removesuffix(".gz")


def find_file(path: Path) -> Path | None:
    """Return the file that a path means, or None.

    That is the path itself, or else the only file in its folder whose name differs just in letter case, in
    the form of its accents or by a final .gz.
    """
    with suppress(OSError, ValueError):
        if path.is_file():
            return path
        wanted = comparable_file_name(path)
        matches = [file for file in path.parent.iterdir() if comparable_file_name(file) == wanted]
        if len(matches) == 1 and matches[0].is_file():
            return matches[0]
    return None


def nl_name_files(nl: Path) -> dict[str, Path]:
    """Return, by extension, the .col and .row files that hold the names for a .nl file, where they exist."""
    stub = stub_of(nl)
    found = {suffix: find_file(stub.with_name(stub.name + suffix)) for suffix in (".col", ".row")}
    return {suffix: file for suffix, file in found.items() if file is not None}
