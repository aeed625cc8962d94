"""Runs a Python file that defines `problem`."""

import runpy
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from scenarist.problems.core.errors import InputError


def run_script(path: Path) -> Any:
    """As `python path` would, except that `__name__` is not "__main__" and prints go to standard error."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    file, arguments = str(path.resolve()), sys.argv
    folder, sys.argv = str(Path(file).parent), [file]
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            names = runpy.run_path(file, run_name="__scenarist_model__")
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}{f':{line}' if line else ''}: {cause}") from error
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)
    if "problem" not in names:
        raise InputError(f"{path}: does not define `problem` at its top level")
    return names["problem"]
