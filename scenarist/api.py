"""The public functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from scenarist.master.checkpoints.checkpointer import Keeper, keeper_for
from scenarist.master.games.solve import solve_game
from scenarist.master.markets.solve import solve_market
from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.options import QUANTILES, STATISTICAL, Options
from scenarist.master.run.progress import Callback
from scenarist.master.run.result import Iteration, Result
from scenarist.master.twostage.solve import solve_two_stage
from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.bilevel.game import NashStackelberg
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import as_floats, refuse_where
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.games.game import NashGame
from scenarist.problems.io.formats import format_of
from scenarist.problems.io.script import run_script
from scenarist.problems.io.smps.assemble import read_smps
from scenarist.problems.io.smps.locate import locate
from scenarist.problems.io.tables.reading import read_table
from scenarist.problems.io.tables.table import ScenarioTable
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.markets.market import Market, read_market
from scenarist.problems.nonlinear.problem import MPCC
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.twostage.decision import checked_decision
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.workers.core.stopwatch import stopwatch
from scenarist.workers.pool.opening import one_pool

LEAST_SECONDS = 1e-3  # of an activity that is listed
Problem = (
    TwoStageQP
    | NashGame
    | StochasticLCP
    | Market
    | MPCC
    | StochasticMPCC
    | Bilevel
    | NashStackelberg
    | Bidding
)


def read(path: str | PathLike[str], maximize: bool = False) -> Problem:
    """Read SMPS (a folder, any of its files, or a .smps list), an AMPL .nl file or a market .toml, or run a
    .py file that defines `problem`.

    maximize: maximise the objective of an SMPS problem whose core file states no sense.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path: expected text or a Path, got {type(path).__name__}")
    if maximize not in (True, False):
        raise InputError(f"maximize: expected True or False, got {maximize!r}")
    problem = _problem_in(Path(path), bool(maximize))
    if maximize and not getattr(problem, "maximize", False):
        raise InputError(
            f"maximize: applies only to an SMPS problem that states no sense, and {path} states its own"
        )
    return problem


def _problem_in(path: Path, maximize: bool) -> Problem:
    if (kind := format_of(path)) == "nl":
        from scenarist.problems.io.ampl.reader import read_nl

        return read_nl(path)
    if kind == "toml":
        return read_market(path)
    if kind == "smps":
        return read_smps(*locate(path), maximize)
    problem = run_script(path)
    if not isinstance(problem, Problem):
        raise InputError(f"{path}: `problem` is {_unusable(problem)}")
    return problem


def read_scenarios(source: Any) -> ScenarioTable:
    """Read a table with a scenario per row, from a CSV file, a Parquet file or folder, a pandas frame, or
    anything with the Arrow stream interface, such as a polars frame."""
    return read_table(source)


def from_cvxpy(problem: Any, first_stage: Any, scenarios: Any, probabilities: Any = None) -> TwoStageQP:
    """The two-stage problem whose scenarios each pose this cvxpy.Problem.

    first_stage: the Variables that are decided before the scenario is known. All others are recourse.
    scenarios: maps each random Parameter to an array with a leading scenario axis, a table or a law. Or
        one table (anything that `read_scenarios` takes) whose columns are named for the Parameters.
    probabilities: of the arrays' scenarios; equal by default.

    Other Parameters keep the value that they have now. Solving sets `.value` of the first-stage Variables.
    """
    from scenarist.problems.modelling.cvxpy import front_end

    return front_end.from_cvxpy(problem, first_stage, scenarios, probabilities)


def solve(
    problem: Problem,
    method: str = Options.method,
    tol: float | None = None,
    samples: int | None = None,
    seed: int = Options.seed,
    workers: int | None = None,
    address: str | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Iteration], object] | None = None,
    *,
    abs_tol: float | None = None,
    confidence: float = Options.confidence,
    sampling: str = Options.sampling,
    cvar_level: float | None = None,
    cvar_weight: float | None = None,
    cuts: str | int = Options.cuts,
    inexact: bool = Options.inexact,
    epsilon: float = Options.epsilon,
    epsilon_decay: float = Options.epsilon_decay,
    beta: float = Options.beta,
    subset: str = Options.subset,
    complementarity: str | None = None,
    step: str | None = None,
    acceptance: str | None = None,
    barrier: str | None = None,
    starts: int | None = None,
    reformulation: str | None = None,
) -> Result:
    """Solve a problem. Infeasibility, limits and Ctrl-C are outcomes, reported in `Result.status`.

    method: "lshaped" or "extensive", which are exact; "sampled" or "cut-sampling", which give a confidence
        interval; "newton" or "splitting" for complementarity; "interior" or another preset for
        nonlinear problems; "penalty" or "branch-and-bound" for bilevel programs; "gauss-seidel" or "jacobi"
        for several leaders; or "auto" to choose.
    tol, abs_tol: the relative and the absolute gap at which the bounds count as met. The default `tol` is
        1e-6, 0.01 for a confidence interval, and 1e-8 for the residual of a complementarity problem.
        For a nonlinear problem `tol` bounds the residual of the optimality conditions.
    samples: makes an exact method solve one sample of this size. The others start from this size.
    seed, sampling: how samples are drawn: "monte-carlo", "antithetic", "latin-hypercube", "sobol",
        "importance", or "auto".
    confidence: the level of the interval.
    cvar_level, cvar_weight: optimise (1 − weight) × mean + weight × CVaR, at level 0.95 unless given.
    workers: 0 for this process, or the number of Ray workers.
    address: a running Ray cluster.
    time_limit, max_iterations: stop early with the best point and bounds so far.
    checkpoint: a folder in which the run is saved as it goes, and from which the same call resumes.
    callback: called with each `Iteration`; returning True stops the run.
    cuts: "single", "multi", a number of scenario groups, or "auto".
    inexact, epsilon, epsilon_decay: whether subproblems may stop early, within a relative error that
        starts at `epsilon` and is divided by `epsilon_decay` after each round.
    beta: the standard errors by which cut sampling lowers each cut.
    subset: which scenarios a round of splitting solves, or which move in early interior-point iterations:
        "all", "monte-carlo", "residual-sorted" or "residual-weighted".
    complementarity, step, acceptance, barrier: replace one part of an interior-point preset.
    starts: solve a nonlinear problem from its own start and from seeded random ones, this many in all.
    reformulation: of a bilevel program: "kkt", or for a linear follower "strong-duality" or "gap-penalty".
    """
    options = Options.among(locals())
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, got {callback!r}")
    checked_problem(problem)
    with keeper_for(options) as keeper, stopwatch() as spent:
        result = _solved(problem, options, callback, keeper)
    for name in options.idle(result.method, bool(result.sampling) or result.method in STATISTICAL):
        warn(f"{name}: had no effect on this run, whose method was {result.method}")
    spent["before the checkpoint"] = keeper.earlier_seconds
    timing = {activity: seconds for activity, seconds in spent.items() if seconds >= LEAST_SECONDS}
    timing["master"] = max(result.seconds - sum(timing.values()), 0.0)
    return replace(result, timing=timing, seconds=sum(timing.values()))


