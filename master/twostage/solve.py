"""Solves a TwoStageQP: picks the scenarios and the method, and reports in the user's units."""

import math
import time
from dataclasses import replace

from scenarist.master.checkpoints.checkpointer import Keeper
from scenarist.master.run import options as defaults
from scenarist.master.run.options import STATISTICAL, Options
from scenarist.master.run.progress import Callback, Incumbent, Progress
from scenarist.master.run.result import Certificate, Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.run.stopping import ENDINGS, Stop
from scenarist.master.twostage.lshaped.infeasibility import Infeasible, explanation
from scenarist.master.twostage.outcomes import RecourseOutcomes
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.risk import Risk
from scenarist.problems.twostage.scaling import Scaled, scale
from scenarist.problems.uncertainty.scenarios import is_enumerated
from scenarist.workers.solvers.continuous import solve_continuous

PILOT_SCENARIOS, MOST_CANCELLED = 8, 1e3
LARGEST_EXTENSIVE = 40_000  # entries; a general solver is done with these before the kernels have loaded
_DECOMPOSITION_OPTIONS = (
    "workers",
    "address",
    "max_iterations",
    "checkpoint",
    "cuts",
    "inexact",
    "epsilon",
    "epsilon_decay",
)


def solve_two_stage(
    problem: TwoStageQP, options: Options, callback: Callback | None, keeper: Keeper | None = None
) -> Result:
    options.check_for_optimisation()
    started = time.monotonic()
    model = given = _quickest_form(problem)
    statistical = is_statistical(model, options)
    options = replace(
        options, tol=options.tol or (defaults.STATISTICAL_TOL if statistical else defaults.EXACT_TOL)
    )
    scaled = scale(
        model if statistical else replace(model, scenarios=chosen_scenarios(model.scenarios, options))
    )
    risk = risk_of(options)
    model = scaled.model.averse(risk) if risk else scaled.model
    progress = Progress(options, scaled.signed_unit(problem.maximize), started, callback, keeper)
    progress.resume("two-stage", model, given.scenarios if options.samples else None)
    method = (
        options.method if options.method != "auto" else "sampled" if statistical else _exact(model, options)
    )
    stop = _run(method, model, progress)
    if (options.method, method, stop.status) == ("auto", "extensive", "stalled"):
        method = "lshaped"
        stop = _run(method, model, progress)
    if isinstance(stop, Infeasible):
        stop.message += explanation(problem, stop, scaled.x_unit, progress.deadline)
    if stop.status in ("infeasible", "unbounded"):
        progress.lower = math.inf if stop.status == "infeasible" else -math.inf
        progress.best = Incumbent(progress.lower, None)
    return _result(problem, scaled, method, progress, stop)


def _quickest_form(problem: TwoStageQP) -> Model:
    """The condensed model, unless a few scenarios suggest that the objective would be lost in rounding."""
    plain, condensed = problem._model, problem._condensed
    if condensed is None or len(plain.scenarios) * len(plain.second.base) <= LARGEST_EXTENSIVE:
        return plain
    pilot = scale(plain.sampled(PILOT_SCENARIOS, 0))
    found = solve_continuous(extensive_form(pilot.model).relaxed())
    safe = (
        found.outcome == "optimal"
        and condensed.cancelled <= MOST_CANCELLED * abs(found.value) * pilot.objective_unit
    )
    return condensed.model if safe else plain


def _result(problem: TwoStageQP, scaled: Scaled, method: str, progress: Progress, stop: Stop) -> Result:
    best, scenarios = progress.best, scaled.model.scenarios
    x = None if best.x is None else best.x[: scaled.model.first.n]
    certificate: Certificate = "global" if stop.status == "solved" else "none" if x is None else "feasible"
    if found := best.findings:
        certificate = "statistical"
        if not is_enumerated(scenarios):
            sample = scaled.model.sampled(found.samples, progress.options.seed, defaults.DEFAULT_SCHEME)
            scaled = replace(scaled, model=sample)
    return Result(
        **progress.account(stop, None if method in STATISTICAL else scenarios),
        **progress.evidence(),
        certificate=certificate,
        method=method,
        x=None if x is None else (x * scaled.x_unit)[problem._shown_x] + 0.0,
        x_names=problem.x_names,
        _outcomes=None if x is None else RecourseOutcomes(problem, scaled, x),
    )


def cvar_level_of(options: Options) -> float:
    return defaults.CVAR_LEVEL if options.cvar_level is None else options.cvar_level


def risk_of(options: Options) -> Risk | None:
    level = cvar_level_of(options)
    return Risk(level, options.cvar_weight) if options.cvar_weight and level else None


def is_statistical(model: Model, options: Options) -> bool:
    beyond_reach = not options.samples and not is_enumerated(model.scenarios)
    return options.method in STATISTICAL or (options.method == "auto" and beyond_reach)


def _exact(model: Model, options: Options) -> str:
    tiny = len(model.scenarios) * len(model.second.base) <= LARGEST_EXTENSIVE
    if model.second.quadratic:  # tangents for every scenario are slow, and CVaR would need cones
        tiny &= not (model.first.integer.any() or model.risk)
    decomposed = options.given().keys() & _DECOMPOSITION_OPTIONS
    return "extensive" if tiny and not decomposed else "lshaped"


def _run(method: str, model: Model, progress: Progress) -> Stop:
    try:
        if method == "extensive":
            from scenarist.master.twostage.extensive import solve_extensive

            solve_extensive(model, progress)
        elif method == "lshaped":
            from scenarist.master.twostage.lshaped.solve import solve_lshaped

            solve_lshaped(model, progress)
        else:
            from scenarist.master.twostage.sampling.sequential import solve_sampled

            solve_sampled(model, progress, cut_sampling=method == "cut-sampling")
    except ENDINGS as ending:
        return Stop.of(ending)
    raise AssertionError("a method ends by raising Stop")
