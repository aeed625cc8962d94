"""read and solve."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

from scenarist.master.options import Options
from scenarist.master.result import Iteration, Result
from scenarist.master.twostage.solve import solve_two_stage
from scenarist.problems.errors import InputError
from scenarist.problems.smps.assemble import read_smps
from scenarist.problems.smps.locate import locate
from scenarist.problems.twostage.problem import TwoStageQP


def read(path: str | PathLike[str]) -> TwoStageQP:
    """Read an SMPS problem from its folder, any one of its three files, or a .smps file that lists them."""
    return read_smps(*locate(Path(path)))


def solve(
    problem: TwoStageQP,
    method: str = Options.method,
    tol: float | None = None,
    samples: int | None = None,
    seed: int = Options.seed,
    workers: int | None = None,
    address: str | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    *,
    callback: Callable[[Iteration], object] | None = None,
    cuts: str | int = Options.cuts,
    inexact: bool = Options.inexact,
    epsilon: float = Options.epsilon,
    epsilon_decay: float = Options.epsilon_decay,
) -> Result:
    """Solve a problem. Infeasibility, limits and Ctrl-C are outcomes, reported in `Result.status`.

    method: "lshaped", "extensive", or "auto" to choose.
    tol: the relative gap at which the bounds count as met (default 1e-6).
    samples, seed: solve one sample-average problem of this many scenarios.
    workers: 0 for this process, or the number of Ray workers.
    address: a running Ray cluster.
    time_limit, max_iterations: stop early with the best point and bounds so far.
    callback: called with each `Iteration`; returning True stops the run.
    cuts: "single", "multi", a number of scenario groups, or "auto".
    inexact, epsilon, epsilon_decay: whether subproblems may stop early, within a relative error that
        starts at `epsilon` and is divided by `epsilon_decay` after each round.
    """
    if not isinstance(problem, TwoStageQP):
        raise InputError(
            f"problem: expected a TwoStageQP, such as read(path) returns, got {type(problem).__name__}"
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, got {callback!r}")
    limits = time_limit, max_iterations
    tol = Options.tol if tol is None else tol
    options = Options(
        method, tol, samples, seed, workers, address, *limits, cuts, inexact, epsilon, epsilon_decay
    )
    return solve_two_stage(problem, options, callback)
