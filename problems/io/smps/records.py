"""Splits an MPS-style file into sections and records (lines), in free or fixed format.

In free format, blanks separate a line's fields. In fixed format each field has set columns, so a name may
hold spaces.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from scenarist.problems.core.errors import InputError, warn

Parsed = TypeVar("Parsed")

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII
)
# The slices of a line that hold the fields of fixed format: code, name, name, number, name, number.
# A number may spill into the blanks around it.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (22, 39), (39, 47), (47, None))
_FIXED_COMMENT_COLUMNS = (14, 39)  # a $ at the start of the third or fifth field begins a comment
_TITLE_KEYWORDS = {"NAME", "TIME", "STOCH"}
_KEYWORDS_ABOVE_TITLE = {"OBJSENSE", "OBJSENS", "OBJNAME"}  # PuLP puts OBJSENSE above NAME
_END_KEYWORDS = {"ENDATA", "ENDDATA"}


class RecordError(InputError):
    """An error in one line of a file."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True, slots=True)
class Record:
    """One line of a file, split into words. Its errors and warnings name the file and the line."""

    path: Path
    line: int
    words: list[str]

    @property
    def place(self) -> str:
        """The file and the line, as a message names them."""
        return f"{self.path}, line {self.line}"

    def error(self, cause: str) -> RecordError:
        """Return an error about this line, for the caller to raise."""
        return RecordError(f"{self.place}: {cause}", self.line)

    def unexpected(self, expected: str) -> RecordError:
        """Return the error that this line is not what was expected, for the caller to raise."""
        return self.error(f"expected {expected}, got '{' '.join(self.words)[:80]}'")

    def warn(self, message: str) -> None:
        """Issue a warning about this line."""
        warn(f"{self.place}: {message}")

    def parse_number(self, word: str, *, allow_infinite: bool = False) -> float:
        """Return the value of one of this line's words. Fortran's exponents, as in 1.5D+02, are accepted."""
        if not is_number(word):
            is_nan = word.lower().lstrip("+-") == "nan"
            raise self.error("the value is NaN" if is_nan else f"'{word}' is not a number")
        value = float(word.replace("D", "e").replace("d", "e"))
        if math.isinf(value) and not allow_infinite:
            raise self.error(f"'{word}' is infinite, which only a bound may be")
        return value

    def parse_pairs(self, words: list[str], *, allow_infinite: bool = False) -> Iterator[tuple[str, float]]:
        """Yield the one or two (name, value) pairs that these words of the line hold."""
        if len(words) not in (2, 4):
            raise self.unexpected("a name, then one or two pairs of a row and a value")
        for name, value in zip(words[::2], words[1::2], strict=True):
            yield name, self.parse_number(value, allow_infinite=allow_infinite)


@dataclass
class Section:
    """A header line, such as `INDEP DISCRETE`, and the data lines under it."""

    header: Record
    records: list[Record] = field(default_factory=list)

    @property
    def keyword(self) -> str:
        """The header's first word, in upper case."""
        return self.header.words[0].upper()

    @property
    def qualifiers(self) -> list[str]:
        """The header's other words, in upper case."""
        return [word.upper() for word in self.header.words[1:]]


@dataclass(frozen=True)
class Keywords:
    """The keywords that can head a section in one kind of file."""

    supported: Set[str]
    unsupported: Mapping[str, str] = field(default_factory=dict)  # each with what its section would hold


def is_number(word: str) -> bool:
    """Return whether a word is a number. Infinity counts as one, and NaN does not."""
    return _NUMBER.fullmatch(word) is not None


def first_line(path: Path) -> Record:
    """Return a record at which to report an error that concerns a whole file."""
    return Record(path, 1, [])


def parse_sections(
    path: Path, lines: list[str], keywords: Keywords, interpret: Callable[[list[Section]], Parsed]
) -> Parsed:
    """Return what `interpret` makes of a file's sections, read as free format or else as fixed format.

    Only the reading that succeeds issues its warnings. If both fail, the error is that of the one that got
    further.
    """
    errors: list[RecordError] = []
    for split_line in (_split_free_format, _split_fixed_format):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parsed = interpret(_split_into_sections(path, lines, keywords, split_line))
        except RecordError as error:
            errors.append(error)
            continue
        for warning in caught:
            warn(str(warning.message))
        return parsed
    raise max(errors, key=lambda error: error.line)


def _split_into_sections(
    path: Path, lines: list[str], keywords: Keywords, split_line: Callable[[str], list[str]]
) -> list[Section]:
    """Return the sections above ENDATA, without comments and blank lines."""
    sections: list[Section] = []
    all_keywords = {*keywords.supported, *keywords.unsupported, *_END_KEYWORDS}
    for line_number, line in enumerate(lines, 1):
        words = line.split()
        if not words or line[0] == "*" or not words[0].strip("*#"):  # a blank line or a comment
            continue
        keyword = words[0].upper()
        if keyword in all_keywords and _is_header(line, words, sections):
            if keyword in _END_KEYWORDS:
                return sections
            header = Record(path, line_number, words)
            if keyword in keywords.unsupported:
                raise header.error(f"{keywords.unsupported[keyword]} ({keyword}) are not supported")
            sections.append(Section(header))
            continue
        looks_like_header = len(words) == 1 and not line[0].isspace()
        if not sections or (looks_like_header and sections[-1].records):
            raise Record(path, line_number, words).error(
                f"unknown section '{words[0][:40]}'; expected one of {', '.join(sorted(keywords.supported))}"
            )
        fields = split_line(line)
        if fields:
            sections[-1].records.append(Record(path, line_number, fields))

    last_line = len(lines) if lines[-1] else len(lines) - 1  # a final line end leaves an empty string
    cause = "the file ends without ENDATA; it may be truncated" if sections else "the file is empty"
    raise Record(path, max(1, last_line), []).error(cause)


def _is_header(line: str, words: list[str], earlier: list[Section]) -> bool:
    """Return whether a line that starts with a keyword is a header, rather than data about such a name.

    Some files indent their headers and others do not indent their data, so position alone does not decide.
    """
    if len(words) == 1 or all(section.keyword in _KEYWORDS_ABOVE_TITLE for section in earlier):
        return True
    keyword = words[0].upper()
    if line[0].isspace():
        return keyword in ("INDEP", "BLOCKS", "SCENARIOS") and words[1].upper() == "DISCRETE"
    looks_like_data = len(words) >= 3 and is_number(words[-1])
    return keyword not in _TITLE_KEYWORDS and not looks_like_data


def _split_free_format(line: str) -> list[str]:
    """Return a line's words, up to a lone $, which begins a comment."""
    words = line.split()
    return words[: words.index("$")] if "$" in words else words


def _split_fixed_format(line: str) -> list[str]:
    """Return a line's non-blank fields. A line that does not fit the fixed columns is split at blanks."""
    has_text_between_fields = line[:1].strip() or line[3:4].strip() or line[12:14].strip()
    if "\t" in line or has_text_between_fields:
        return _split_free_format(line)
    for column in _FIXED_COMMENT_COLUMNS:
        if line[column : column + 1] == "$":
            line = line[:column]
    fields = [line[start:stop].strip() for start, stop in _FIXED_FIELDS]
    return list(filter(None, fields))
