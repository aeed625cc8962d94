"""Which format a path stands for. Letter case and a final .gz do not matter."""

import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Literal

Format = Literal["smps", "nl", "toml", "script"]
_FORMATS: dict[str, Format] = {".nl": "nl", ".toml": "toml", ".py": "script"}


def format_of(path: Path) -> Format:
    return "smps" if path.is_dir() else _FORMATS.get(suffix_of(path), "smps")


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stub_of(path: Path) -> Path:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("")


def folded(name: str) -> str:
    """Systems differ in whether case counts, and in how they compose accents."""
    return unicodedata.normalize("NFC", name).lower()


def find_file(path: Path) -> Path | None:
    """This file, or the only one beside it whose name differs just in case, accents' form or a final .gz."""
    with suppress(OSError, ValueError):
        if path.is_file():
            return path
        wanted = folded(path.name).removesuffix(".gz")
        found = [own for own in path.parent.iterdir() if folded(own.name).removesuffix(".gz") == wanted]
        if len(found) == 1 and found[0].is_file():
            return found[0]
    return None


def name_files(nl: Path) -> dict[str, Path]:
    """The .col and .row files that go with a .nl file."""
    stub = stub_of(nl)
    found = {suffix: find_file(stub.with_name(stub.name + suffix)) for suffix in (".col", ".row")}
    return {suffix: file for suffix, file in found.items() if file}
