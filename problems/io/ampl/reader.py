"""Turns a .nl file, with the .col and .row files beside it, into a problem."""

from pathlib import Path

from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.ampl.bilevel import build_bilevel, has_levels
from scenarist.problems.io.ampl.names import NlNames, read_names
from scenarist.problems.io.ampl.nl_file import NlFile
from scenarist.problems.io.ampl.single_level import build_single_level
from scenarist.problems.nonlinear.problem import MPCC

_UNSUPPORTED_SUFFIXES = {
    "sosno": "special ordered sets",
    "sos": "special ordered sets",
}


def read_nl(path: Path) -> MPCC | Bilevel:
    """Return the problem in a .nl file."""
    return build_problem(NlFile(path), path)


def build_problem(file: NlFile, path: Path, objno: int | None = None) -> MPCC | Bilevel:
    """Return the problem that a parsed file describes. It is bilevel if the file has the suffix `level`.

    `objno` is AMPL's option that chooses one of several objectives, from 1, or none with 0. By default the
    first is used.
    """
    names = read_names(path, file.header)
    _refuse_unsupported(file, path, names)
    problem: MPCC | Bilevel
    if not has_levels(file):
        problem = build_single_level(file, path, names, objno)
    elif objno in (None, 1):
        problem = build_bilevel(file, path, names)
    else:
        raise InputError("objno: does not apply to a bilevel program, which uses both its objectives")

    if file.crossed_bounds:
        is_variable, number, lower, upper = file.crossed_bounds[0]
        name = names.variables[number] if is_variable else names.constraints[number]
        problem.crossed_bounds = f"No value of {name} lies between its bounds, {lower:.15g} and {upper:.15g}."
    return problem


def _refuse_unsupported(file: NlFile, path: Path, names: NlNames) -> None:
    """Raise an error if the file has no variables, integer variables or special ordered sets."""
    if file.n == 0:
        raise InputError(f"{path}: has no variables")
    discrete_count = sum(file.header.discrete_variable_counts)
    if discrete_count:
        example = names.variables[file.header.example_of_discrete_variable()]
        raise InputError(
            f"{path}: integer variables are not supported in nonlinear problems; "
            f"there are {discrete_count}, such as {example}"
        )
    for suffix, _ in file.suffixes:
        if suffix in _UNSUPPORTED_SUFFIXES:
            raise InputError(
                f"{path}: {_UNSUPPORTED_SUFFIXES[suffix]} (the suffix {suffix}) are not supported"
            )
