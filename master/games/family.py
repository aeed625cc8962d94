"""Declares Nash games. They are solved as a two-stage program, or as a complementarity problem."""

from scenarist.master.lcp.family import COMPLEMENTARITY, EQUILIBRIUM_ADVICE
from scenarist.master.run.family import Family, lazy
from scenarist.master.twostage.family import TWO_STAGE

NASH_GAME = Family(
    noun="a Nash game",
    problem_type="scenarist.problems.games.game:NashGame",
    result_type="scenarist.master.games.result:GameResult",
    methods=TWO_STAGE.methods + COMPLEMENTARITY.methods,
    choose_method=lazy("scenarist.master.games.solve:choose_method"),
    solver=lazy("scenarist.master.games.solve:solve_game"),
    describe=lambda game: TWO_STAGE.describe(game.joint_problem.problem) | {"sense": "equilibrium"},
    evaluation_advice=EQUILIBRIUM_ADVICE,
    as_two_stage=lambda game: game.joint_problem.problem if game.has_potential else None,
)
