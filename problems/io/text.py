"""Reading and writing text files: the one place that knows about encodings."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_BYTES, MAX_LINES, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> list[str]:
    """The lines of a possibly gzipped file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    return decoded_lines(path, read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, unpacked if it is gzipped."""
    try:
        return _unpacked(path)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def decoded_lines(path: Path, content: bytes) -> list[str]:
    """Return the lines of text in a file's content."""
    try:
        text = _decode(content)
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    check_size(path, max(text.count("\n"), text.count("\r")), "lines", MAX_LINES)
    return split_lines(text.replace("\ufeff", "").rstrip("\x1a"))


def split_lines(text: str) -> list[str]:
    """At LF, CR, or LF after any number of CRs, which repeated conversion leaves."""
    return re.split(r"(?<!\r)\r++\n|[\r\n]", text) if "\r" in text else text.split("\n")


def _unpacked(path: Path) -> bytes:
    pieces, size = [], 0
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        stored = os.fstat(file.fileno()).st_size
        while max(size, stored) <= MAX_BYTES and (piece := stream.read(2**20)):
            pieces.append(piece)
            size += len(piece)
    if max(size, stored) > MAX_BYTES:
        raise InputError(f"{path}: holds more than the limit of {MAX_BYTES >> 20} MiB of text")
    return b"".join(pieces)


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
