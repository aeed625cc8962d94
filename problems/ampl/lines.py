"""A cursor over the lines of a .nl file, whose errors name the line."""

import math
from collections.abc import Iterable
from pathlib import Path

from scenarist.problems.errors import InputError
from scenarist.problems.text import read_lines


class Lines:
    def __init__(self, path: Path) -> None:
        self.path, self._lines, self._number = path, read_lines(path), 0

    def __len__(self) -> int:
        return len(self._lines)

    def next_or_none(self) -> str | None:
        """The next line that holds more than a comment."""
        while self._number < len(self._lines):
            self._number += 1
            if text := self._lines[self._number - 1].partition("#")[0].strip():
                return text
        return None

    def next(self, expected: str) -> str:
        if (text := self.next_or_none()) is None:
            raise self.error(f"the file ends where {expected} should be")
        return text

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self._number}: {cause}")

    def words(self, text: str, count: int, expected: str) -> list[str]:
        if len(words := text.split()) != count:
            raise self.error(f"expected {expected}, got {text[:40]!r}")
        return words

    def whole(self, word: str, what: str, below: float = math.inf) -> int:
        if not (word.isascii() and word.isdecimal() and len(word) < 19):
            raise self.error(f"expected {what}, got {word[:40]!r}")
        if int(word) >= below:
            raise self.error(f"{word} is out of range for {what}")
        return int(word)

    def number(self, word: str, infinite: bool = False) -> float:
        try:
            value = float(word.replace("D", "e").replace("d", "e").replace("_", " "))
        except ValueError:
            raise self.error(f"{word[:40]!r} is not a number") from None
        if math.isnan(value) or (math.isinf(value) and not infinite):
            raise self.error(f"{word!r} is not a finite number")
        return value

    def entries(self, count: str, what: str, below: int) -> dict[int, float]:
        """`count` lines, each an index and a number."""
        found: dict[int, float] = {}
        for _ in range(self.whole(count, "a count")):
            first, value = self.words(self.next(what), 2, f"{what} and a number")
            if (index := self.whole(first, what, below)) in found:
                raise self.error(f"{index} is listed twice as {what}")
            found[index] = self.number(value)
        return found


def case_hint(letter: str, expected: Iterable[str]) -> str:
    """O and o, V and v, G and g all differ, so another case cannot simply be accepted."""
    return "; in a .nl file, letter case matters" * (letter.swapcase() in expected)
