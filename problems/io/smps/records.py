"""Splits an MPS-style file into sections and records, in free or fixed format."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from scenarist.problems.core.errors import InputError, warn

Parsed = TypeVar("Parsed")

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII
)
# Code, name, name, number, name, number. A number may spill into the blanks around it.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (22, 39), (39, 47), (47, None))
_TITLES = {"NAME", "TIME", "STOCH"}
_BEFORE_TITLE = {"OBJSENSE", "OBJSENS", "OBJNAME"}  # PuLP puts OBJSENSE above NAME
_ENDS = {"ENDATA", "ENDDATA"}


class RecordError(InputError):
    line = 0


@dataclass(frozen=True, slots=True)
class Record:
    path: Path
    line: int
    words: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, cause: str) -> RecordError:
        error = RecordError(f"{self.place}: {cause}")
        error.line = self.line
        return error

    def warn(self, message: str) -> None:
        warn(f"{self.place}: {message}")

    def expected(self, form: str) -> RecordError:
        return self.error(f"expected {form}, got '{' '.join(self.words)[:80]}'")

    def number(self, word: str, *, infinite: bool = False) -> float:
        if not is_number(word):
            raise self.error(
                "the value is NaN" if word.lower().lstrip("+-") == "nan" else f"'{word}' is not a number"
            )
        value = float(word.replace("D", "e").replace("d", "e"))
        if math.isinf(value) and not infinite:
            raise self.error(f"'{word}' is infinite, which only a bound may be")
        return value

    def pairs(self, words: list[str], *, infinite: bool = False) -> Iterator[tuple[str, float]]:
        """One or two (name, value) pairs."""
        if len(words) not in (2, 4):
            raise self.expected("a name, then one or two pairs of a row and a value")
        for name, value in zip(words[::2], words[1::2], strict=True):
            yield name, self.number(value, infinite=infinite)


@dataclass
class Section:
    header: Record
    records: list[Record] = field(default_factory=list)

    @property
    def keyword(self) -> str:
        return self.header.words[0].upper()

    @property
    def qualifiers(self) -> list[str]:
        return [word.upper() for word in self.header.words[1:]]


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def parse(
    path: Path,
    lines: list[str],
    keywords: set[str],
    refused: dict[str, str],
    interpret: Callable[[list[Section]], Parsed],
) -> Parsed:
    """Interpret the file as free format or, failing that, as fixed format, whose names may hold spaces."""
    errors: list[RecordError] = []
    for split in (_free_words, _fixed_words):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parsed = interpret(_sections(path, lines, keywords, refused, split))
        except RecordError as error:
            errors.append(error)
            continue
        for warning in caught:
            warn(str(warning.message))
        return parsed
    raise max(errors, key=lambda error: error.line)  # the reading that got further


def _sections(
    path: Path,
    lines: list[str],
    keywords: set[str],
    refused: dict[str, str],
    split: Callable[[str], list[str]],
) -> list[Section]:
    sections: list[Section] = []
    known = keywords | refused.keys() | _ENDS
    last = 1
    for last, line in enumerate(lines, 1):
        words = line.split()
        if not words or line[0] == "*" or not words[0].strip("*#"):
            continue
        header, keyword = Record(path, last, words), words[0].upper()
        if keyword in known and _is_header(line, words, sections):
            if keyword in _ENDS:
                return sections
            if keyword in refused:
                raise header.error(f"{refused[keyword]} ({keyword}) are not supported")
            sections.append(Section(header))
        elif not sections or (len(words) == 1 and not line[0].isspace() and sections[-1].records):
            raise header.error(
                f"unknown section '{words[0][:40]}'; expected one of {', '.join(sorted(keywords))}"
            )
        elif words := split(line):
            sections[-1].records.append(Record(path, last, words))
    cause = "the file ends without ENDATA; it may be truncated" if sections else "the file is empty"
    raise Record(path, max(1, last - (not lines[-1])), []).error(cause)


def _is_header(line: str, words: list[str], earlier: list[Section]) -> bool:
    """Headers may be indented and data may not be, so position alone does not decide."""
    if len(words) == 1 or all(section.keyword in _BEFORE_TITLE for section in earlier):
        return True
    if line[0].isspace():
        return words[0].upper() in ("INDEP", "BLOCKS", "SCENARIOS") and words[1].upper() == "DISCRETE"
    return words[0].upper() not in _TITLES and not (len(words) >= 3 and is_number(words[-1]))


def _free_words(line: str) -> list[str]:
    words = line.split()
    return words[: words.index("$")] if "$" in words else words


def _fixed_words(line: str) -> list[str]:
    if "\t" in line or line[:1].strip() or line[3:4].strip() or line[12:14].strip():
        return _free_words(line)
    for comment_column in (14, 39):
        if line[comment_column : comment_column + 1] == "$":
            line = line[:comment_column]
    return [word for start, stop in _FIXED_FIELDS if (word := line[start:stop].strip())]


class NameIndex:
    """Names in order of appearance. A name in another letter case is found if that is unambiguous."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.names: list[str] = []
        self._exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def add(self, name: str) -> int:
        if name not in self._exact:
            self._exact[name] = len(self.names)
            self._folded[name.upper()] = None if name.upper() in self._folded else len(self.names)
            self.names.append(name)
        return self._exact[name]

    def get(self, name: str) -> int | None:
        return self._exact[name] if name in self._exact else self._folded.get(name.upper())

    def find(self, name: str, record: Record) -> int:
        index = self.get(name)
        if index is None:
            raise record.error(f"unknown {self.kind} '{name}'")
        return index

    def __contains__(self, name: str) -> bool:
        return name in self._exact

    def __len__(self) -> int:
        return len(self.names)
