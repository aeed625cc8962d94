"""Solves a game by its potential or its optimality conditions, then lets each player try to do better."""

import math
import time
from dataclasses import replace

import numpy as np

from scenarist.master.checkpoints.checkpointer import Checkpointer
from scenarist.master.games.result import GameResult, Player
from scenarist.master.lcp.family import COMPLEMENTARITY
from scenarist.master.run.family import Run
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.progress import Callback, Progress
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios, sample_caveat
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.master.twostage.family import TWO_STAGE
from scenarist.master.twostage.outcomes import RecourseOutcomes
from scenarist.master.twostage.solve import solve_inner, solve_two_stage
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.games.conditions import optimality_conditions
from scenarist.problems.games.game import NashGame
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.uncertainty.scenarios import is_enumerated
from scenarist.workers.pool.opening import one_pool

# A player's gain is judged against its own cost, or this share of all the costs if that is more. The
# potential's gap bounds every gain, so it is closed that much further.
SMALLEST_SHARE = 0.01
RESPONSE_ACCURACY = 0.1
CONDITIONS_TOL = 1e-10  # the residual is also a breach of constraints, which must pass as feasible


def choose_method(game: NashGame, options: Options) -> str:
    """Return the method for "auto": one for the potential if there is one, or else for complementarity."""
    family = TWO_STAGE if game.has_potential and options.subset == "all" else COMPLEMENTARITY
    assert family.choose_method
    return family.choose_method(game.joint_problem.problem, options)


def solve_game(game: NashGame, run: Run) -> GameResult:
    """Find an equilibrium, and verify it by each player's best response."""
    options, callback, checkpointer, started = run.options, run.callback, run.checkpointer, run.started
    if options.cvar_weight:
        raise InputError(
            "cvar_weight: a game's players are risk neutral; the CVaR of their sum is no one's aim"
        )
    potential = game.joint_problem.problem
    by_potential = game.has_potential and run.method in TWO_STAGE.methods
    statistical = by_potential and run.method.statistical
    options = options if statistical else replace(options, tol=options.tol or EXACT_TOL)
    checkpointer.claim("game", potential.numerical_model, game.joint_problem.jacobian)
    with one_pool():
        closer = options if statistical else _closer(options, SMALLEST_SHARE / 2)
        found = (
            solve_two_stage(potential, TWO_STAGE.start(potential, closer, callback, checkpointer.inner()))
            if by_potential
            else _by_conditions(game, closer, callback, checkpointer.inner())
        )
        result = replace(GameResult(**vars(found)), options=found.options if statistical else options)
        if found.x is not None:
            parts = np.split(found.x, np.cumsum([len(player.x_names) for player in game.players])[:-1])
            players = (Player(x, own.x_names) for x, own in zip(parts, game.players, strict=True))
            result = replace(result, players=tuple(players))
            if found.status == "solved" or (found.status == "stalled" and (found.residual or 0) <= EXACT_TOL):
                result = _verified(
                    game, result, statistical, Progress(options, 1.0, started, checkpointer=checkpointer)
                )
    for i, player in enumerate(game.players):
        player.publish_decision(result.players[i].x if result.players else None)
    return replace(result, seconds=time.monotonic() - started + checkpointer.earlier_seconds)


def _by_conditions(
    game: NashGame, options: Options, callback: Callback | None, checkpointer: Checkpointer
) -> Result:
    from scenarist.master.lcp.solve import solve_lcp

    joint = game.joint_problem.problem
    if joint.numerical_model.first.integer.any():
        raise InputError("method: newton and splitting cannot solve a game with integer variables")
    if options.method not in COMPLEMENTARITY.method_names and not game.has_potential:
        raise InputError(
            "method: a game with non-symmetric coupling has no potential; use auto, newton or splitting"
        )
    options = replace(options, tol=min(options.tol or 1, CONDITIONS_TOL))
    found = solve_lcp(
        optimality_conditions(joint.numerical_model, game.joint_problem.jacobian),
        ((), ()),
        COMPLEMENTARITY.start(game, options, callback, checkpointer),
    )[0]
    if found.x is None:
        return replace(found, x_names=joint.x_names)
    scaled = scale(
        replace(joint.numerical_model, scenarios=chosen_scenarios(joint.numerical_model.scenarios, options))
    )
    x = found.x[: joint.numerical_model.first.n]
    outcomes = RecourseOutcomes(joint, scaled, x / scaled.x_unit)
    return replace(found, x=x[joint.user_x_columns], x_names=joint.x_names, outcomes=outcomes)


