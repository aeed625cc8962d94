"""Reads TOML and JSON files, accepting common typing habits and enforcing the limits on their size."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_DIGITS, MAX_NESTING
from scenarist.problems.io.text import read_lines

# Strings and comments are matched whole, so that nothing inside them is counted or changed.
_TOKEN = re.compile(
    r'''
      """(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?     # a multi-line basic string
    | \'\'\'(?:[^']|'(?!''))*+(?:'{3,5})?        # a multi-line literal string
    | "(?:[^"\\\n]|\\.)*+"?                      # a basic string
    | '[^'\n]*+'?                                # a literal string
    | \#[^\n]*+                                  # a comment
    | (?P<word>[\w.+-]++)(?P<key>(?=[ \t]*+=))?  # a bare word, which is a key if an equals sign follows
    | [\[\]{}=,\n\xa0]                           # punctuation, or a no-break space
    ''',
    re.VERBOSE | re.DOTALL,
)
# A real number, in TOML's form or in one that it lacks: 1.5D+02, .5 or 5.
_REAL_NUMBER = re.compile(r"[+-]?(?:\d++\.\d*+|\.\d++|\d++(?=[dDeE]))(?:[dDeE][+-]?\d++)?", re.ASCII)
_TOML_LITERALS = {"true", "false", "inf", "+inf", "-inf", "nan"}
_NO_BREAK_SPACE = "\xa0"


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file.

    Beyond the standard, it accepts 1.5D+02, .5 and 5. as numbers, TRUE or Inf in any letter case, and
    no-break spaces.
    """
    text = "\n".join(read_lines(path))
    with errors_at(path):
        try:
            return tomllib.loads(_Preprocessor(text, is_toml=True).run())
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(str(error)) from None


def read_json(path: Path) -> Any:
    """Return the content of a JSON file. A key that one object has twice is an error."""
    text = "\n".join(read_lines(path))
    with errors_at(path):
        try:
            return json.loads(
                _Preprocessor(text, is_toml=False).run(), object_pairs_hook=dict_without_repeats
            )
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: is not JSON: {error.msg}") from None


def dict_without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return (key, value) pairs as a dictionary, or raise an error if a key is repeated."""
    items = list(pairs)
    dictionary = dict(items)
    if len(dictionary) < len(items):
        repeated_key, _ = Counter(key for key, _ in items).most_common(1)[0]
        raise InputError(f"{repeated_key!r} is given twice")
    return dictionary


class _Preprocessor:
    """One pass over a document's tokens, made before the standard library's parser sees it.

    It refuses nesting and numbers that would exhaust the parser, and rewrites TOML's values in their standard
    spelling. Every line keeps its number, so the parser's messages still point to the right place.
    """

    def __init__(self, text: str, *, is_toml: bool) -> None:
        self._text = text
        self._is_toml = is_toml
        self._open_brackets = 0
        self._dots = 0  # since the last separator; each dot in a key is a level of nesting too
        self._in_value = False  # whether the token is to the right of an equals sign

    def run(self) -> str:
        """Return the text in standard form."""
        return _TOKEN.sub(self._replacement, self._text)

    def _replacement(self, token: re.Match[str]) -> str:
        """Update the state with one token, and return the text that takes its place."""
        text = token[0]
        is_word = token["word"] is not None
        if is_word:
            self._dots += text.count(".")
        elif text in ("[", "{"):
            self._open_brackets += 1
        elif text in ("]", "}"):
            self._open_brackets -= 1
        elif text in ("=", ",", "\n"):
            self._dots = 0
            if text == "=":
                self._in_value = True
            elif text == "\n" and self._open_brackets <= 0:
                self._in_value = False

        if self._open_brackets + self._dots > MAX_NESTING:
            raise self._error(token, f"is nested more than {MAX_NESTING} deep")
        if not is_word:
            return " " if text == _NO_BREAK_SPACE else text
        if len(text) > MAX_DIGITS and text.lstrip("+-")[:1].isdigit():
            raise self._error(token, f"has a number of more than {MAX_DIGITS} digits")
        if self._is_toml and self._in_value and token["key"] is None:
            return _standard_spelling(text)
        return text

    def _error(self, token: re.Match[str], cause: str) -> InputError:
        line = self._text.count("\n", 0, token.start()) + 1
        return InputError(f"line {line}: {cause}")


def _standard_spelling(word: str) -> str:
    """Return a number or a literal as TOML spells it, and any other word unchanged."""
    if _REAL_NUMBER.fullmatch(word):
        return repr(float(word.lower().replace("d", "e")))
    if word.lower() in _TOML_LITERALS:
        return word.lower()
    return word
