"""Runs a model file: a Python script that defines `problem`."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError


def run_script(path: Path) -> Any:
    """Run a Python file, and return the value of its variable `problem`.

    It runs as under `python path`, except that `__name__` is not "__main__" and that it prints to standard
    error. Whatever it raises becomes an `InputError` that names the line.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    script = path.resolve()
    with _script_environment(script):
        try:
            variables = runpy.run_path(str(script), run_name="__scenarist_model__")
        except (Exception, SystemExit) as error:
            line = _failing_line(error, script)
            place = f"{path}:{line}" if line else str(path)
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{place}: {cause}") from error
    if "problem" not in variables:
        raise InputError(f"{path}: does not define `problem` at its top level")
    return variables["problem"]


@contextmanager
def _script_environment(script: Path) -> Iterator[None]:
    """Set `sys.argv` and `sys.path` as Python does for a script, and send prints to standard error."""
    saved_arguments = sys.argv
    folder = str(script.parent)
    sys.argv = [str(script)]
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.argv = saved_arguments
        if folder in sys.path:
            sys.path.remove(folder)


def _failing_line(error: BaseException, script: Path) -> int | None:
    """Return the number of the script's innermost line in an error's traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(script)]
    if lines:
        return lines[-1]
    return getattr(error, "lineno", None)  # a syntax error has no frame in the script