def _closer(options: Options, factor: float) -> Options:
    assert options.tol
    return replace(options, tol=factor * options.tol, abs_tol=options.abs_tol and factor * options.abs_tol)


def _verified(game: NashGame, result: GameResult, statistical: bool, clock: Progress) -> GameResult:
    options, decisions = result.options, [player.x for player in result.players]
    sample = None
    if options.samples and not statistical:
        sample = chosen_scenarios(game.joint_problem.problem.numerical_model.scenarios, options).block(
            0, options.samples
        )
    problems = [
        game.best_response_problem(i, decisions, sample and game.joint_problem.share(i, *sample))
        for i in range(len(decisions))
    ]
    unchecked = replace(result, certificate="statistical" if statistical else "feasible")
    try:
        players = tuple(_respond(own, x, options, clock) for own, x in zip(problems, decisions, strict=True))
    except Stop as stop:
        return replace(
            unchecked, status=stop.status, message=f"The point could not be verified. {stop.message}".strip()
        )
    except KeyboardInterrupt:
        return replace(
            unchecked, status="interrupted", message="Interrupted while finding the best responses."
        )
    if statistical:  # the gains are estimates, and `optimality_gap` bounds each
        return replace(result, players=players)
    least = SMALLEST_SHARE * max(sum(abs(player.cost or 0) for player in players), abs(result.objective or 0))
    for i, (problem, player) in enumerate(zip(problems, players, strict=True)):
        unit = scale(problem.numerical_model).objective_unit
        if (player.gain or 0) > unit * Progress(options, unit, clock.started).tolerance(
            max(abs(player.cost or 0), least) / unit
        ):
            message = (
                f"Player {i} might gain {player.gain:.3g} by deviating, which is more than the tolerance."
            )
            return replace(unchecked, status="stalled", message=message, players=players)
    message = "No player gains by deviating alone." + (sample_caveat(options) if sample else "")
    return replace(result, status="solved", certificate="equilibrium", message=message, players=players)


def _respond(problem: TwoStageQP, x: Floats, options: Options, clock: Progress) -> Player:
    """The player's cost at x, and its gain from the best response: certified if its law can be listed."""
    from scenarist.master.twostage.evaluate import evaluate_two_stage

    exact, sign = is_enumerated(problem.numerical_model.scenarios), -1 if problem.maximize else 1
    own = replace(options, method="auto", subset="all", samples=None, max_iterations=None, time_limit=None)
    if exact:
        own = _closer(replace(own, tol=min(own.tol or 1, EXACT_TOL)), RESPONSE_ACCURACY)

    def cost(decision: Floats) -> float:
        return sign * evaluate_two_stage(problem, decision, own, np.empty(0), False, False).mean

    present, left = cost(x), clock.seconds_left_or_stop()
    if not math.isfinite(present):
        raise Stop("stalled", "A player's decision has no optimal recourse in some scenario.")
    best = solve_inner(
        problem, replace(own, time_limit=left if left < math.inf else None), clock.checkpointer.inner()
    )
    if best.x is None or best.status not in ("solved", "stalled"):
        raise Stop(best.status if best.status in CUT_SHORT else "stalled", best.message)
    least = min(sign * best.lower_bound, sign * best.upper_bound) if exact else cost(best.x)
    return Player(x, problem.x_names, present, sign * present, max(present - least, 0.0))
