"""The solve of a game of several leaders from end to end, with its result in the user's terms."""

import math
from typing import Any

from scenarist.master.bilevel.solve import with_chosen_scenarios
from scenarist.master.games.result import PlayerResult
from scenarist.master.leaders.best_responses import BestResponses
from scenarist.master.leaders.bilevel_game import BilevelGame
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.run.family import Run
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.leaders.problem import NashStackelberg
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.pool.opening import shared_pool


def solve_leaders(problem: NashStackelberg, run: Run) -> LeadersResult:
    """Sweep through the leaders' best responses until none gains by deviating."""
    first_model, options = with_chosen_scenarios(problem.numerical_models[0], run.options)
    scenarios = first_model.scenarios
    models = [model.with_scenarios(scenarios) for model in problem.numerical_models]
    progress = run.with_options(options).progress(1.0, "leaders", *models)
    game = BilevelGame(models, problem.leader_columns, [f"leaders[{i}]" for i in range(len(models))])
    start = first_model.start[: first_model.nx]
    method = BestResponses(game, run.method.build(), lambda: start, progress)
    with shared_pool():
        stop = method.run()

    fields = result_fields(method, stop, progress, scenarios, problem.x_names, problem.y_names)
    if not scenarios.width and len(scenarios) == 1:
        fields["scenarios"] = 0  # the game is deterministic
    profile = method.profile
    return LeadersResult(
        **fields,
        players=tuple(_leader_result(problem, leader, method, start) for leader in range(len(models))),
        y=without_negative_zero(profile.y[0]) if profile and len(scenarios) == 1 else None,
        y_names=problem.y_names,
    )


def result_fields(
    method: BestResponses,
    stop: Stop,
    progress: Progress,
    scenarios: Scenarios,
    x_names: tuple[str, ...],
    y_names: tuple[str, ...],
) -> dict[str, Any]:
    """Return the fields that the result of any run of best responses has."""
    fields = progress.run_fields(stop, scenarios) | {
        "certificate": "equilibrium" if stop.status == "solved" else "none",
        "method": method.rule.name,
        "x_names": x_names,
        "residual": method.residual,
        "cycle": tuple(method.cycle),
    }
    if method.profile:
        fields["x"] = without_negative_zero(method.profile.x)
        fields["outcomes"] = ListedOutcomes(
            scenarios, y_names, without_negative_zero(method.profile.y), first_recourse_column=0
        )
    return fields


def finite_entry(values: Floats | None, leader: int) -> float | None:
    """Return one leader's entry of an array, or None if there is no array or the entry is not finite."""
    if values is None or not math.isfinite(values[leader]):
        return None
    return without_negative_zero(float(values[leader]))


def _leader_result(
    problem: NashStackelberg, leader: int, method: BestResponses, start: Floats
) -> PlayerResult:
    """Return one leader's decision, objective and gain. A run that was stopped at once has only the start."""
    columns = problem.leader_columns[leader]
    x_names = tuple(problem.x_names[j] for j in columns)
    if method.profile is None:
        return PlayerResult(start[columns], x_names)
    cost = finite_entry(method.profile.costs, leader)
    return PlayerResult(
        without_negative_zero(method.profile.x[columns]),
        x_names,
        cost=cost,
        objective=None if cost is None else without_negative_zero(problem.leader_senses[leader] * cost),
        gain=finite_entry(method.gains, leader),
    )
