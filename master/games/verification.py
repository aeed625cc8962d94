"""Verifies an equilibrium, by finding what each player would gain from its best response to the others."""

import math
from dataclasses import replace

import numpy as np

from scenarist.master.games.result import GameResult, PlayerResult
from scenarist.master.run.options import EXACT_TOL, Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.scenario_choice import chosen_scenarios, sample_caveat
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.master.twostage.solve import solve_inner
from scenarist.problems.core.arrays import Floats
from scenarist.problems.games.game import NashGame
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.uncertainty.scenarios import is_enumerated

# A player's gain is judged against its cost, or against this share of all the costs if that is more.
MIN_COST_SHARE = 0.01
RESPONSE_ACCURACY = 0.1  # of an exact best response, relative to the tolerance of the run


def tightened(options: Options, factor: float) -> Options:
    """Return the options with the relative and any absolute tolerance multiplied by a factor."""
    assert options.tol
    abs_tol = factor * options.abs_tol if options.abs_tol else options.abs_tol
    return replace(options, tol=factor * options.tol, abs_tol=abs_tol)


def verify_equilibrium(
    game: NashGame, result: GameResult, statistical: bool, progress: Progress
) -> GameResult:
    """Return the result with each player's cost and gain, and with the certificate that the gains justify.

    `statistical` says whether a statistical method found the point. `progress` gives the deadline and the
    checkpoints.
    """
    options = result.options
    sample_size = None if statistical else options.samples
    problems = _best_response_problems(game, result, sample_size)
    unverified = replace(result, certificate="statistical" if statistical else "feasible")
    try:
        players = tuple(
            _with_cost_and_gain(player, problem, options, progress)
            for player, problem in zip(result.players, problems, strict=True)
        )
    except Stop as stop:
        message = f"The point could not be verified. {stop.message}".strip()
        return replace(unverified, status=stop.status, message=message)
    except KeyboardInterrupt:
        message = "Interrupted while finding the best responses."
        return replace(unverified, status="interrupted", message=message)
    if statistical:  # the gains are estimates, and `optimality_gap` bounds each
        return replace(result, players=players)

    cost_sizes = [abs(player.cost or 0) for player in players]
    min_size = MIN_COST_SHARE * max(sum(cost_sizes), abs(result.objective or 0))
    for i, player in enumerate(players):
        if (player.gain or 0) > _allowed_gain(problems[i], max(cost_sizes[i], min_size), options, progress):
            message = (
                f"Player {i} might gain {player.gain:.3g} by deviating, which is more than the tolerance."
            )
            return replace(unverified, status="stalled", message=message, players=players)
    message = "No player gains by deviating alone."
    if sample_size:
        message += sample_caveat(options)
    return replace(result, status="solved", certificate="equilibrium", message=message, players=players)


def _best_response_problems(game: NashGame, result: GameResult, sample_size: int | None) -> list[TwoStageQP]:
    """Return each player's problem at the others' decisions: on the sample that was solved, if one was."""
    decisions = [player.x for player in result.players]
    indices = range(len(decisions))
    if not sample_size:
        return [game.best_response_problem(i, decisions, None) for i in indices]
    joint = game.joint_problem
    sample = chosen_scenarios(joint.problem.numerical_model.scenarios, result.options)
    xi, probabilities = sample.block(0, sample_size)
    return [
        game.best_response_problem(i, decisions, joint.marginal_scenarios(i, xi, probabilities))
        for i in indices
    ]


def _allowed_gain(problem: TwoStageQP, cost_size: float, options: Options, progress: Progress) -> float:
    """Return the absolute gap that a solve of the player's problem would allow, at a cost of this size."""
    unit = scale(problem.numerical_model).objective_unit
    return unit * Progress(options, unit, progress.started).tolerance(cost_size / unit)


def _with_cost_and_gain(
    player: PlayerResult, problem: TwoStageQP, options: Options, progress: Progress
) -> PlayerResult:
    """Return the player with its cost, and with its gain from the optimum of its best-response problem.

    The gain is a proven bound if the scenarios can be enumerated, and otherwise an estimate. Raises `Stop`
    if it cannot be found.
    """
    from scenarist.master.twostage.evaluate import evaluate_two_stage

    exact = is_enumerated(problem.numerical_model.scenarios)
    sign = -1 if problem.maximize else 1
    options = _response_options(options, exact)

    def cost_of(x: Floats) -> float:
        no_quantiles = np.empty(0)
        return sign * evaluate_two_stage(problem, x, options, no_quantiles, vss=False, evpi=False).mean

    cost = cost_of(player.x)
    seconds_left = progress.seconds_left_or_stop()
    if not math.isfinite(cost):
        raise Stop("stalled", "A player's decision has no optimal recourse in some scenario.")
    time_limit = seconds_left if seconds_left < math.inf else None
    response = solve_inner(problem, replace(options, time_limit=time_limit), progress.checkpointer.inner())
    if response.x is None or response.status not in ("solved", "stalled"):
        raise Stop(response.status if response.status in CUT_SHORT else "stalled", response.message)
    least_cost = (
        min(sign * response.lower_bound, sign * response.upper_bound) if exact else cost_of(response.x)
    )
    return replace(player, cost=cost, objective=sign * cost, gain=max(cost - least_cost, 0.0))


def _response_options(options: Options, exact: bool) -> Options:
    """Return the options for a best response, which has none of the game's method, sample or limits."""
    options = replace(
        options, method="auto", subset="all", samples=None, max_iterations=None, time_limit=None
    )
    if not exact:
        return options
    tol = min(options.tol or EXACT_TOL, EXACT_TOL)
    return tightened(replace(options, tol=tol), RESPONSE_ACCURACY)
