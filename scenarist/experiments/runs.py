"""One run of a plan, wherever it takes place, and the row that records it."""

import json
import platform
import warnings
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from scenarist import api
from scenarist.experiments.generators import GENERATORS, Instance
from scenarist.experiments.plan import Run
from scenarist.master.run.result import Result
from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import PoolError

Row = dict[str, Any]
FAILED = "error"
LIBRARIES = ("scenarist", "numpy", "scipy", "numba", "highspy", "piqp", "clarabel", "casadi", "cvxpy", "ray")
WARMING = {"max_iterations": 2, "time_limit": 60}
_warm: set[tuple[str, str]] = set()


def perform(run: Run, problem: object, seconds: float = 0.0) -> Row:
    """`problem` is None if a generator makes it. Runs have their own time limits, so `seconds` is unused."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            source = dict(run.source)
            instance = Instance(problem) if problem else GENERATORS[source.pop("generator")].make(source)
            options = {"workers": 0, "seed": run.seed} | run.options
            _warm_up(run, instance.problem, options)
            result = _solved(instance.problem, options)
    except Exception as error:
        return failed(run, error)
    message = " ".join([result.message, *sorted({f"Warning: {own.message}." for own in caught})])
    return _row(run, asdict(result.options)) | _figures(result, instance) | {"message": message}


def failed(run: Run, error: Exception) -> Row:
    cause = str(error) if isinstance(error, InputError | PoolError) else f"{type(error).__name__}: {error}"
    return _row(run, run.options) | {"status": FAILED, "message": cause}


def _solved(problem: Any, options: dict[str, Any]) -> Result:
    result = api.solve(problem, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _warm_up(run: Run, problem: object, options: dict[str, Any]) -> None:
    """Or the first run of each kind in a process would be timed with its imports and compilation."""
    if (run.problem, run.method) not in _warm:
        _warm.add((run.problem, run.method))
        limit = min(WARMING["time_limit"], options.get("time_limit", np.inf))
        with suppress(InputError):
            _solved(problem, options | WARMING | {"time_limit": limit} | {"starts": None})


def _figures(result: Result, instance: Instance) -> Row:
    names = ("status", "certificate", "objective", "lower_bound", "upper_bound", "gap", "residual")
    row = {name: getattr(result, name) for name in (*names, "iterations", "seconds", "scenarios")}
    row |= {name: sum(getattr(entry, name) for entry in result.history) for name in ("solves", "work")}
    estimates = [entry.estimates[0] for entry in result.history if entry.estimates]
    row |= {
        "solver": result.method,
        "planted": instance.objective,
        "estimate": estimates[-1] if estimates else None,
    }
    if instance.x is not None and result.x is not None:
        row["distance"] = float(np.abs(result.x - instance.x).max())
    return row


def _row(run: Run, options: dict[str, Any]) -> Row:
    return {
        "run": run.id,
        "problem": run.problem,
        "size": run.size,
        "method": run.method,
        "seed": run.seed,
        "source": json.dumps(run.source),
        "options": json.dumps({name: value for name, value in options.items() if value is not None}),
        "versions": _versions(),
        "ended": datetime.now(UTC).isoformat(timespec="seconds"),
    }


@cache
def _versions() -> str:
    return json.dumps({"python": platform.python_version()} | {name: version(name) for name in LIBRARIES})
