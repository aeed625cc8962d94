"""The facts that `scenarist inspect` shows of a stochastic MPCC."""

from typing import Any

from scenarist.master.nonlinear.describe import stage_sizes
from scenarist.master.run.describe import scenario_facts, sense_of
from scenarist.problems.smpcc.problem import StochasticMPCC


def describe(problem: StochasticMPCC) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    model = problem.numerical_model
    return {
        "name": problem.problem_name,
        "sense": sense_of(problem.maximize),
        "first_stage": stage_sizes(model.first, len(problem.x_names)),
        "second_stage": stage_sizes(model.second, len(problem.y_names)),
        "random": {"xi": model.scenarios.width} if model.scenarios.width else {},
    } | scenario_facts(model.scenarios)
