"""Limits on input files. They are far above real use, and keep a wrong file from exhausting the machine."""

from scenarist.problems.core.errors import InputError

MOST_BYTES = 2**29  # of a text file, once unpacked
MOST_LINES = 5 * 10**7
MOST_NUMBERS = 2 * 10**8  # in a table that a file implies, such as scenarios × random entries
MOST_VARIABLES = 10**7  # or rows, of a .nl file
MOST_DEPTH = 10**6  # of an expression in a .nl file
MOST_NESTING, MOST_DIGITS = 100, 300  # in TOML and JSON
MOST_NODES, MOST_FIRMS, MOST_POWER_LINES = 2000, 2000, 10_000  # a market's network matrices are dense
MOST_SAMPLES = 10**9


def check_size(place: object, count: int, what: str, most: int) -> None:
    if count > most:
        raise InputError(f"{place}: has {count:,} {what}, more than the limit of {most:,}")
