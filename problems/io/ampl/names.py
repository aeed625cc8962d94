"""Reads the names of a .nl file's variables and constraints, from the .col and .row files beside it."""

from pathlib import Path
from typing import NamedTuple

from scenarist.problems.core.errors import warn
from scenarist.problems.io.ampl.header import Header
from scenarist.problems.io.formats import nl_name_files
from scenarist.problems.io.text import read_lines


class NlNames(NamedTuple):
    """The names of the variables and of the constraints, in the file's order."""

    variables: list[str]
    constraints: list[str]


def read_names(path: Path, header: Header) -> NlNames:
    """Return the names for the .nl file at `path`. Numbered names stand in for a missing or unfit file."""
    files = nl_name_files(path)
    variables = _names_in(files.get(".col"), header.variable_count)
    if variables is None:
        variables = [f"x{j}" for j in range(header.variable_count)]
    # A .row file may go on to name the objectives.
    constraints = _names_in(files.get(".row"), header.constraint_count, extra=header.objective_count)
    if constraints is None:
        constraints = [f"constraint {i}" for i in range(header.constraint_count)]
    return NlNames(variables, constraints)


def _names_in(file: Path | None, count: int, extra: int = 0) -> list[str] | None:
    """Return the `count` distinct names in a file, or None. Exactly `extra` further names may follow them."""
    if file is None:
        return None
    names = [line.strip() for line in read_lines(file) if line.strip()]
    if len(names) in (count, count + extra) and len(set(names[:count])) == count:
        return names[:count]
    warn(f"{file}: does not hold {count + extra} different names, so it is not used")
    return None