def _solved(problem: Problem, options: Options, callback: Callback | None, keeper: Keeper) -> Result:
    if isinstance(problem, Bidding):
        from scenarist.master.bidding.solve import solve_bidding

        return solve_bidding(problem, options, callback, keeper)
    if isinstance(problem, Bilevel):
        from scenarist.master.bilevel.solve import solve_bilevel

        return solve_bilevel(problem, options, callback, keeper)
    if isinstance(problem, NashStackelberg):
        from scenarist.master.leaders.solve import solve_leaders

        return solve_leaders(problem, options, callback, keeper)
    if isinstance(problem, MPCC):
        from scenarist.master.nonlinear.solve import solve_mpcc

        return solve_mpcc(problem, options, callback, keeper)
    if isinstance(problem, StochasticMPCC):
        from scenarist.master.smpcc.solve import solve_smpcc

        return solve_smpcc(problem, options, callback, keeper)
    if isinstance(problem, Market):
        return solve_market(problem, options, callback, keeper)
    if isinstance(problem, StochasticLCP):
        from scenarist.master.lcp.solve import solve_lcp

        return solve_lcp(problem._model, (problem.x_names, problem.z_names), options, callback, keeper)[0]
    if isinstance(problem, NashGame):
        return solve_game(problem, options, callback, keeper)
    result = solve_two_stage(problem, options, callback, keeper)
    problem._publish(result.x)
    return result


def evaluate(
    problem: Problem,
    x: Any = None,
    *,
    quantiles: Sequence[float] = QUANTILES,
    vss: bool = False,
    evpi: bool = False,
    samples: int | None = None,
    seed: int = Options.seed,
    sampling: str = Options.sampling,
    confidence: float = Options.confidence,
    cvar_level: float | None = None,
    cvar_weight: float | None = None,
    tol: float | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> Evaluation:
    """The objective of a first-stage decision: its mean, its quantiles, and how often it is infeasible.

    x: the values in order or by name, or a `Result`. By default, the optimal decision.
    quantiles: the levels to report.
    vss, evpi: also solve the problem, to `tol`, and find the value of the stochastic solution and of
        perfect information. These belong to the problem, not to `x`.
    samples: use this many fresh scenarios. By default all are used if `solve` would use all, or else 32,768.
    cvar_level, cvar_weight: also report CVaR. A weight applies to `vss`, `evpi` and the default `x` too.

    The other options are those of `solve`.
    """
    from scenarist.master.twostage.evaluate import evaluate_two_stage

    cvar_weight = 0.0 if cvar_weight is None and cvar_level is not None else cvar_weight
    options, levels = Options.among(locals()), np.atleast_1d(as_floats("quantiles", quantiles)).ravel()
    refuse_where("quantiles", (levels < 0) | (levels > 1), "is not between 0 and 1")
    if isinstance(x, Result):
        if x.x is None:
            raise InputError(f"x: the result holds no decision; its status is {x.status}")
        x = x.x
    problem = evaluable(problem)
    if isinstance(problem, Bidding):
        from scenarist.master.bidding.outcomes import evaluate_bids

        options.refuse("a bidding problem", "cvar_level", "cvar_weight")
        if vss or evpi:
            raise InputError(f"{'vss' if vss else 'evpi'}: does not apply to a bidding problem")
        return evaluate_bids(problem, solve(problem, **vars(options)).x if x is None else x, options, levels)
    decision = None if x is None else checked_decision(problem, x)
    with one_pool():
        return evaluate_two_stage(problem, decision, options, levels, bool(vss), bool(evpi))


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: is {_unusable(problem)}")
    return problem


def evaluable(given: object) -> TwoStageQP | Bidding:
    problem = checked_problem(given)
    if isinstance(problem, NashGame | StochasticLCP | Market | NashStackelberg):
        raise InputError("problem: an equilibrium has no one objective to evaluate; solve it instead")
    if isinstance(problem, MPCC | StochasticMPCC | Bilevel):
        raise InputError("problem: is nonlinear; to evaluate x, fix it by its bounds and solve")
    return problem


def _unusable(problem: object) -> str:
    if type(problem).__module__.startswith("cvxpy"):
        return "a CVXPY model of one scenario; pass it through scenarist.from_cvxpy"
    kinds = ", ".join(kind.__name__ for kind in get_args(Problem))
    return f"a {type(problem).__name__}; expected one of {kinds}"
