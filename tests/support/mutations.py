"""Damages files in seeded ways."""

import re

WORDS = [
    *(
        "",
        "0",
        "-1",
        "2",
        "7",
        "1e400",
        "-1e400",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "1000000000000",
        "9" * 400,
    ),
    *(
        "x",
        "é",
        "'",
        '"',
        "[]",
        "{}",
        "[[1]]",
        "[1, 2]",
        '"a"',
        "true",
        "null",
        "1.5D+02",
        "*",
        "#",
        "\0",
        "\n",
    ),
]


def mutated(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3])):
        lines, words = text.split("\n"), list(re.finditer(r'"[^"\n]*"|[\w.+-]+', text))
        if not words:
            break
        i, j, word, way = *rng.choices(range(len(lines)), k=2), rng.choice(words), rng.randrange(10)
        if way < 5:
            other = rng.choice(WORDS) if way < 3 else rng.choice(words)[0]
            text = text[: word.start()] + other + text[word.end() :]
        elif way == 5:
            text = text[: rng.randrange(len(text))]
        elif way == 6:
            place = rng.randrange(len(text))
            text = text[:place] + chr(rng.randrange(128)) + text[place + 1 :]
        else:
            lines[i : i + 1] = [[], [lines[i]] * 2, [lines[j]]][way - 7]
            text = "\n".join(lines)
    return text
