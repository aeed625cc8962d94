"""Solves a TwoStageQP: picks the scenarios and the method, and reports in the user's units."""

import math
import time
from dataclasses import dataclass
from numbers import Integral

from scenarist.master.options import Options
from scenarist.master.result import Certificate, Result
from scenarist.master.twostage.progress import Callback, Incumbent, Progress, Stop
from scenarist.problems.arrays import Floats
from scenarist.problems.errors import InputError
from scenarist.problems.scenarios import Table
from scenarist.problems.twostage.model import Model
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import Scaled, scale
from scenarist.workers.solvers.continuous import solve_continuous

MOST_ENUMERATED_BY_DEFAULT, MOST_ENUMERATED = 10**6, 10**9
LARGEST_EXTENSIVE = 40_000  # entries; a general solver is done with these before the kernels have loaded
_MESSAGES = {
    "solved": "The bounds meet.",
    "time_limit": "The time limit was reached.",
    "iteration_limit": "The iteration limit was reached.",
    "interrupted": "The run was interrupted.",
}


def solve_two_stage(problem: TwoStageQP, options: Options, callback: Callback | None) -> Result:
    started = time.monotonic()
    scaled = scale(chosen_scenarios(problem._model, options))
    unit = -scaled.objective_unit if problem.maximize else scaled.objective_unit
    progress = Progress(options, unit, started, callback)
    method = _method(scaled.model, options)
    stop = _run(method, scaled.model, progress)
    if (options.method, method, stop.status) == ("auto", "extensive", "stalled"):
        method = "lshaped"
        stop = _run(method, scaled.model, progress)
    if stop.status in ("infeasible", "unbounded"):
        progress.lower = math.inf if stop.status == "infeasible" else -math.inf
        progress.best = Incumbent(progress.lower, None)
    value, x = progress.best
    certificate: Certificate = "global" if stop.status == "solved" else "none" if x is None else "feasible"
    message = stop.message or _MESSAGES[stop.status]
    if options.samples:
        message += (
            f" This concerns a sample-average problem of {options.samples:,} scenarios "
            f"(seed {options.seed}), not the whole distribution."
        )
    return Result(
        stop.status,
        certificate,
        message,
        None if x is None else value * unit + 0.0,
        None if x is None else x * scaled.x_unit + 0.0,
        *progress.bounds(),
        gap=progress.gap,
        interval=None,
        method=method,
        scenarios=len(scaled.model.scenarios),
        seconds=time.monotonic() - started,
        x_names=problem.x_names,
        options=options,
        history=progress.history,
        _recourse=_Recourse(scaled, x),
    )


def chosen_scenarios(model: Model, options: Options) -> Model:
    """The model with the scenarios that these options solve."""
    if options.samples:
        if options.samples > MOST_ENUMERATED:
            raise InputError(f"samples: at most {MOST_ENUMERATED:,} are supported, got {options.samples:,}")
        return model.sampled(options.samples, options.seed)
    count, advice = model.scenarios.count, "solve a sample with --samples N (in Python, samples=N)"
    if count is None:
        raise InputError(f"the problem has a law with infinitely many outcomes; {advice}")
    most = MOST_ENUMERATED_BY_DEFAULT if options.method == "auto" else MOST_ENUMERATED
    if count > most and not isinstance(model.scenarios, Table):
        insist = ", or all of them with --method lshaped" if count <= MOST_ENUMERATED else ""
        raise InputError(f"the problem has about 10^{math.log10(count):.1f} scenarios; {advice}{insist}")
    return model


def _method(model: Model, options: Options) -> str:
    if options.method != "auto":
        return options.method
    tiny = len(model.scenarios) * len(model.second.base) <= LARGEST_EXTENSIVE
    tiny &= not (model.first.integer.any() and model.second.quadratic)  # tangents for every scenario are slow
    # An option that only decomposition can honour asks for it.
    general = {name: getattr(options, name) for name in ("tol", "samples", "seed", "time_limit")}
    return "extensive" if tiny and options == Options(**general) else "lshaped"


def _run(method: str, model: Model, progress: Progress) -> Stop:
    try:
        if method == "extensive":
            from scenarist.master.twostage.extensive import solve_extensive as solve
        else:
            from scenarist.master.twostage.start import solve_lshaped as solve
        solve(model, progress)
    except Stop as stop:
        return stop
    except KeyboardInterrupt:
        return Stop("interrupted")
    raise AssertionError("a method ends by raising Stop")


@dataclass(frozen=True)
class _Recourse:
    scaled: Scaled
    x: Floats | None

    def __call__(self, k: int) -> Floats:
        model = self.scaled.model
        if self.x is None:
            raise InputError("the result has no first-stage decision, so there is no recourse to compute")
        if not isinstance(k, Integral) or not 0 <= k < len(model.scenarios):
            raise InputError(f"k: expected a scenario from 0 to {len(model.scenarios) - 1}, got {k!r}")
        values = model.second.realise(model.scenarios.block(k, k + 1)[0])
        found = solve_continuous(model.second.program(values[:, 0], self.x))
        if found.outcome != "optimal":
            raise InputError(f"{model.scenarios.label(k)} has no optimal recourse: it is {found.outcome}")
        return found.x * self.scaled.y_unit + 0.0
