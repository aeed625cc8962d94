"""Cursors over the items of a .nl file, in its text form or its binary one. Their errors name the place.

An item is a line of the text form: often a letter, and then whole numbers, real numbers or a name. The binary
form has the same ten lines of header, and then the same items with nothing between them.
"""

import math
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.text import decoded_lines, read_bytes

HEADER_LINES = 10
_BINARY_START = re.compile(rb"[bzh][0-9\s]")
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the header's code for the writer's arithmetic


class Cursor(ABC):
    """Reads the parts of one item after another."""

    @abstractmethod
    def letter_or_none(self) -> str | None:
        """Begin an item that starts with a letter, and return that. Return None at the end of the file."""

    @abstractmethod
    def begin(self, expected: str) -> None:
        """Begin an item that has no letter."""

    @abstractmethod
    def error(self, cause: str) -> InputError: ...

    @abstractmethod
    def unexpected(self, expected: str, letters: Iterable[str]) -> InputError:
        """Return the error for an item whose letter is none of these."""

    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def max_items(self) -> int:
        """Return a bound on the number of items in the file."""

    @abstractmethod
    def _whole(self, what: str, form: str) -> int: ...

    @abstractmethod
    def _number(self, form: str) -> float: ...

    def letter(self, expected: str) -> str:
        if (letter := self.letter_or_none()) is None:
            raise self.error(f"the file ends where {expected} should be")
        return letter

    def whole(self, what: str, below: float = math.inf, form: str = "i") -> int:
        """Read a count or an index. `form` is its code in the module `struct`, if the file is binary."""
        value = self._whole(what, form)
        if not 0 <= value < below:
            raise self.error(f"{value} is out of range for {what}")
        return value

    def operator(self) -> int:
        return self.whole("an operator")

    def number(self, infinite: bool = False, form: str = "d") -> float:
        value = self._number(form)
        if math.isnan(value) or (math.isinf(value) and not infinite):
            raise self.error(f"{value} is not a finite number")
        return value

    def entries(self, count: int, what: str, below: int, form: str = "d") -> dict[int, float]:
        """Read `count` items, each an index and a number."""
        found: dict[int, float] = {}
        for _ in range(count):
            self.begin(what)
            if (index := self.whole(what, below)) in found:
                raise self.error(f"{index} is listed twice as {what}")
            found[index] = self.number(form=form)
        return found


class TextCursor(Cursor):
    def __init__(self, path: Path, lines: list[str]) -> None:
        self._path, self._lines = path, lines
        self._line_number = 0
        self._text = ""
        self._unread: list[str] = []  # the item's remaining words, last first

    def letter_or_none(self) -> str | None:
        if not self._advance():
            return None
        self._unread = self._text[1:].split()[::-1]
        return self._text[0]

    def begin(self, expected: str) -> None:
        if not self._advance():
            raise self.error(f"the file ends where {expected} should be")
        self._unread = self._text.split()[::-1]

    def remaining_words(self) -> list[str]:
        words, self._unread = self._unread[::-1], []
        return words

    def remaining_counts(self) -> list[int]:
        return [self.whole("a count") for _ in range(len(self._unread))]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}:{self._line_number}: {cause}")

    def unexpected(self, expected: str, letters: Iterable[str]) -> InputError:
        cause = f"expected {expected}, got {self._text[:40]!r}"
        # O and o, V and v, G and g all differ, so another case cannot simply be accepted.
        if self._text[0].swapcase() in letters:
            cause += "; in a .nl file, letter case matters"
        return self.error(cause)

    def name(self) -> str:
        return self._word("a name")

    def max_items(self) -> int:
        return len(self._lines)

    def _advance(self) -> bool:
        """Move to the next line that holds more than a comment. Return whether there is one."""
        if self._unread:
            raise self.error(f"{self._text[:40]!r} has more words than it should")
        while self._line_number < len(self._lines):
            self._line_number += 1
            self._text = self._lines[self._line_number - 1].partition("#")[0].strip()
            if self._text:
                return True
        return False

    def _word(self, what: str) -> str:
        if not self._unread:
            raise self.error(f"{self._text[:40]!r} ends where {what} should be")
        return self._unread.pop()

    def _whole(self, what: str, form: str) -> int:
        word = self._word(what)
        if not (word.isascii() and word.isdecimal() and len(word) < 19):
            raise self.error(f"expected {what}, got {word[:40]!r}")
        return int(word)

    def _number(self, form: str) -> float:
        word = self._word("a number")
        try:
            return float(word.replace("D", "e").replace("d", "e").replace("_", " "))
        except ValueError:
            raise self.error(f"{word[:40]!r} is not a number") from None


class BinaryCursor(Cursor):
    def __init__(self, path: Path, data: bytes, start: int, arithmetic: int) -> None:
        """`start` is where the header ends, and `arithmetic` its code for the byte order."""
        if arithmetic not in _BYTE_ORDERS:
            raise InputError(
                f"{path}: its numbers are not in IEEE form; write it as text, with `write gNAME;`"
            )
        self._path, self._data, self._order = path, data, _BYTE_ORDERS[arithmetic]
        self._item = self._position = start
        self._operator_form = "h" if data.startswith(b"z") else "i"

    def letter_or_none(self) -> str | None:
        if self._position == len(self._data):
            return None
        self._item = self._position
        self._position += 1
        return chr(self._data[self._item])

    def begin(self, expected: str) -> None:
        self._item = self._position

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, byte {self._item}: {cause}")

    def unexpected(self, expected: str, letters: Iterable[str]) -> InputError:
        return self.error(f"expected {expected}, got the byte {self._data[self._item]:#04x}")

    def operator(self) -> int:
        return self.whole("an operator", form=self._operator_form)

    def name(self) -> str:
        length = self.whole("the length of a name", len(self._data) - self._position)
        self._position += length
        if self._position > len(self._data):
            raise self.error("the file ends within a name")
        return self._data[self._position - length : self._position].decode(errors="replace")

    def max_items(self) -> int:
        return len(self._data)

    def _whole(self, what: str, form: str) -> int:
        return int(self._unpack(what, form))

    def _number(self, form: str) -> float:
        return float(self._unpack("a number", form))

    def _unpack(self, what: str, form: str) -> float:
        try:
            value: float = struct.unpack_from(self._order + form, self._data, self._position)[0]
        except struct.error:
            raise self.error(f"the file ends where {what} should be") from None
        self._position += struct.calcsize(self._order + form)
        return value


def open_header(path: Path) -> tuple[TextCursor, bytes, int]:
    """Return a cursor at the header. For a binary file, also return its bytes and where the header ends; a
    text file has none, as the same cursor reads on."""
    data = read_bytes(path)
    if not _BINARY_START.match(data):
        return TextCursor(path, decoded_lines(path, data)), b"", 0
    if data.startswith(b"h"):
        raise InputError(f"{path}: is a binary .nl file with 64-bit counts; write it with `write bNAME;`")
    end = 0
    for _ in range(HEADER_LINES):
        end = data.find(b"\n", end) + 1
        if end == 0:
            raise InputError(f"{path}: starts like a binary .nl file, but ends within its header")
    return TextCursor(path, data[:end].decode("latin-1").split("\n")), data, end
