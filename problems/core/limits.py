"""Limits on input files. They are far above real use, and keep a wrong file from exhausting the machine."""

from scenarist.problems.core.errors import InputError

MAX_BYTES = 2**29  # of a text file, once unpacked
MAX_LINES = 5 * 10**7
MAX_NUMBERS = 2 * 10**8  # in a table that a file implies, such as scenarios × random entries
MAX_VARIABLES = 10**7  # or rows, of a .nl file
MAX_DEPTH = 10**6  # of an expression in a .nl file
MAX_NESTING, MAX_DIGITS = 100, 300  # in TOML and JSON
MAX_NODES, MAX_FIRMS, MAX_POWER_LINES = 2000, 2000, 10_000  # a market's network matrices are dense
MAX_SAMPLES = 10**9


def check_size(place: object, count: int, what: str, limit: int) -> None:
    """Raise an error if a file has more than the limit of something."""
    if count > limit:
        raise InputError(f"{place}: has {count:,} {what}, more than the limit of {limit:,}")
