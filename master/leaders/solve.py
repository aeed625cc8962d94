"""Solves a game of several leaders, and reports it in the user's terms."""

import math
from dataclasses import replace

from scenarist.master.bilevel.solve import with_scenarios
from scenarist.master.games.result import Player
from scenarist.master.leaders.loop import BestResponses
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.leaders.shared import SharedFollowers
from scenarist.master.run.family import Run
from scenarist.master.run.listed_outcomes import ListedOutcomes
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.stopping import Stop
from scenarist.problems.bilevel.game import NashStackelberg
from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.pool.opening import one_pool


def solve_leaders(game: NashStackelberg, run: Run) -> LeadersResult:
    """Sweep through the leaders' best responses until none gains by deviating."""
    first, options = with_scenarios(game.numerical_models[0], run.options)
    models = [model.listed(first.scenarios) for model in game.numerical_models]
    progress = run.with_options(options).progress(1.0, "leaders", *models)
    start = first.start[: first.nx]
    names = [f"leaders[{i}]" for i in range(len(models))]
    loop = BestResponses(SharedFollowers(models, game.leader_columns, names), run.method.build(), progress)
    with one_pool():
        stop = loop.run(lambda: start)
    found, players = common_result(loop, stop, progress, first.scenarios, (game.x_names, game.y_names)), []
    for i, (own, sense) in enumerate(zip(game.leader_columns, game.leader_senses, strict=True)):
        cost = finite_entry(loop.position and loop.position.costs, i)
        figures = cost, None if cost is None else sense * cost + 0.0, finite_entry(loop.gains, i)
        x = (start if found.x is None else found.x)[own]
        players.append(Player(x, tuple(game.x_names[j] for j in own), *figures))
    deterministic = not first.scenarios.width and len(first.scenarios) == 1
    return LeadersResult(
        **vars(replace(found, scenarios=0) if deterministic else found),
        players=tuple(players),
        y=loop.position.y[0] + 0.0 if loop.position and len(first.scenarios) == 1 else None,
        y_names=game.y_names,
        cycle=tuple(loop.cycle),
    )


def finite_entry(values: Floats | None, i: int) -> float | None:
    return float(values[i]) + 0.0 if values is not None and math.isfinite(values[i]) else None


def common_result(
    loop: BestResponses,
    stop: Stop,
    progress: Progress,
    scenarios: Scenarios,
    names: tuple[tuple[str, ...], tuple[str, ...]],
) -> Result:
    here = loop.position
    return Result(
        **progress.run_fields(stop, scenarios),
        certificate="equilibrium" if stop.status == "solved" else "none",
        method=loop.rule.name,
        x=here and here.x + 0.0,
        x_names=names[0],
        residual=loop.residual,
        outcomes=here and ListedOutcomes(scenarios, names[1], here.y + 0.0, 0),
    )
