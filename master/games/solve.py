"""Solves a game by its potential or by its KKT conditions, and then verifies the equilibrium."""

import time
from dataclasses import replace

import numpy as np

from scenarist.master.games.result import GameResult, PlayerResult
from scenarist.master.games.verification import MIN_COST_SHARE, tightened, verify_equilibrium
from scenarist.master.lcp.family import COMPLEMENTARITY
from scenarist.master.run.family import Run
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.master.twostage.family import TWO_STAGE
from scenarist.master.twostage.outcomes import RecourseOutcomes
from scenarist.master.twostage.solve import solve_two_stage
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.games.conditions import optimality_conditions
from scenarist.problems.games.game import NashGame
from scenarist.problems.twostage.scaling import scale
from scenarist.workers.pool.opening import shared_pool

# The potential's gap bounds every player's gain, so it must meet the tolerance of the smallest player.
JOINT_ACCURACY = MIN_COST_SHARE / 2  # relative to the tolerance of the run
KKT_TOL = 1e-10  # the KKT residual is also a constraint violation, which must pass as feasible


def choose_method(game: NashGame, options: Options) -> str:
    """Return the method for "auto": one for the potential if there is one, or else for complementarity."""
    family = TWO_STAGE if game.has_potential and options.subset == "all" else COMPLEMENTARITY
    assert family.choose_method
    return family.choose_method(game.joint_problem.problem, options)


def solve_game(game: NashGame, run: Run) -> GameResult:
    """Find an equilibrium, and verify it by each player's best response."""
    if run.options.cvar_weight:
        raise InputError(
            "cvar_weight: a game's players are risk neutral; the CVaR of their sum is no one's aim"
        )
    by_potential = game.has_potential and run.method in TWO_STAGE.methods
    statistical = by_potential and run.method.statistical
    solve_jointly = _minimise_potential if by_potential else _solve_kkt_conditions
    joint = game.joint_problem
    run.checkpointer.claim("game", joint.problem.numerical_model, joint.jacobian)
    with shared_pool():
        if statistical:
            joint_result = solve_jointly(game, run, run.options)
        else:
            run = run.with_default_tol(EXACT_TOL)
            joint_result = solve_jointly(game, run, tightened(run.options, JOINT_ACCURACY))
            joint_result = replace(joint_result, options=run.options)
        result = GameResult(**joint_result.common_fields(), players=_split_by_player(game, joint_result.x))
        if _may_be_equilibrium(result):
            progress = Progress(run.options, 1.0, run.started, checkpointer=run.checkpointer)
            result = verify_equilibrium(game, result, statistical, progress)
    for i, player in enumerate(game.players):
        player.publish_decision(result.players[i].x if result.players else None)
    return replace(result, seconds=time.monotonic() - run.started + run.checkpointer.earlier_seconds)


def _minimise_potential(game: NashGame, run: Run, options: Options) -> Result:
    """Solve the game's potential as a two-stage program, with these options, as a part of `run`."""
    potential = game.joint_problem.problem
    inner_run = TWO_STAGE.start(potential, options, run.callback, run.checkpointer.inner())
    return solve_two_stage(potential, inner_run)


def _solve_kkt_conditions(game: NashGame, run: Run, options: Options) -> Result:
    """Solve the players' KKT conditions as a stochastic LCP, with these options, as a part of `run`.

    The result is in terms of the players' variables, without the multipliers.
    """
    from scenarist.master.lcp.solve import solve_lcp

    checkpointer = run.checkpointer.inner()
    problem = game.joint_problem.problem
    model = problem.numerical_model
    if model.first.integer.any():
        raise InputError("method: newton and splitting cannot solve a game with integer variables")
    if options.method not in COMPLEMENTARITY.method_names and not game.has_potential:
        raise InputError(
            "method: a game with non-symmetric coupling has no potential; use auto, newton or splitting"
        )
    options = replace(options, tol=min(options.tol or KKT_TOL, KKT_TOL))
    conditions = optimality_conditions(model, game.joint_problem.jacobian)
    no_names = ((), ())
    result, _ = solve_lcp(
        conditions, no_names, COMPLEMENTARITY.start(game, options, run.callback, checkpointer)
    )
    if result.x is None:
        return replace(result, x_names=problem.x_names)
    x = result.x[: model.first.n]
    scaled = scale(replace(model, scenarios=chosen_scenarios(model.scenarios, options)))
    outcomes = RecourseOutcomes(problem, scaled, x / scaled.x_unit)
    return replace(result, x=x[problem.user_x_columns], x_names=problem.x_names, outcomes=outcomes)


def _split_by_player(game: NashGame, x: Floats | None) -> tuple[PlayerResult, ...]:
    """Return each player's part of the stacked decision, or no players if there is no decision."""
    if x is None:
        return ()
    ends = np.cumsum([len(player.x_names) for player in game.players])
    decisions = np.split(x, ends[:-1])
    return tuple(
        PlayerResult(decision, player.x_names)
        for decision, player in zip(decisions, game.players, strict=True)
    )


def _may_be_equilibrium(result: Result) -> bool:
    """Return whether a point is worth verifying. One that stalled may still meet the user's tolerance."""
    if result.x is None:
        return False
    if result.status == "stalled":
        return (result.residual or 0) <= EXACT_TOL
    return result.status == "solved"
