"""`scenarist STUB -AMPL`: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from scenarist.master.options import PARTS
from scenarist.problems.errors import InputError

KEYWORDS: dict[str, type] = {
    "method": str,
    "tol": float,
    "time_limit": float,
    "max_iterations": int,
    "starts": int,
    "seed": int,
    "workers": int,
    "address": str,
    **dict.fromkeys(PARTS, str),
    "reformulation": str,
    "outlev": int,  # 1 shows the iterations
    "wantsol": int,  # a .sol file is always written
}
CODES = {
    "solved": 0,
    "infeasible": 200,
    "unbounded": 300,
    "iteration_limit": 400,
    "time_limit": 401,
    "interrupted": 402,
    "stalled": 500,
}


def is_call(arguments: list[str]) -> bool:
    return "-AMPL" in arguments or arguments in (["-v"], ["--version"], ["-="])


def answer(arguments: list[str]) -> None:
    """It is no error if a problem is not solved, since callers read the outcome from the .sol file."""
    from importlib.metadata import version

    banner = f"Scenarist {version('scenarist')}"
    if "-AMPL" not in arguments:
        print("\n".join(KEYWORDS) if arguments == ["-="] else banner)
        return
    words = [word for word in arguments if word not in ("-AMPL", "-s")]
    if not words:
        raise InputError("expected scenarist STUB -AMPL [keyword=value ...]")
    _solve(Path(words[0]), _options(words[1:]), banner)


def _options(given: list[str]) -> dict[str, Any]:
    """From the variable scenarist_options and then the command line, as `name=value` or `name value`."""
    try:
        words = shlex.split(re.sub(r"\s*=\s*", "=", os.environ.get("scenarist_options", ""))) + given  # noqa: SIM112
    except ValueError as error:
        raise InputError(f"scenarist_options: {error}") from None
    options: dict[str, Any] = {}
    while words:
        name, equals, value = words.pop(0).partition("=")
        if name not in KEYWORDS:
            raise InputError(f"{name}: is not an option; they are {', '.join(KEYWORDS)}")
        value = value if equals or not words else words.pop(0)
        try:
            options[name] = KEYWORDS[name](value.strip('"'))
        except ValueError:
            raise InputError(
                f"{name}: expected a {'whole ' * (KEYWORDS[name] is int)}number, got {value!r}"
            ) from None
    return options


def _solve(stub: Path, options: dict[str, Any], banner: str) -> None:
    import numpy as np

    from scenarist import api, live
    from scenarist.master.bilevel.result import BilevelResult
    from scenarist.master.nonlinear.result import NonlinearResult
    from scenarist.problems.ampl.levels import file_order
    from scenarist.problems.ampl.reader import problem_of
    from scenarist.problems.ampl.segments import Segments
    from scenarist.problems.ampl.solution import solution_lines
    from scenarist.problems.formats import format_of, stub_of
    from scenarist.problems.text import write_files

    path = stub if format_of(stub) == "nl" else stub.with_name(f"{stub.name}.nl")
    file, shown = Segments(path), options.pop("outlev", 0)
    options.pop("wantsol", None)
    with live.progress_display() as show:
        result = api.solve(problem_of(file, path), callback=show if shown else None, **options)
    duals, x = np.empty(0), np.empty(0)
    if isinstance(result, NonlinearResult) and result.x is not None:
        duals, x = result.multipliers, result.x
    elif isinstance(result, BilevelResult) and result.x is not None and result.y is not None:
        x = np.append(result.x, result.y)[np.argsort(file_order(file, path))]
    message = f"{banner}: {result.status}. {result.message}"
    if result.objective is not None:
        message += f"\n{result.iterations} iterations, objective {result.objective:.15g}"
    lines = solution_lines(message, file, duals, x, CODES[result.status])
    write_files({path.with_name(f"{stub_of(path).name}.sol"): lines})
    print(message)
