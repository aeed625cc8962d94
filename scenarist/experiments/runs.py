"""Makes one run of a plan, in this process or on a worker, and gives the row that records it."""

import json
import math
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
from scenarist.experiments.generators import GENERATORS, ProblemInstance
from scenarist.experiments.plan import PlannedRun, Settings
from scenarist.master.run.result import Result
from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import PoolError

Row = dict[str, Any]  # values by column

ERROR_STATUS = "error"  # of a run that raised an exception
LIBRARIES = ("scenarist", "numpy", "scipy", "numba", "highspy", "piqp", "clarabel", "casadi", "cvxpy", "ray")
# The limits on the untimed solve that loads a method's code.
WARM_UP_ITERATIONS = 2
WARM_UP_SECONDS = 60

_warmed_up: set[tuple[str, str]] = set()  # the problems and methods that this process has run


def perform(run: PlannedRun, problem: api.Problem | None, seconds_left: float = 0.0) -> Row:
    """Solve a run's problem, which is None if a generator makes it, and return its row even if that fails.

    A pool passes `seconds_left` to every task. It is unused, since each run has its own time limit.
    """
    options = {"workers": 0, "seed": run.seed} | run.options
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            instance = _generate(run) if problem is None else ProblemInstance(problem)
            _warm_up(run, instance.problem, options)
            result = _solve(instance.problem, options)
    except Exception as error:
        return error_row(run, error)
    remarks = sorted({f"Warning: {warning.message}." for warning in caught})
    row = _run_columns(run, asdict(result.options)) | _result_columns(result, instance)
    row["message"] = " ".join([result.message, *remarks])
    return row


def error_row(run: PlannedRun, error: Exception) -> Row:
    """Return the row of a run that raised this error."""
    cause = str(error) if isinstance(error, InputError | PoolError) else f"{type(error).__name__}: {error}"
    return _run_columns(run, run.options) | {"status": ERROR_STATUS, "message": cause}


def _generate(run: PlannedRun) -> ProblemInstance:
    arguments = dict(run.source)
    generator = GENERATORS[arguments.pop("generator")]
    return generator.generate(arguments)


def _solve(problem: api.Problem, options: Settings) -> Result:
    """Solve a problem, and let Ctrl-C end the whole experiment and not just this solve."""
    result = api.solve(problem, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _warm_up(run: PlannedRun, problem: api.Problem, options: Settings) -> None:
    """Solve briefly before the first run of its kind, so that imports and compilation are not timed."""
    kind = (run.problem, run.method)
    if kind in _warmed_up:
        return
    _warmed_up.add(kind)
    time_limit = min(WARM_UP_SECONDS, options.get("time_limit", math.inf))
    limits = {"max_iterations": WARM_UP_ITERATIONS, "time_limit": time_limit, "starts": None}
    with suppress(InputError):
        _solve(problem, options | limits)


def _run_columns(run: PlannedRun, options: Settings) -> Row:
    """Return the columns that say which run this is, and how to repeat it."""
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


def _result_columns(result: Result, instance: ProblemInstance) -> Row:
    """Return the columns that say what a run found, and with what effort."""
    lower_estimates = [entry.estimates[0] for entry in result.history if entry.estimates]
    distance = None
    if instance.planted_x is not None and result.x is not None:
        distance = float(np.abs(result.x - instance.planted_x).max())
    return {
        "status": result.status,
        "certificate": result.certificate,
        "objective": result.objective,
        "lower_bound": result.lower_bound,
        "upper_bound": result.upper_bound,
        "gap": result.gap,
        "residual": result.residual,
        "estimate": lower_estimates[-1] if lower_estimates else None,
        "planted": instance.planted_objective,
        "distance": distance,
        "iterations": result.iterations,
        "solves": sum(entry.solves for entry in result.history),
        "work": sum(entry.work for entry in result.history),
        "seconds": result.seconds,
        "scenarios": result.scenarios,
        "solver": result.method,
    }


@cache
def _versions() -> str:
    return json.dumps({"python": platform.python_version()} | {name: version(name) for name in LIBRARIES})
