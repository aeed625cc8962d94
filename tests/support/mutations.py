"""Damages the text of a file at random, to test that a reader gives a result or a proper error."""

import re

NUMBERS = ["", "0", "-1", "2", "7", "1e400", "-1e400", "1e308", "1e-320", "nan", "inf", "1000000000000"]
NAMES_AND_QUOTES = ["x", "é", "'", '"']
OTHER_VALUES = ["[]", "{}", "[[1]]", "[1, 2]", '"a"', "true", "null", "1.5D+02"]
SPECIAL_CHARACTERS = ["*", "#", "\0", "\n"]
AWKWARD_WORDS = [*NUMBERS, "9" * 400, *NAMES_AND_QUOTES, *OTHER_VALUES, *SPECIAL_CHARACTERS]

# Each kind of damage is listed as many times as its weight.
KINDS_OF_DAMAGE = [
    *["awkward word"] * 3,
    *["other word"] * 2,
    "truncation",
    "other character",
    "deleted line",
    "repeated line",
    "other line",
]


def mutated(text, rng):
    """Return the text with one to three pieces of damage, chosen by a `random.Random`."""
    for _ in range(rng.choice([1, 1, 2, 3])):
        words = list(re.finditer(r'"[^"\n]*"|[\w.+-]+', text))
        if not words:
            break
        text = _damaged_once(text, words, rng)
    return text


def _damaged_once(text, words, rng):
    lines = text.split("\n")
    line, other_line = rng.choices(range(len(lines)), k=2)
    word = rng.choice(words)
    match rng.choice(KINDS_OF_DAMAGE):
        case "awkward word":
            return text[: word.start()] + rng.choice(AWKWARD_WORDS) + text[word.end() :]
        case "other word":
            return text[: word.start()] + rng.choice(words)[0] + text[word.end() :]
        case "truncation":
            return text[: rng.randrange(len(text))]
        case "other character":
            position = rng.randrange(len(text))
            return text[:position] + chr(rng.randrange(128)) + text[position + 1 :]
        case "deleted line":
            del lines[line]
        case "repeated line":
            lines.insert(line, lines[line])
        case "other line":
            lines[line] = lines[other_line]
    return "\n".join(lines)
