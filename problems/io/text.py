"""Reads and writes text files. This is the one module that deals with encodings, line ends and gzip."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_BYTES, MAX_LINES, check_size

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_SIGNATURE = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
_CHUNK_BYTES = 2**20


def read_lines(path: Path) -> list[str]:
    """Return the lines of a possibly gzipped file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    return decoded_lines(path, read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, unpacked if it is gzipped."""
    try:
        return _read_within_limit(path)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def decoded_lines(path: Path, content: bytes) -> list[str]:
    """Return the lines of text in a file's content, without byte-order marks. `path` is for messages."""
    try:
        text = _decode(content)
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    check_size(path, max(text.count("\n"), text.count("\r")), "lines", MAX_LINES)
    return split_lines(text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE))


def split_lines(text: str) -> list[str]:
    """Split text at LF, at CR, and at LF after any number of CRs, which repeated conversion leaves."""
    if "\r" not in text:
        return text.split("\n")
    return re.split(r"(?<!\r)\r++\n|[\r\n]", text)


def _read_within_limit(path: Path) -> bytes:
    """Return a file's unpacked content. It is read in chunks, so as to stop as soon as it is too large."""
    chunks: list[bytes] = []
    unpacked_size = 0
    with path.open("rb") as file:
        is_gzipped = file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE)
        stream = gzip.GzipFile(fileobj=file) if is_gzipped else file
        size_on_disk = os.fstat(file.fileno()).st_size
        while max(unpacked_size, size_on_disk) <= MAX_BYTES:
            chunk = stream.read(_CHUNK_BYTES)
            if not chunk:
                return b"".join(chunks)
            chunks.append(chunk)
            unpacked_size += len(chunk)
    raise InputError(f"{path}: holds more than the limit of {MAX_BYTES // 2**20} MiB of text")


def _decode(content: bytes) -> str:
    """Decode by the byte-order mark if there is one, and otherwise by the first encoding that fits."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # In UTF-16, an ASCII character has one zero byte, whose position gives the byte order.
    if b"\0" in content[:2] and b"\0\0" not in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    for encoding in ("utf-8", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1")


def write_files(contents: Mapping[Path, Iterable[str]]) -> None:
    """Write lines to each path. No existing file is replaced until all the new ones are complete."""
    temporaries = {path: path.with_name(f".{path.name}.{os.getpid()}.partial") for path in contents}
    path = Path()  # the file being written, which an error names
    try:
        for path, lines in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporaries[path].open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(line + "\n" for line in lines)
        for path in contents:
            temporaries[path].replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        for temporary in temporaries.values():
            if temporary.exists():
                temporary.unlink()
