"""Reading and writing text files: the one place that knows about encodings."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from scenarist.problems.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> list[str]:
    """The lines of a possibly gzipped file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    try:
        raw = path.read_bytes()
        text = _decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a"))


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2] and b"\0\0" not in raw[:4]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")


def write_files(contents: Mapping[Path, Iterable[str]]) -> None:
    """Write lines to each path. No existing file is replaced until all the new ones are complete."""
    partial = {path: path.with_name(f".{path.name}.{os.getpid()}.partial") for path in contents}
    path = Path()
    try:
        for path, lines in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial[path].open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(line + "\n" for line in lines)
        for path in contents:
            partial[path].replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        for leftover in partial.values():
            if leftover.exists():
                leftover.unlink()
