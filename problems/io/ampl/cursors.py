"""Cursors over the items of a .nl file, in its text form or its binary one. Their errors name the place.

An item is a line of the text form: often a letter, and then integers, real numbers or a name. The binary form
has the same ten lines of header, and then the same items with nothing between them.

Where a method takes `what` or `expected`, that describes the thing to be read, for an error's message.
"""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path

from scenarist.problems.core.errors import InputError

# How the binary form stores a number, as codes of the module `struct`. The text form ignores them.
SHORT, INT, DOUBLE = "h", "i", "d"

_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the header's code for the writer's arithmetic
_MAX_INTEGER_DIGITS = 18  # any such integer fits in 64 bits


class Cursor(ABC):
    """Reads the parts of one item after another."""

    @abstractmethod
    def next_letter(self) -> str | None:
        """Begin an item that starts with a letter, and return that. Return None at the end of the file."""

    @abstractmethod
    def begin_item(self, expected: str) -> None:
        """Begin an item that has no letter."""

    @abstractmethod
    def read_name(self) -> str:
        """Read a name, such as that of a suffix."""

    @abstractmethod
    def max_items(self) -> int:
        """Return an upper bound on the number of items in the file."""

    @abstractmethod
    def error(self, cause: str) -> InputError:
        """Return an error about the current item, for the caller to raise."""

    @abstractmethod
    def unexpected_letter(self, expected: str, letters: Collection[str]) -> InputError:
        """Return the error for an item whose letter is none of these, for the caller to raise."""

    @abstractmethod
    def _next_integer(self, what: str, stored_as: str) -> int:
        """Read an integer, without checking its range."""

    @abstractmethod
    def _next_number(self, stored_as: str) -> float:
        """Read a real number, without checking that it is finite."""

    def require_letter(self, expected: str) -> str:
        """Begin an item that starts with a letter, and return that. The end of the file is an error."""
        letter = self.next_letter()
        if letter is None:
            raise self.error(f"the file ends where {expected} should be")
        return letter

    def read_integer(self, what: str, below: float = math.inf, stored_as: str = INT) -> int:
        """Read a count or an index, which must be at least 0 and less than `below`."""
        value = self._next_integer(what, stored_as)
        if not 0 <= value < below:
            raise self.error(f"{value} is out of range for {what}")
        return value

    def read_operator(self) -> int:
        """Read the code of an operator."""
        return self.read_integer("an operator")

    def read_number(self, stored_as: str = DOUBLE, *, allow_infinite: bool = False) -> float:
        """Read a real number, which may never be NaN."""
        value = self._next_number(stored_as)
        if math.isnan(value) or (math.isinf(value) and not allow_infinite):
            raise self.error(f"{value} is not a finite number")
        return value

    def read_sparse_vector(
        self, count: int, what: str, below: int, stored_as: str = DOUBLE
    ) -> dict[int, float]:
        """Read `count` items, each an index less than `below` and a number. Return the numbers by index."""
        vector: dict[int, float] = {}
        for _ in range(count):
            self.begin_item(what)
            index = self.read_integer(what, below)
            if index in vector:
                raise self.error(f"{index} is listed twice as {what}")
            vector[index] = self.read_number(stored_as)
        return vector


class TextCursor(Cursor):
    """A cursor over lines of text, in which # begins a comment. Every word of a line must be read."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self._path = path
        self._lines = lines
        self._line_number = 0
        self._text = ""  # the current line, without its comment
        self._unread: list[str] = []  # its remaining words, last first

    def next_letter(self) -> str | None:
        if not self._advance():
            return None
        self._unread = self._text[1:].split()[::-1]
        return self._text[0]

    def begin_item(self, expected: str) -> None:
        if not self._advance():
            raise self.error(f"the file ends where {expected} should be")
        self._unread = self._text.split()[::-1]

    def read_name(self) -> str:
        return self._next_word("a name")

    def read_remaining_words(self) -> list[str]:
        """Read the rest of the line as words."""
        words = self._unread[::-1]
        self._unread = []
        return words

    def read_remaining_counts(self) -> list[int]:
        """Read the rest of the line as integers."""
        return [self.read_integer("a count") for _ in range(len(self._unread))]

    def max_items(self) -> int:
        return len(self._lines)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}:{self._line_number}: {cause}")

    def unexpected_letter(self, expected: str, letters: Collection[str]) -> InputError:
        cause = f"expected {expected}, got {self._text[:40]!r}"
        # O and o, V and v, G and g all differ, so another case cannot simply be accepted.
        if self._text[0].swapcase() in letters:
            cause += "; in a .nl file, letter case matters"
        return self.error(cause)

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

    def _next_word(self, what: str) -> str:
        if not self._unread:
            raise self.error(f"{self._text[:40]!r} ends where {what} should be")
        return self._unread.pop()

    def _next_integer(self, what: str, stored_as: str) -> int:
        word = self._next_word(what)
        if not (word.isascii() and word.isdecimal() and len(word) <= _MAX_INTEGER_DIGITS):
            raise self.error(f"expected {what}, got {word[:40]!r}")
        return int(word)

    def _next_number(self, stored_as: str) -> float:
        word = self._next_word("a number")
        try:
            # Accept Fortran's exponents, but not the underscores that Python allows between digits.
            return float(word.replace("D", "e").replace("d", "e").replace("_", " "))
        except ValueError:
            raise self.error(f"{word[:40]!r} is not a number") from None


class BinaryCursor(Cursor):
    """A cursor over the bytes of a binary file.

    `start` is where its header ends, and `arithmetic` is the header's code for the byte order.
    """

    def __init__(self, path: Path, data: bytes, start: int, arithmetic: int) -> None:
        if arithmetic not in _BYTE_ORDERS:
            raise InputError(
                f"{path}: its numbers are not in IEEE form; write it as text, with `write gNAME;`"
            )
        self._path = path
        self._data = data
        self._byte_order = _BYTE_ORDERS[arithmetic]
        self._operators_stored_as = SHORT if data.startswith(b"z") else INT
        self._position = start
        self._item_start = start

    def next_letter(self) -> str | None:
        if self._position == len(self._data):
            return None
        self._item_start = self._position
        self._position += 1
        return chr(self._data[self._item_start])

    def begin_item(self, expected: str) -> None:
        self._item_start = self._position

    def read_operator(self) -> int:
        return self.read_integer("an operator", stored_as=self._operators_stored_as)

    def read_name(self) -> str:
        length = self.read_integer("the length of a name", below=len(self._data) - self._position)
        start = self._position
        self._position += length
        if self._position > len(self._data):
            raise self.error("the file ends within a name")
        return self._data[start : self._position].decode(errors="replace")

    def max_items(self) -> int:
        return len(self._data)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, byte {self._item_start}: {cause}")

    def unexpected_letter(self, expected: str, letters: Collection[str]) -> InputError:
        return self.error(f"expected {expected}, got the byte {self._data[self._item_start]:#04x}")

    def _next_integer(self, what: str, stored_as: str) -> int:
        return int(self._unpack(what, stored_as))

    def _next_number(self, stored_as: str) -> float:
        return float(self._unpack("a number", stored_as))

    def _unpack(self, what: str, stored_as: str) -> float:
        layout = self._byte_order + stored_as
        try:
            value: float = struct.unpack_from(layout, self._data, self._position)[0]
        except struct.error:
            raise self.error(f"the file ends where {what} should be") from None
        self._position += struct.calcsize(layout)
        return value
