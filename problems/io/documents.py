"""TOML and JSON files, as people type them and within limits."""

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

_TOKEN = re.compile(
    r'''
      """(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})? | \'\'\'(?:[^']|'(?!''))*+(?:'{3,5})?  # strings
    | "(?:[^"\\\n]|\\.)*+"? | '[^'\n]*+'? | \#[^\n]*+  # and comments, all of which are passed over
    | (?P<word>[\w.+-]++)(?P<key>(?=[ \t]*+=))? | [\[\]{}=,\n\xa0]
    ''',
    re.VERBOSE | re.DOTALL,
)
_LOOSE_NUMBER = re.compile(r"[+-]?(?:\d++\.\d*+|\.\d++|\d++(?=[dDeE]))(?:[dDeE][+-]?\d++)?", re.ASCII)
_WORDS = {"true", "false", "inf", "+inf", "-inf", "nan"}


def read_toml(path: Path) -> dict[str, Any]:
    """Beyond the standard, it takes 1.5D+02, .5 and 5. as numbers, TRUE or Inf in any case, and
    no-break spaces."""
    text = "\n".join(read_lines(path))
    with errors_at(path):
        try:
            return tomllib.loads(_standard(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(str(error)) from None


def read_json(path: Path) -> Any:
    text = "\n".join(read_lines(path))
    with errors_at(path):
        try:
            return json.loads(_standard(text, toml=False), object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: is not JSON: {error.msg}") from None


def unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    listed = list(pairs)
    if len(named := dict(listed)) < len(listed):
        raise InputError(f"{Counter(name for name, _ in listed).most_common(1)[0][0]!r} is given twice")
    return named


def _standard(text: str, toml: bool = True) -> str:
    """Refuses what would exhaust a parser, and respells TOML's values. Lines keep their numbers."""
    depth, dots, in_value = 0, 0, False

    def respelled(token: re.Match[str]) -> str:
        nonlocal depth, dots, in_value
        whole, word = token[0], token["word"] or ""
        depth += (whole in "[{") - (whole in "]}")
        dots = 0 if whole in "=,\n" else dots + word.count(".")  # a dotted key nests too
        in_value = whole == "=" or (in_value and (whole != "\n" or depth > 0))
        if depth + dots > MAX_NESTING:
            raise refusal(token, f"is nested more than {MAX_NESTING} deep")
        if len(word) > MAX_DIGITS and word.lstrip("+-")[:1].isdigit():
            raise refusal(token, f"has a number of more than {MAX_DIGITS} digits")
        if not (toml and in_value and word) or token["key"] is not None:
            return " " if whole == "\xa0" else whole
        if _LOOSE_NUMBER.fullmatch(word):
            return repr(float(word.lower().replace("d", "e")))
        return word.lower() if word.lower() in _WORDS else whole

    def refusal(token: re.Match[str], cause: str) -> InputError:
        line = text.count("\n", 0, token.start()) + 1
        return InputError(f"line {line}: {cause}")

    return _TOKEN.sub(respelled, text)
