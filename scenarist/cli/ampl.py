"""`scenarist STUB -AMPL`: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from scenarist.master.bilevel.family import BILEVEL
from scenarist.master.families import family_of
from scenarist.master.run.family import SAMPLE_OPTIONS
from scenarist.master.run.options import DECLARED
from scenarist.problems.core.errors import InputError

# A .nl file holds an MPCC or a bilevel program, with no scenarios.
_SOLVER_OPTIONS = BILEVEL.accepts - SAMPLE_OPTIONS
KEYWORDS: dict[str, type] = {
    **{name: option.check.text_type for name, option in DECLARED.items() if name in _SOLVER_OPTIONS},
    "objno": int,  # which objective, from 1; 0 for none
    "outlev": int,  # 1 shows the iterations
    "version": bool,  # takes no value; the version always heads the message
    "wantsol": int,  # a .sol file is always written
}
# AMPL's solve_result_num for each status.
CODES = {
    "solved": 0,
    "infeasible": 200,
    "unbounded": 300,
    "iteration_limit": 400,
    "time_limit": 401,
    "interrupted": 402,
    "stalled": 500,
}
USAGE = """\
usage: scenarist [options] STUB [-AMPL] [keyword=value ...]

Solves STUB.nl and writes STUB.sol. For the other commands, see scenarist --help.

  -=  list the keywords
  -?  show this text
  -e  accepted and ignored, as keywords are never echoed
  -s  solve and write STUB.sol, without -AMPL
  -v  show the version"""
_SOLVE_FLAGS = ("-s", "-e", "--")
_QUESTIONS = ("-v", "--version", "-=", "-?")


def is_call(arguments: list[str]) -> bool:
    """Return whether a command line follows this protocol, and not that of the other commands."""
    if any(word.startswith("-AMPL") for word in arguments):
        return True
    return bool(arguments) and arguments[0] in ("-s", "-e", *_QUESTIONS)


def answer(arguments: list[str]) -> None:
    """Carry out a command line of this protocol.

    It is no error if the problem is not solved, since callers read the outcome from the .sol file.
    """
    words = [word for word in arguments if word not in _SOLVE_FLAGS and not word.startswith("-AMPL")]
    if not words:
        raise InputError("expected scenarist STUB -AMPL [keyword=value ...]")
    if words[0] == "-=":
        print("\n".join(KEYWORDS))
    elif words[0] == "-?":
        print(USAGE)
    elif words[0] in ("-v", "--version"):
        print(_banner())
    else:
        print(solve_stub(Path(words[0]), _options(words[1:])))


def _banner() -> str:
    """Return the name and version with which every message begins."""
    from importlib.metadata import version

    return f"Scenarist {version('scenarist')}"


def _options(given: list[str]) -> dict[str, Any]:
    """Return the keywords of the variable scenarist_options, and then those of the command line.

    Each is written as `name=value` or `name value`.
    """
    from_environment = os.environ.get("scenarist_options", "")  # noqa: SIM112 (AMPL names it)
    try:
        words = shlex.split(re.sub(r"\s*=\s*", "=", from_environment)) + given
    except ValueError as error:
        raise InputError(f"scenarist_options: {error}") from None
    options: dict[str, Any] = {}
    while words:
        spelled, equals, value = words.pop(0).partition("=")
        name = spelled.lower()
        if name not in KEYWORDS:
            raise InputError(f"{spelled}: is not an option; they are {', '.join(KEYWORDS)}")
        if name == "version":
            continue
        if words and not equals:
            value = words.pop(0)
        try:
            options[name] = KEYWORDS[name](value.strip('"'))
        except ValueError:
            expected = "a whole number" if KEYWORDS[name] is int else "a number"
            raise InputError(f"{name}: expected {expected}, got {value!r}") from None
    return options


def solve_stub(stub: Path, keywords: dict[str, Any]) -> str:
    """Solve STUB.nl, write STUB.sol, and return the message that heads it."""
    from scenarist import api
    from scenarist.problems.io.ampl.nl_file import NlFile
    from scenarist.problems.io.ampl.reader import build_problem
    from scenarist.problems.io.ampl.solution import solution_lines
    from scenarist.problems.io.formats import format_of, stub_of
    from scenarist.problems.io.text import write_files
    from scenarist.reports import live

    path = stub if format_of(stub) == "nl" else stub.with_name(f"{stub.name}.nl")
    file = NlFile(path)
    options = dict(keywords)
    objno = options.pop("objno", None)
    outlev = options.pop("outlev", 0)
    options.pop("wantsol", None)
    problem = build_problem(file, path, objno)
    with live.progress_display() as show:
        result = api.solve(problem, callback=show if outlev else None, **options)
    message = f"{_banner()}: {result.status}. {result.message}"
    if result.objective is not None:
        message += f"\n{result.iterations} iterations, objective {result.objective:.15g}"
    objective = 0 if objno is None else objno - 1
    ampl_solution = family_of(problem).ampl_solution
    assert ampl_solution, "every family that a .nl file can hold has one"
    lines = solution_lines(message, file, ampl_solution(result, file, path), objective, CODES[result.status])
    write_files({path.with_name(f"{stub_of(path).name}.sol"): lines})
    return message
