"""Brings a checkpoint that an earlier release wrote up to the present format.

A change that older files cannot follow raises FORMAT by one, and adds to MIGRATIONS a function that turns a
record of the former format into one of the next. A key that is merely added needs no new format: its value
for older files is filled in by `_add_later_keys`.
"""

from collections.abc import Callable

from scenarist.master.checkpoints.state import State
from scenarist.problems.core.errors import InputError

FORMAT = 1
MIGRATIONS: dict[int, Callable[[State], State]] = {}  # by the format that each one reads

# Early files do not name their method. Each of these keys is stored by the loop of one method only.
_METHOD_OF_KEY = {"region": "lshaped", "draws": "sampled", "theta": "splitting", "line": "newton"}


def migrated(record: State) -> State:
    """Return a checkpoint's record, still encoded, in the present format."""
    number = record["format"]
    if number > FORMAT:
        raise InputError(f"has format {number}, which needs a later Scenarist")
    if number < 1:
        raise InputError(f"has format {number}, which no Scenarist writes")
    if number == 1:
        _add_later_keys(record)
    for former in range(number, FORMAT):
        record = MIGRATIONS[former](record) | {"format": former + 1}
    return record


def _add_later_keys(record: State) -> None:
    """Fill in the keys that were added to format 1 after its first release."""
    # A run that was saved before units were fitted holds its iterates in the user's, and goes on in those.
    record.setdefault("in_given_units", True)
    _name_methods(record.get("run", {}))


def _name_methods(run: State) -> None:
    """Add the method that `auto` chose to a run, and to the runs within it, where their state shows it."""
    loop = run.get("state", {}).get("loop") or {}
    keys = {*loop, *loop.get("method", {})}
    for key in keys & _METHOD_OF_KEY.keys():
        run.setdefault("method", _METHOD_OF_KEY[key])
    for inner in run.get("inner", []):
        _name_methods(inner)
